"""The whole concurrent model in NumPyro, for any prior, family and parts.

    eta_ij = sum_k x_ijk theta(t_ij)'b_k + theta(t_ij)'B c_i + sigma (effects of the subject and the day + process)
    y_ij   ~ N(eta_ij, sigma^2 times the white noise's share), or else the family's distribution at eta_ij

Scores, effects and the process's shocks are standard normal sites, which their SDs then multiply.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.handlers import scale

from ...support.arrays import Array
from ..families.catalogue import FAMILIES
from ..families.family import Family
from ..parameters import LIKELIHOOD, Parameter, values_at
from .covariance.covariance_jax import CovarianceJax, JointNormal, RowArrays
from .panel import TIERS, Tier
from .parts.in_use import NO_PARTS, Parts, Variances
from .prior import Prior
from .prior_jax import sample_named_variances, sample_parameters, sample_variances, standard_normal


class Structure(NamedTuple):
    """Which model is meant, and how its sites are laid out.

    Attributes:
        summed: Whether the terms' states are summed out, which leaves no discrete site.
        labels: The parameters' names in tables, if each parameter and effect is to have a site of its own. Otherwise
            they are gathered in `parts`, `log_spread`, `subject_effects` and `day_effects`.
    """

    prior: Prior
    n_components: int
    n_subjects: int
    parts: Parts = NO_PARTS
    family: Family = FAMILIES["gaussian"]
    summed: bool = False
    labels: list[str] | None = None

    @property
    def parameter_sites(self) -> dict[str, Parameter]:
        """The parameters by the names of their own sites, such as "slope_sd[x]" and "log_serial_range"."""
        forms = {"variance": "{}_sd", "log": "log_{}", "logit": "logit_{}", "itself": "{}"}
        return {
            own.site or forms[own.transform].format(own.name.replace(" ", "_")) + label.removeprefix(own.name): own
            for own, label in zip(self.parts.parameters, self.labels or (), strict=False)
        }

    def effect_sites(self, tier: Tier) -> dict[str, int]:
        """The width of each site of a tier's effects, by a name such as "slope_curve[x]"."""
        places = self.parts.layout(tier, self.prior.n_basis).place.tolist()
        if self.labels is None:
            return {f"{tier}_effects": len(places)}
        names = {place: self.parts.parameters[place].name for place in places}
        return {self.labels[k].replace(name, name.replace(" ", "_"), 1): places.count(k) for k, name in names.items()}

    def zero_effects(self, n_series: int) -> dict[str, Array]:
        """Zeros for the site of the scores, and for each of the effects'."""
        counts = {"subject": self.n_subjects, "day": n_series}
        zeros = {"scores": np.zeros((self.n_subjects, self.n_components))}
        for tier in TIERS[::-1]:
            zeros |= {name: np.zeros((counts[tier], width)) for name, width in self.effect_sites(tier).items()}
        return zeros

    def named_sites(self, values: Variances) -> dict[str, Array]:
        """The values of the parameters' own sites."""
        own = zip(self.parameter_sites.items(), values.shared, strict=False)
        sites = {site: np.asarray(parameter.to_site(x)) for (site, parameter), x in own}
        return sites | {"subject_variance": np.exp(values.subjects)}

    def gathered_sites(self, sites: Mapping[str, Array]) -> dict[str, Array]:
        """The inverse, for draws: `parts` and `log_spread`, from the parameters' own sites."""
        own = [parameter.from_site(sites[site]) for site, parameter in self.parameter_sites.items()]
        gathered = {"parts": np.stack(own, axis=-1)} if own else {}
        return gathered | ({"log_spread": np.log(sites["subject_variance"])} if "subject_variance" in sites else {})

    def sample_variances(self) -> Variances:
        """The parameters of the family and the parts."""
        if self.labels is None:
            return sample_variances(self.parts, self.n_subjects)
        return sample_named_variances(self.parts, self.n_subjects, list(self.parameter_sites))

    def sample_effects(self, tier: Tier, rows: RowArrays) -> jax.Array:
        """The standard normal effects (groups, m) of a tier."""
        plate, count = ("series", len(rows.owner)) if tier == "day" else ("subject", self.n_subjects)
        sites = [standard_normal(name, plate, count, width) for name, width in self.effect_sites(tier).items()]
        return jnp.hstack([jnp.zeros((count, 0)), *sites])

    def sample_scores(self) -> jax.Array:
        """The subjects' scores (I, Q)."""
        return standard_normal("scores", "subject", self.n_subjects, self.n_components)


def generative_model(rows: RowArrays, structure: Structure, y: Array | jax.Array | None = None) -> None:
    """Without `y` it draws the responses."""
    parts, family = structure.parts, structure.family
    b, components, noise_variance = sample_parameters(structure.prior, structure.n_components, structure.summed)
    values = structure.sample_variances()
    covariance = CovarianceJax.of(rows, structure.n_subjects, parts, values)
    eta = rows.mean(b) + rows.curves(components, structure.sample_scores())

    if family.exact and parts and structure.labels is None:  # without sites of their own, they are integrated out
        numpyro.sample("y", JointNormal(eta, noise_variance, covariance), obs=y)
        return
    if parts:
        day, subject = (structure.sample_effects(tier, rows) for tier in TIERS)
        shocks = standard_normal("serial_shocks", "row", len(eta), 1)[:, 0] if parts.process_places else None
        eta += jnp.sqrt(noise_variance) * covariance.shared_part(day, subject, shocks)

    if family.exact:
        with numpyro.plate("row", len(eta)):
            numpyro.sample("y", dist.Normal(eta, jnp.sqrt(noise_variance * covariance.white_variances)), obs=y)
    else:
        observe_family(rows, structure, values, eta, y)


def observe_family(
    rows: RowArrays, structure: Structure, values: Variances, eta: jax.Array, y: Array | jax.Array | None
) -> None:
    """The site `y` of a family other than the Gaussian. `linear_predictor` leaves out the offset and the centre."""
    family, eta = structure.family, numpyro.deterministic("linear_predictor", eta) + rows.offset
    phi = values_at([own for own in structure.parts.parameters if own.part == LIKELIHOOD], values.shared, jnp)
    with numpyro.plate("row", len(eta)), scale(scale=1.0 if family.additive else rows.observed.weights):
        numpyro.sample("y", family.distribution(dist, rows.observed, eta, phi), obs=y)
