"""The model's columns: an intercept, the standardised predictors and the subjects' means."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Array
from ..support.choices import Standardizing
from ..support.errors import DataError
from ..support.policy import POLICY, Policy
from .formula.encoding import Encoder
from .formula.parsing import display
from .moments import Moments
from .rows import Rows, Source
from .scaling import Scaling, learn_scaling
from .subject_means import SubjectMeans, learn_own_means, learn_subject_means
from .terms import Term, model_terms


@dataclass(frozen=True)
class Design:
    """Everything learnt from the training rows that turns any rows into the model's columns.

    Attributes:
        means: The subjects' means that are offered as terms.
        own_means: Those of every predictor, about which subjects' own slopes turn. Files of version 1 lack them.
        between_share: (1 + P,) the share of each column of `Rows.values` that lies between subjects, likewise.
        weight_unit: What the rows' weights are divided by.
        link_noise: Under a link, the variance of a row's noise on the link's scale, which is the unit of the slab.
    """

    encoder: Encoder
    scaling: Scaling
    means: SubjectMeans
    intercept: bool
    own_means: SubjectMeans | None = None
    between_share: Array | None = None
    weight_unit: float = 1.0
    link_noise: float = 1.0

    @cached_property
    def terms(self) -> dict[str, Term]:
        """The terms by name, in the order of the model."""
        columns = self.encoder.columns
        averaged = {columns[index - 1] for index in self.means.columns}
        return {term.name: term for term in model_terms(self.encoder, self.intercept, averaged)}

    def columns_of(self, terms: Iterable[str]) -> list[str]:
        """The names of these terms' columns."""
        return [name for term in terms for name in self.terms[term].columns]

    @cached_property
    def columns(self) -> list[str]:
        """The names of the P columns, in the order of the model."""
        return self.columns_of(self.terms)

    @cached_property
    def term_of(self) -> dict[str, Term]:
        """Each column's term."""
        return {name: term for term in self.terms.values() for name in term.columns}

    @cached_property
    def column_term(self) -> Array:
        """The position of each column's term."""
        return np.repeat(np.arange(len(self.terms)), [len(term.columns) for term in self.terms.values()])

    def matrix(self, rows: Rows, moments: Moments) -> tuple[Array, Array]:
        """The standardised response (N,) and columns (N, P). `moments` supplies the subjects' means."""
        centre, scale = self.scaling.at(rows.time)
        values = np.subtract(rows.net_values, centre, order="C")
        if self.scaling.within.any():
            values -= np.where(self.scaling.within, moments.subject_means[rows.subject], 0.0)
        values /= scale
        y = values[:, 0].copy()
        values[:, 0] = 1.0
        x = values[:, int(not self.intercept) :]
        return y, np.hstack([x, self.means.standardized(moments, rows.subject)]) if len(self.means.columns) else x

    def weights(self, rows: Rows) -> Array | None:
        """Each row's weight (N,) in the model, or None without weights. A row that gives none has the usual one."""
        if "weights" not in rows.extras:
            return None
        return np.maximum(np.nan_to_num(rows.extras["weights"] / self.weight_unit, nan=1.0), 1e-100)

    def deviations(self, rows: Rows, moments: Moments) -> Array:
        """A column of ones, then each predictor's deviation from the subject's own mean, in overall SDs."""
        own, result = self.own_means, np.ones(rows.values.shape)
        assert own is not None
        result[:, 1:] = (rows.values[:, 1:] - own.centre) / own.scale - own.standardized(moments, rows.subject)
        return result

    @cached_property
    def mostly_between(self) -> Array:
        """Whether each of the model's columns (P,) varies more between subjects than within them."""
        assert self.between_share is not None
        own = ((self.between_share > 0.5) & ~self.scaling.within)[1:]
        return np.concatenate([np.zeros(int(self.intercept), bool), own, np.ones(len(self.means.columns), bool)])

    def units(self, t: Array) -> tuple[Array, Array]:
        """The centre and the scale (T, P) of every column: the model sees (raw - centre) / scale."""
        centre, scale = self.scaling.at(t)
        ones = np.ones((len(t), 1))
        lead = ones[:, : int(self.intercept)]
        return (
            np.hstack([0 * lead, centre[:, 1:], ones * self.means.centre]),
            np.hstack([lead, scale[:, 1:], ones * self.means.scale]),
        )

    @property
    def column_sd(self) -> Array:
        """One standard deviation (P,) of each column in the model's units."""
        return np.concatenate([np.ones(int(self.intercept)), self.scaling.sd[1:], np.ones(len(self.means.columns))])

    def response_centre(self, t: Array) -> Array:
        """What is subtracted from the response at the times `t`."""
        return np.interp(t, self.scaling.nodes, self.scaling.centre[:, 0])

    @property
    def response_scale(self) -> float:
        """What the centred response is divided by."""
        return float(self.scaling.scale[0, 0])


def learn_design(
    encoder: Encoder,
    rows: Source,
    *,
    standardize: Standardizing,
    between: bool,
    intercept: bool,
    scale_response: bool,
    policy: Policy = POLICY,
) -> tuple[Design, Moments]:
    """Learn the scaling and the subjects' means from the training rows, and return their moments too."""
    moments = Moments.of(rows)
    scaling = learn_scaling(rows, moments, standardize, scale_response)
    share = moments.between_squares / np.maximum(moments.squares, 1e-300)
    means = learn_subject_means(rows, moments, between & _new_means(encoder), _asked_means(encoder, share), policy)
    return Design(encoder, scaling, means, intercept, learn_own_means(moments), share), moments


def _by_column(encoder: Encoder, terms: set[str]) -> Array:
    return np.array([False, *(term in terms for term, names in encoder.terms.items() for _ in names)])


def _new_means(encoder: Encoder) -> Array:
    """The columns (1 + P,) whose mean would be a new term. Of x and its lags, only the first has one."""
    derived = encoder.formula.derived
    taken = {display(call.source) for call in derived.values() if call.function == "mean"}
    terms = set()
    for term in sorted(encoder.terms, key=derived.__contains__):
        if (source := display(derived[term].source) if term in derived else term) not in taken:
            taken.add(source)
            terms.add(term)
    return _by_column(encoder, terms)


def _asked_means(encoder: Encoder, between_share: Array) -> Array:
    usable = (between_share > 1e-9) & (between_share < 1 - 1e-9)
    for term in encoder.formula.means:
        if term in encoder.terms and not (usable & _by_column(encoder, {term})).any():
            raise DataError(f"mean({term}) needs {term} to vary both within and between subjects. Leave it out.")
    return usable & _by_column(encoder, set(encoder.formula.means))
