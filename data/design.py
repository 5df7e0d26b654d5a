"""The model's columns: an intercept, the standardised predictors and the subjects' means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .encoding import INTERCEPT, Encoder
from .moments import Moments
from .rows import Rows, Source
from .scaling import Scaling, learn_scaling
from .subject_means import SubjectMeans, learn_subject_means


@dataclass(frozen=True)
class Design:
    """Everything learnt from the training rows that turns any rows into the model's columns."""

    encoder: Encoder
    scaling: Scaling
    means: SubjectMeans
    intercept: bool

    @cached_property
    def mean_terms(self) -> dict[str, list[str]]:
        columns = self.encoder.columns
        offered = {columns[index - 1] for index in self.means.columns}
        return {
            f"mean({term})": [f"mean({name})" for name in names if name in offered]
            for term, names in self.encoder.terms.items()
            if offered.intersection(names)
        }

    @cached_property
    def terms(self) -> dict[str, list[str]]:
        """The columns of each term, in the order of the model."""
        return ({INTERCEPT: [INTERCEPT]} if self.intercept else {}) | self.encoder.terms | self.mean_terms

    @cached_property
    def columns(self) -> list[str]:
        return [name for names in self.terms.values() for name in names]

    @cached_property
    def column_term(self) -> Array:
        """The position of each column's term."""
        return np.repeat(np.arange(len(self.terms)), [len(names) for names in self.terms.values()])

    def matrix(self, rows: Rows, moments: Moments) -> tuple[Array, Array]:
        """The standardised response (N,) and columns (N, P). `moments` supplies the subjects' means."""
        centre, scale = self.scaling.at(rows.time)
        values = np.subtract(rows.values, centre, order="C")
        if self.scaling.within.any():
            values -= np.where(self.scaling.within, moments.subject_means[rows.subject], 0.0)
        values /= scale
        y = values[:, 0].copy()
        values[:, 0] = 1.0
        x = values[:, int(not self.intercept) :]
        return y, np.hstack([x, self.means.standardized(moments)[rows.subject]]) if len(self.means.columns) else x

    def units(self, t: Array) -> tuple[Array, Array]:
        """(T, P) centre and scale of every column: the model sees (raw - centre) / scale."""
        centre, scale = self.scaling.at(t)
        ones = np.ones((len(t), 1))
        lead = ones[:, : int(self.intercept)]
        return (
            np.hstack([0 * lead, centre[:, 1:], ones * self.means.centre]),
            np.hstack([lead, scale[:, 1:], ones * self.means.scale]),
        )

    @property
    def column_sd(self) -> Array:
        """(P,) one standard deviation of each column in the model's units."""
        return np.concatenate([np.ones(int(self.intercept)), self.scaling.sd[1:], np.ones(len(self.means.columns))])

    def response_centre(self, t: Array) -> Array:
        return np.interp(t, self.scaling.nodes, self.scaling.centre[:, 0])

    @property
    def response_scale(self) -> float:
        return float(self.scaling.scale[0, 0])


def learn_design(
    encoder: Encoder, rows: Source, *, standardize: str | bool, between: bool, intercept: bool, scale_response: bool
) -> tuple[Design, Moments]:
    moments = Moments.of(rows)
    scaling = learn_scaling(rows, moments, standardize, scale_response)
    return Design(encoder, scaling, learn_subject_means(moments, between), intercept), moments
