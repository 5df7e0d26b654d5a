"""NumPyro's No-U-Turn sampler on the model, with the scores integrated out.

With `indicators="collapsed"`, each iteration draws the states and the coefficients exactly, as the Gibbs sampler
does, and NUTS moves the components and all variances. That is right at any v0. With `"summed"`, NUTS moves everything
on the mixture density, and cannot cross between a narrow spike and the slab. Under another family than the Gaussian,
NUTS moves the subjects' effects too, and Metropolis steps correct the collapsed draws.
"""

from typing import get_args

from ....support.choices import FamilyName, ResidualPart
from ..estimate import Estimate
from ..sampling.chains import sample
from ..task import Options, Task
from .record import Engine, Option, sampler_options

_SHARED = "It shares Gibbs's draws of the indicators and the coefficients, so it is no independent check of those."


def run(task: Task, options: Options) -> Estimate:
    """Sample, loading JAX on first use."""
    from ..sampling.hamiltonian import run_chains

    return sample(run_chains, task, options)


ENGINE = Engine(
    "nuts",
    run,
    "the No-U-Turn sampler",
    options={
        **sampler_options(warmup=500),
        "indicators": Option("collapsed", choices=("collapsed", "summed")),
        "target_accept": Option(0.9, above=0, below=1),
        "max_tree_depth": Option(10, at_least=1),
    },
    families=get_args(FamilyName),
    residuals=get_args(ResidualPart),
    needs_density=lambda options: options["indicators"] == "summed",
    variant="indicators",
    shares=lambda options: _SHARED * (options["indicators"] == "collapsed"),
)
