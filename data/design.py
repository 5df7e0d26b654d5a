"""The model's columns: an intercept, the standardised predictors and the subjects' means."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Array
from ..support.choices import Standardizing
from ..support.errors import DataError
from ..support.policy import POLICY, Policy
from .formula.encoding import INTERCEPT, Encoder, term_name
from .formula.expressions import shape_of
from .formula.parsing import display
from .moments import Moments
from .rows import Rows, Source
from .scaling import Scaling, learn_scaling
from .subject_means import SubjectMeans, differing_means, learn_own_means, learn_subject_means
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

    def functions_of(self, terms: Iterable[str]) -> list[str]:
        """The names of these terms' coefficient functions."""
        return [name for term in terms for name in self.terms[term].functions]

    @cached_property
    def columns(self) -> list[str]:
        """The names of the P columns, in the order of the model."""
        return [name for term in self.terms.values() for name in term.columns]

    @cached_property
    def labels(self) -> list[str]:
        """What to call them in a message."""
        own, means = self.encoder.labels, self.means.columns
        return [*self.columns[: int(self.intercept)], *own, *(f"mean({own[place - 1]})" for place in means)]

    @cached_property
    def term_of(self) -> dict[str, Term]:
        """The term of each column and of each function."""
        return {name: term for term in self.terms.values() for name in (*term.columns, *term.functions)}

    @cached_property
    def shaped(self) -> Array:
        """Whether each column (1 + P,) of `Rows.values` belongs to `nonlinear(x)` or `past(x)`."""
        return _by_column(self.encoder, {name for name, term in self.terms.items() if term.shaped})

    @cached_property
    def prior_shares(self) -> Array:
        """A factor (P,) on each column's prior variance. The columns of a shape have that of one between them."""
        terms = (self.term_of[name] for name in self.columns)
        return np.array(
            [
                self.encoder.shape(term.shape).shares[term.shaped[name][1]] if term.shaped else 1.0
                for name, term in zip(self.columns, terms, strict=True)
            ]
        )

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

    def as_written(self, column: int) -> list[tuple[str, float]]:
        """The columns in the formula's coding that make up one of the model's, with their weights.

        The intercept's name stands for a constant.
        """
        recoding, names, place = self.encoder.recoding, self.columns, column + 1 - self.intercept
        if recoding is None:
            return [(names[column], 1.0)]
        if place < len(recoding.sd):
            return [(names[k - 1 + self.intercept] if k else INTERCEPT, own) for k, own in recoding.sources(place)]
        sources = recoding.sources(self.means.columns[place - len(recoding.sd)])
        return [(f"mean({names[k - 1 + self.intercept]})", own) for k, own in sources]

    def written_sd(self, t: Array) -> Array:
        """One standard deviation (T, P) of each column in the formula's coding, as the standardising has it."""
        sd = np.concatenate([np.ones(int(self.intercept)), self.scaling.sd[1:], np.ones(len(self.means.columns))])
        result, recoding = self.units(t)[1] * sd, self.encoder.recoding
        if recoding is not None:
            result[:, recoding.changed - 1 + self.intercept] = recoding.sd[recoding.changed]
            own = np.flatnonzero(np.isin(self.means.columns, recoding.mixed))
            assert self.between_share is not None
            share = self.between_share[self.means.columns[own]].mean() if len(own) else 0.0
            result[:, own - len(self.means.columns)] = recoding.sd[self.means.columns[own]] * np.sqrt(share)
        return result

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
    wanted = differing_means(rows, moments, between & _new_means(encoder), policy) | _asked_means(encoder, share)
    means = learn_subject_means(moments, np.flatnonzero(_by_whole_factors(encoder, wanted, share)), policy)
    return Design(encoder, scaling, means, intercept, learn_own_means(moments), share), moments


def _by_column(encoder: Encoder, terms: set[str]) -> Array:
    return np.array([False, *(term in terms for term, names in encoder.terms.items() for _ in names)])


def _new_means(encoder: Encoder) -> Array:
    """The columns (1 + P,) whose mean would be a new term. Of x and its lags, only the first has one.

    A shape has none, and nor has a product that is centred, whose mean could not be given in the formula's coding.
    """
    derived, recoded = encoder.formula.derived, encoder.recoding is not None
    without = {term_name(own) for own in encoder.formula.terms if (recoded and len(own) > 1) or any(map(shape_of, own))}
    taken = {display(call.source) for call in derived.values() if call.function == "mean"}
    terms = set()
    for term in sorted(encoder.terms, key=derived.__contains__):
        if (source := display(derived[term].source) if term in derived else term) not in taken:
            taken.add(source)
            terms.add(term)
    return _by_column(encoder, terms - without)


def _varies_both_ways(between_share: Array) -> Array:
    return (between_share > 1e-9) & (between_share < 1 - 1e-9)


def _by_whole_factors(encoder: Encoder, wanted: Array, between_share: Array) -> Array:
    """A factor's contrasts get their means all together or not at all, so that these can be given by level."""
    if encoder.recoding is None:
        return wanted
    term = np.repeat(np.arange(1 + len(encoder.terms)), [1, *map(len, encoder.terms.values())])
    whole = (np.bincount(term, wanted) > 0) & (np.bincount(term, ~_varies_both_ways(between_share)) == 0)
    return np.where(np.isin(np.arange(len(term)), encoder.recoding.mixed), whole[term], wanted)


def _asked_means(encoder: Encoder, between_share: Array) -> Array:
    usable = _varies_both_ways(between_share)
    for term in encoder.formula.means:
        if term in encoder.terms and not (usable & _by_column(encoder, {term})).any():
            raise DataError(f"mean({term}) needs {term} to vary both within and between subjects. Leave it out.")
    return usable & _by_column(encoder, set(encoder.formula.means))
