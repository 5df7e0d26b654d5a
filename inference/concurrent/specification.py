"""What was asked of a fit, complete and checked. Engines read it, and files keep it."""

from dataclasses import dataclass
from typing import Any

from ...models.adaptive import DEFAULTS, Constants
from ...models.concurrent import NO_PARTS, Parts
from ...models.families.catalogue import FAMILIES
from ...support.choices import FamilyName, PriorName, ResidualPart, Standardizing
from ...support.policy import POLICY, Policy

Offering = bool | tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, with their defaults filled in.

    Attributes:
        description: The engine's name in words. It is kept here, like `bayesian`, so that a saved fit opens where a
            user's engine is not registered.
        bayesian: Whether the engine has a prior and a posterior.
        n_basis: The sizes to choose from. None leaves the choice to the engine.
        n_components: The number of residual components. None chooses it from the data.
        v0: The spike variances to choose from. None stands for the adaptive prior's point mass.
        options: The engine's options and those of the tuning, by name.
        residual: The parts that the residual may have.
        choose_parts: Whether the data choose among them. Otherwise it has them all.
        parts: The parts beyond the components, where they are settled beforehand. `NO_PARTS` leaves a family its own
            parameters.
        constants: Those of the adaptive prior.
        family: The distribution of the response.
        period: The length of a cycle in the model's times, if the curves are periodic.
        nonlinear: Whether to offer `nonlinear(x)` where a test calls for it; or the terms, where they are settled.
        past: The same for `past(x)`.
        policy: The thresholds that the engines follow.
    """

    prior: PriorName
    method: str
    description: str
    bayesian: bool
    select: bool
    keep: tuple[str, ...]
    between: bool
    n_basis: tuple[int, ...] | None
    n_components: int | None
    v0: tuple[float, ...] | None
    v1: float
    standardize: Standardizing
    domain: tuple[float, float] | None
    seed: int
    options: dict[str, Any]
    residual: tuple[ResidualPart, ...] = ("components",)
    choose_parts: bool = False
    parts: Parts | None = NO_PARTS
    constants: Constants = DEFAULTS
    family: FamilyName = "gaussian"
    period: float | None = None
    nonlinear: Offering = False
    past: Offering = False
    policy: Policy = POLICY

    @property
    def settled_offers(self) -> list[tuple[str, ...]]:
        """The terms that an earlier fit has offered."""
        return [term for own in (self.nonlinear, self.past) if isinstance(own, tuple) for term in own]

    @property
    def adaptive(self) -> bool:
        """Whether the prior is the adaptive one."""
        return self.prior == "adaptive"

    @property
    def papers_model(self) -> bool:
        """Whether it is settled that the response is normal, and that the residual has no part but the components."""
        return self.parts == NO_PARTS and FAMILIES[self.family].exact

    @property
    def intercept(self) -> bool:
        """Whether there is an intercept. Model (5) has none: it takes its data as centred, locally or as given."""
        return self.adaptive or self.standardize in ("global", "subject")
