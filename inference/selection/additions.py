"""What the data say of each term that the best model leaves out, were it put in."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...support.arrays import Array
from .evidence import Evidence, solve


class Additions(NamedTuple):
    """The part of a likelihood's information that is needed to add any one term to a model.

    Attributes:
        states: (T,) that model's.
        active: (d,) the coefficients that it has in a slab.
        rows: (d, n) their rows of the information.
        blocks: Each term's diagonal block of it, flattened and end to end.
        vector: (n,) the likelihood's linear term.
        variances: (S, n) each state's prior variances, with no spike.
        log_weight: (T, S) as in `SpikeSlab`.
        term: (n,) likewise.
    """

    states: Array
    active: Array
    rows: Array
    blocks: Array
    vector: Array
    tau: float
    variances: Array
    log_weight: Array
    term: Array

    @classmethod
    def of(cls, evidence: Evidence, states: Array) -> "Additions":
        """From the evidence, whose search has computed all of it."""
        prior, information = evidence.prior, evidence.information
        active = np.flatnonzero(prior.chosen(prior.reach, states))
        blocks: dict[int, Array] = {}
        for (terms, _), own in zip(prior.widths, evidence.blocks, strict=True):
            blocks.update(zip(terms.tolist(), own, strict=True))
        flat = np.concatenate([blocks[term].ravel() for term in range(prior.n_terms)])
        rest = evidence.tau, evidence.variances * prior.reach, prior.log_weight, prior.term
        return cls(states, active, information.rows(active), flat, information.vector, *rest)

    def adding(self, term: int) -> tuple[Array, Array, Array, Array, Array]:
        """The model with this term in each of its states: the support, its information, and weights and variances.

        These are the arguments of a `Mixture`. A term that is in already may change its state.
        """
        own, widths = np.flatnonzero(self.term == term), np.bincount(self.term)
        support, start = np.union1d(self.active, own), int((widths[:term] ** 2).sum())
        matrix, known, new = np.empty((len(support),) * 2), *(np.searchsorted(support, k) for k in (self.active, own))
        matrix[known] = self.rows[:, support]
        matrix[:, known] = self.rows[:, support].T
        matrix[np.ix_(new, new)] = self.blocks[start : start + len(own) ** 2].reshape(len(own), -1)
        possible, vector = 1 + np.flatnonzero(np.isfinite(self.log_weight[term, 1:])), self.vector[support]
        variances = self.variances[
            np.where(self.term == term, possible[:, None], self.states[self.term])[:, support], support
        ]
        scores = [
            solve(matrix[np.ix_(k, k)], vector[k], v[k], self.tau).evidence
            for v, k in zip(variances, variances > 0, strict=True)
        ]
        return support, matrix, vector, softmax(scores + self.log_weight[term, possible]), variances
