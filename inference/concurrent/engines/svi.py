"""NumPyro's stochastic variational inference on the model, with the states summed out.

Every guide is Gaussian on the unconstrained scale. "diagonal" and "lowrank" cover all parameters, with the scores
integrated out. "supplement" has the supplement's factors: one for b, one for B, one for each subject's scores, and
one for each variance and rate.

No gradient carries a coefficient across a narrow spike. So between its steps, the guide moves to a better model
whenever the evidence at its own variances shows one.
"""

from typing import get_args

from ....support.choices import FamilyName, ResidualPart
from ..estimate import Estimate
from ..sampling.chains import Start
from ..task import Options, Task
from .record import Engine, Option, stopping


def run(task: Task, options: Options) -> Estimate:
    """Maximise the ELBO, loading JAX on first use."""
    from ..variational.stochastic import ascend

    return ascend(task, options)


ENGINE = Engine(
    "svi",
    run,
    "stochastic variational inference",
    options={
        "guide": Option("lowrank", choices=("supplement", "diagonal", "lowrank")),
        "rank": Option(10, at_least=1),
        **stopping(max_iter=50_000, tol=0.05),
        "learning_rate": Option(0.02, above=0, below=1),
        "draws": Option(4000, at_least=8),
        "init": Option("empty", choices=get_args(Start)),
    },
    families=get_args(FamilyName),
    residuals=get_args(ResidualPart),
    needs_density=True,
    variant="guide",
    inherits=lambda options: options["init"] == "vb",
    shares=lambda options: "It moves its indicators by the same exact comparison of models as vb.",
)
