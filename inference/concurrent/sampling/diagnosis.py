"""Whether the chains have converged, and if not, what to change."""

import numpy as np
import pandas as pd

from ....support.errors import counted
from ...convergence import LEAST_ESS, MOST_R_HAT, r_hat_and_ess
from ..estimate import Estimate, Samples
from ..fpca import principal_components
from ..problem import Problem
from ..task import Options

_MOST_DIVERGENT = 0.01


def diagnose(problem: Problem, estimate: Estimate, samples: Samples) -> pd.DataFrame:
    """R-hat and ESS of the spline coefficients, sigma, the leading eigenvalue and the parts' shared parameters."""
    size, columns = problem.basis.size, problem.design.labels
    names = [f"b[{columns[index // size]}, {index % size}]" for index in estimate.coefficients.support]
    draws = [samples.coefficients]
    if problem.likelihood.exact:
        names.append("sigma")
        draws.append(np.sqrt(samples.noise_variance)[..., None])
    parts, own = estimate.parts, estimate.parts.curve_covariance("subject", problem.basis, samples.shared)
    covariance = samples.components @ samples.components.mT + samples.noise_variance[..., None, None] * own
    # A subject's curve is shared between its effects and the components, and only the sum is identified.
    kept = np.delete(np.arange(len(parts.parameters)), parts.effect_places("subject", sloped=False))
    names += [parts.labels(problem.design.encoder.labels)[place] for place in kept]
    draws.append(samples.shared[..., kept])
    if covariance.any():
        names.append("eigenvalue[1]")
        draws.append(principal_components(problem.basis, covariance, 1)[0])
    r_hat, ess = r_hat_and_ess(np.concatenate(draws, axis=2))
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess}, pd.Index(names, name="quantity"))


def worst(diagnostics: pd.DataFrame) -> tuple[float, float]:
    """The largest R-hat and the least ESS. A quantity that never moved is stuck."""
    return diagnostics["r_hat"].fillna(np.inf).max(), diagnostics["ess_bulk"].fillna(0.0).min()


def has_mixed(r_hat: float, ess: float) -> bool:
    """Whether both are within their limits."""
    return r_hat < MOST_R_HAT and ess > LEAST_ESS


def sampler_status(diagnostics: pd.DataFrame, samples: Samples, options: Options | None) -> tuple[bool, str]:
    """Whether the chains converged, and a sentence that says so or says what to change.

    A sampler that is not the package's has no `options`.
    """
    (chains, draws), (r_hat, ess) = samples.noise_variance.shape, worst(diagnostics)
    divergent = int(np.sum(samples.stats.get("diverging", 0)))
    found = f"{counted(chains, 'chain')} of {draws:,} draws; largest R-hat {r_hat:.3f}, least bulk ESS {ess:,.0f}"
    found += f", {divergent} divergences" if "diverging" in samples.stats else ""
    remedies, wanted = [], f"{draws * (2 if ess > LEAST_ESS / 2 else 4):,} or more"
    if options is None:
        remedies = [] if has_mixed(r_hat, ess) else [f"take {wanted} draws in each chain"]
    elif r_hat > 1.1 and options.get("indicators") == "summed":
        remedies.append("the chains may be stuck in different models, so use indicators='collapsed'")
    elif not has_mixed(r_hat, ess):
        running_on = f"raise draws to {wanted}, or set max_draws to run on until they converge"
        remedies.append(f"raise max_draws to {wanted}" if options.get("max_draws") else running_on)
        if r_hat > 1.1:
            remedies.append("if the chains still disagree, raise warmup or lower n_components")
    if divergent > _MOST_DIVERGENT * chains * draws:
        remedies.append("raise target_accept, or use method='gibbs'")
    if not remedies:
        return True, f"converged: {found}"
    return False, (
        f"NOT converged: expected R-hat below {MOST_R_HAT} and ESS above {LEAST_ESS}, but got {found}. The slowest is "
        f"{diagnostics['ess_bulk'].fillna(0.0).idxmin()}. To mend it, {'; '.join(remedies)}."
    )
