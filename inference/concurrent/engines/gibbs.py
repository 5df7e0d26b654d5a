"""The collapsed Gibbs sampler, the fast exact reference."""

from functools import partial
from typing import get_args

from ....models.families.catalogue import FAMILIES
from ....support.choices import FamilyName, ResidualPart
from ..sampling.chains import sample
from ..sampling.gibbs import run_chains
from .record import Engine, sampler_options

ENGINE = Engine(
    "gibbs",
    partial(sample, run_chains),
    "collapsed Gibbs sampling",
    options=sampler_options(warmup=200),
    families=tuple(name for name in get_args(FamilyName) if FAMILIES[name].augment),
    residuals=get_args(ResidualPart),
)
