"""The two priors of the coefficients, the components and the noise. `prior_jax.py` has them in NumPyro."""

from dataclasses import dataclass, replace

import numpy as np

from ...support.arrays import Array
from ..adaptive import DEFAULTS, NOISE, Constants, adaptive_slab, decay, roughness
from ..spike_slab import InverseGamma, SpikeSlab, UnitVariance, state_weights


@dataclass(frozen=True)
class Prior:
    """b ~ `coefficients`;  B_jq ~ N(0, component_profile_j omega_q);  omega_q ~ `component`;  sigma^2 ~ `noise`."""

    coefficients: SpikeSlab
    component_profile: Array
    component: InverseGamma
    noise: InverseGamma

    @property
    def n_basis(self) -> int:
        """K, the number of basis functions of each curve."""
        return len(self.component_profile)

    @property
    def noise_is_known(self) -> bool:
        """Whether sigma^2 is held at 1."""
        return isinstance(self.noise, UnitVariance)

    def with_wider_levels(self, factors: Array) -> "Prior":
        """The same, with the prior variance of each column's first coefficient multiplied by its factor (P,)."""
        profile = self.coefficients.profile.copy()
        profile[:, :: self.n_basis] *= factors
        return replace(self, coefficients=replace(self.coefficients, profile=profile))

    def with_shares(self, factors: Array) -> "Prior":
        """The same, with the prior variances of all of each column's coefficients multiplied by its factor (P,)."""
        profile = self.coefficients.profile * np.repeat(factors, self.n_basis)
        return replace(self, coefficients=replace(self.coefficients, profile=profile))

    def with_unoffered(self, counts: Array) -> "Prior":
        """The same, if each pool had so many more terms, all of them out. So a test that picks terms is paid for."""
        rate = self.coefficients.rate  # each such term adds 1 to the prior's second parameter, and 1 by being out
        return replace(self, coefficients=replace(self.coefficients, rate=rate + np.outer(counts[: len(rate)], [0, 2])))

    def component_given(self, components: Array) -> InverseGamma:
        """The distribution of omega given B (K, Q)."""
        return self.component.updated(self.n_basis, (1 / self.component_profile) @ components**2)

    def draw(self, n: int, n_components: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """Independent draws of b (n, P K), the states (n, T), B (n, K, Q) and sigma^2 (n,)."""
        slab, noise = self.coefficients, self.noise.draw(rng, (n,))
        rate = rng.beta(slab.rate[:, 0], slab.rate[:, 1], (n, len(slab.rate)))[:, slab.pool]
        inside = (slab.pool < 0) | (rng.random((n, slab.n_terms)) < rate)
        states = inside * (1 + (slab.log_weight + rng.gumbel(size=(n, *slab.log_weight.shape)))[..., 1:].argmax(axis=2))
        precision = np.tile(slab.prior_precision, (n, 1))
        if isinstance(slab.slab, InverseGamma):
            precision = 1 / slab.slab.draw(rng, precision.shape)
        b = rng.normal(0.0, np.sqrt(noise[:, None] * slab.variances_of(states, precision)))
        omega = self.component.draw(rng, (n, 1, n_components))
        return b, states, rng.normal(0.0, np.sqrt(self.component_profile[:, None] * omega)), noise

    def log_density(self, b: Array, support: Array, states: Array, components: Array, noise: Array) -> Array:
        """That (n,) of such draws, with b on its `support`. The rates, omega and the slab are integrated out."""
        slab, squares = self.coefficients, np.einsum("dkq,k->dq", components**2, 1 / self.component_profile)
        total = self.noise.log_pdf(noise) + self.component.log_marginal(self.n_basis, squares).sum(axis=1)
        total -= squares.shape[1] * np.log(self.component_profile).sum() / 2
        in_slab, group, profile = (
            slab.chosen(own, states)[:, support] for own in (slab.reach, slab.group, slab.profile)
        )
        unit, fixed = noise[:, None] * profile, np.full(b.shape, slab.spike)
        if isinstance(slab.slab, InverseGamma):
            member = in_slab[..., None] & (group[..., None] == np.arange(len(slab.prior_precision)))
            by_group = np.einsum("du,dug->dg", b**2 / unit, member)
            total += slab.slab.log_marginal(member.sum(axis=1), by_group).sum(axis=1)
            total -= (in_slab * np.log(unit)).sum(axis=1) / 2
        fixed[in_slab] = 0.0 if isinstance(slab.slab, InverseGamma) else slab.slab
        variance = unit * np.where(fixed > 0, fixed, 1.0)
        total -= ((fixed > 0) * (np.log(2 * np.pi * variance) + b**2 / variance)).sum(axis=1) / 2
        return total + [slab.log_prior(own) for own in states]


def published_prior(column_term: Array, n_basis: int, v0: float, v1: float, kept: Array) -> Prior:
    """Model (5) of Goldsmith and Schwartz (2017). The terms marked in `kept` stay in the slab."""
    term = np.repeat(column_term, n_basis)
    coefficients = SpikeSlab(
        term,
        profile=np.ones((2, len(term))),
        group=np.zeros((2, len(term)), dtype=int),
        reach=np.stack([term < 0, term >= 0]),
        spike=v0,
        slab=v1,
        pool=np.where(kept, -1, 0),
        rate=np.array([[0.5, 0.5]]),
        log_weight=state_weights(kept, (1.0,)),
    )
    return Prior(coefficients, np.ones(n_basis), InverseGamma(0.5, 0.5), InverseGamma(0.5, 0.5))


def adaptive_prior(
    column_term: Array,
    n_basis: int,
    v0: float,
    kept: Array,
    pool: Array,
    constants: Constants = DEFAULTS,
    periodic: bool = False,
) -> Prior:
    """For a response of unit variance and a basis ordered by roughness. The first term is the intercept.

    Each `pool` of terms, numbered from 0, has an inclusion rate of its own.
    """
    sizes = np.full(len(column_term), n_basis)
    coefficients = adaptive_slab(
        column_term, sizes, kept, pool, intercept=True, spike=v0, constants=constants, periodic=periodic
    )
    # Components may be as rough as Brownian motion, whose eigenvalues fall with the square of their rank.
    profile = decay(roughness(n_basis, periodic), 2)
    return Prior(coefficients, profile, InverseGamma(0.5, 1e-3), NOISE)
