"""The level and the curve of each subject and of each day. Every residual beyond the paper's has them."""

from typing import ClassVar

import numpy as np

from ...parameters import Parameter
from .part import Effect, Effects, PartValues
from .screen import ScoreTest, Screen, size_of_test


class Levels(Effects):
    """They come with days and with any other part. `PartChoice` also adds them if subjects differ in level."""

    effects: ClassVar = {
        "level": Effect("subject", slice(0, 1), "level"),
        "curve": Effect("subject", slice(1, None), "components", optional=True),  # it is reported with them
        "day level": Effect("day", slice(0, 1), "day level"),
        "day curve": Effect("day", slice(1, 6), "day curves"),
    }

    def first(self, nested: bool, curves: bool, log_level: float) -> PartValues:
        """Their parameters, with first values."""
        first = {"level": log_level, "curve": -2.0} | ({"day level": -1.0, "day curve": -2.0} if nested else {})
        return PartValues({Parameter(name): x for name, x in first.items() if curves or name.endswith("level")})

    def in_residuals(self, screen: Screen) -> bool:
        """Whether the subjects' residuals differ in level. Among few subjects, no component is kept for that."""
        by_panel = screen.map(lambda rows: ScoreTest.of_columns(rows, "subject", np.ones((len(rows.z), 1))))
        size = size_of_test(screen.policy, len(screen.counts), False)
        return bool(ScoreTest(*np.sum(by_panel, axis=0)).p_values()[0] < size)

    def review(self, screen: Screen, current: PartValues) -> PartValues:
        return current

    def words(self, current: PartValues, predictors: list[str], span: float) -> str:
        levels = "subjects' and days' levels" if current.columns("day level") else "subjects' levels"
        return f"{levels}; days' curves" if current.columns("day curve") else levels


LEVELS = Levels()
