"""The adaptive slab: each term is out, constant, smooth or rough, and the slab's variances are learnt."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from ..support.errors import DataError, check_grid, check_number
from .spike_slab import InverseGamma, SpikeSlab, state_weights

# Inverse-gamma priors of the variances of the level, a smooth shape and a rough shape, in units of sigma^2 for a
# standardised predictor. They keep the slab clear of zero, where a term that is in could not be told from one that
# is out, and their heavy tails let it grow to any size. The intercept is always in, so its priors are vaguer.
_TERMS = InverseGamma((1.0, 1.0, 1.0), (0.1, 0.05, 0.5))
_INTERCEPT = InverseGamma((0.5, 0.5, 0.5), (0.05, 0.005, 0.05))
# Of sigma^2, for a response of unit variance. Its small scale lets an almost exact fit show as one.
NOISE = InverseGamma(0.25, 1e-4)


class Constants(NamedTuple):
    """What a user may set of the adaptive prior.

    Attributes:
        expected_terms: How many of the offered predictors the prior expects to be in. None stands for m / (m + 2) of m.
        slab_scale: A factor on the SDs of the terms' slabs.
        shape_chances: Those of being constant, smooth and rough, for a term that is in.
    """

    expected_terms: float | None = None
    slab_scale: float = 1.0
    shape_chances: tuple[float, ...] = (0.25, 0.65, 0.10)

    @classmethod
    def checked(
        cls, expected_terms: float | None, slab_scale: float | None, shape_chances: Iterable[float] | None
    ) -> "Constants":
        """From a user's arguments, with the default in place of None."""
        chances = tuple(check_grid("shape_chances", cls().shape_chances if shape_chances is None else shape_chances))
        chances = tuple(check_number("Each of shape_chances", chance, high=1.0) for chance in chances)
        if len(chances) != 3 or abs(sum(chances) - 1) > 0.011:
            raise DataError(
                f"shape_chances must be three chances that sum to 1, for a constant, a smooth and a rough effect, not "
                f"{chances}."
            )
        return cls(
            None if expected_terms is None else check_number("expected_terms", expected_terms),
            1.0 if slab_scale is None else check_number("slab_scale", slab_scale, high=1e6),
            chances if abs(sum(chances) - 1) < 1e-9 else tuple(chance / sum(chances) for chance in chances),
        )

    @property
    def odds_of_varying(self) -> float:
        """The prior odds that a term which is in is not constant."""
        return (1 - self.shape_chances[0]) / self.shape_chances[0]

    def rates(self, members: Array) -> Array:
        """The beta priors (pools, 2) of the pools' inclusion rates. Later pools' odds change as the first's do."""
        against, offered = 1.0 + members, members[0]
        if self.expected_terms is not None:
            if self.expected_terms >= offered:
                raise DataError(
                    f"expected_terms={self.expected_terms:g} must be below the number of terms that selection may "
                    f"leave out, which is {offered}. Lower it or leave it out; `keep` puts terms in for sure."
                )
            against *= (offered / self.expected_terms - 1) / against[0]
        return np.column_stack([np.ones(len(members)), against])


DEFAULTS = Constants()


def adaptive_slab(
    column_term: Array,
    sizes: Array,
    kept: Array,
    pool: Array,
    intercept: bool,
    spike: float,
    constants: Constants = DEFAULTS,
    periodic: bool = False,
) -> SpikeSlab:
    """Column k belongs to term `column_term[k]` and has `sizes[k]` coefficients on a basis ordered by roughness.

    A smooth shape decays like a cubic smoothing spline's prior, and a rough one like Brownian motion. With
    `intercept`, the first term always varies and has variances of its own. The inclusion rate of a pool of m terms
    is Beta(1, 1 + m) by default, so that the prior expects about one term however many are offered.
    """
    term = np.repeat(column_term, sizes)
    order = np.concatenate([roughness(size, periodic) for size in sizes])
    weight = state_weights(kept, constants.shape_chances)
    weight[np.bincount(term) == np.bincount(column_term), 1:] = 0.0, -np.inf, -np.inf  # a scalar has no shape
    group = np.outer([1, 1, 1, 2], order > 0)
    slab = InverseGamma(_TERMS.shape, tuple(scale * constants.slab_scale**2 for scale in _TERMS.scale))
    if intercept:
        group += 3 * (term == 0)
        weight[0] = -np.inf, -np.inf, np.log(0.5), np.log(0.5)
        slab = InverseGamma(slab.shape + _INTERCEPT.shape, slab.scale + _INTERCEPT.scale)
    members = np.bincount(pool[~kept], minlength=1)
    return SpikeSlab(
        term,
        profile=np.stack([decay(order, power) for power in (4, 4, 4, 2)]),
        group=group,
        reach=np.stack([order < 0, order == 0, order >= 0, order >= 0]),
        spike=spike,
        slab=InverseGamma(np.array(slab.shape), np.array(slab.scale)),
        pool=np.where(kept, -1, pool),
        rate=constants.rates(members),
        log_weight=weight,
    )


def roughness(size: int, periodic: bool) -> Array:
    """The orders of a basis' functions. A cosine and its sine share one, so that no time of the cycle is special."""
    order = np.arange(size)
    return order + order % 2 if periodic else order


def decay(order: Array, power: float) -> Array:
    """Relative variances: 1 for the level, the line and the first bend, then falling as a power of the order."""
    return (2 / np.maximum(order, 2)) ** power
