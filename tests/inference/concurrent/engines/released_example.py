"""The example in docs/engines.md of release 0.1, which must keep running. Do not change it."""

import numpy as np

import flcm
from flcm.inference.concurrent.engines import ENGINES
from flcm.inference.concurrent.estimate import Estimate
from flcm.inference.concurrent.overview import METHODS
from flcm.inference.concurrent.settings import OPTIONS
from flcm.inference.linalg import inverse_root
from flcm.inference.posterior import Gaussian


def ridge(task, options):
    summaries, prior = task.problem.summaries, task.problem.prior(task.v0)
    root, _ = inverse_root(summaries.xx_whole, options["weight"])
    mean = root @ summaries.xy @ root
    noise_variance = (summaries.yy - mean @ summaries.xy) / summaries.n_rows
    return Estimate(
        coefficients=Gaussian.of(mean, np.sqrt(noise_variance) * root),
        probabilities=np.eye(prior.coefficients.n_states)[prior.coefficients.fullest],
        noise_variance=noise_variance,
        residual_cov=np.zeros((prior.n_basis, prior.n_basis)),
        n_components=0,
    )


ENGINES["ridge"], OPTIONS["ridge"], METHODS["ridge"] = ridge, {"weight": 0.5}, "ridge regression"
fit = flcm.fit("y ~ . | t", flcm.simulate(n_predictors=4).data, id="id", method="ridge", weight=0.1)
print(fit.summary())
del ENGINES["ridge"], OPTIONS["ridge"], METHODS["ridge"]
