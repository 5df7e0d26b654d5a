"""Penalised regression with a smoothing weight for each term, chosen by REML."""

from typing import NamedTuple

import numpy as np

from ...models.families.catalogue import CANONICAL
from ...support.arrays import Array
from ...support.choices import FamilyName
from ..linalg import inverse_root

_MOST_STEPS = 500
# Unpenalised coefficients get this share of their column's information as a prior, so that they always exist.
_VAGUE = 1e-8


class Smoothed(NamedTuple):
    """The intercept and the coefficients (1 + d,), a root of their covariance, and each term's weight and freedom."""

    coefficients: Array
    root: Array
    weights: Array
    degrees: Array
    converged: bool


def reml_fit(z: Array, y: Array, family: FamilyName, term: Array, roughness: Array, tol: float = 1e-5) -> Smoothed:
    """Minimise deviance + sum_j weight[term_j] roughness_j g_j^2.

    Fellner-Schall updates (Wood and Fasiolo 2017) of the weights alternate with Newton steps. For a response that is
    not Gaussian, this is REML on the working linear model.
    """
    distribution, n, gaussian = CANONICAL[family], len(y), family == "gaussian"
    x, term, roughness = np.column_stack([np.ones(n), z]), np.append(0, term + 1), np.append(0.0, roughness)
    information = (x**2).sum(axis=0) * distribution.variance(y.mean())
    vague = _VAGUE * np.bincount(term, information)[term] * (term > 0) * (roughness == 0)
    ratio = np.divide(information, roughness, out=np.zeros(len(term)), where=roughness > 0)
    unit = np.array([ratio[term == k].max() or 1.0 for k in range(term.max() + 1)])
    weights, b, converged, matrix = unit / 10, np.zeros(len(term)), False, x.T @ x
    b[0] = distribution.link(y.mean())
    for _ in range(_MOST_STEPS):
        penalty, eta = weights[term] * roughness + vague, x @ b
        if not gaussian:
            matrix = x.T * np.maximum(distribution.variance(distribution.mean(eta)), 1e-10) @ x
        root, _ = inverse_root(matrix, penalty)
        step = root @ ((y - distribution.mean(eta)) @ x - penalty * b) @ root
        before = distribution.deviance(y, eta).sum() + penalty @ b**2
        for share in 0.5 ** np.arange(30):
            trial = b + share * step
            if distribution.deviance(y, x @ trial).sum() + penalty @ trial**2 <= before * (1 + 1e-12):
                break
        b, freedom = trial, 1 - penalty * np.einsum("jk,jk->k", root, root)
        dispersion = (
            max(distribution.deviance(y, x @ b).sum() / max(n - freedom.sum(), 1.0), 1e-14 * y.var())
            if gaussian
            else 1.0
        )
        if converged := bool(step @ matrix @ step <= tol * dispersion):
            break
        used, size = np.bincount(term, freedom * (roughness > 0)), np.bincount(term, roughness * b**2)
        weights = np.clip(dispersion * np.maximum(used, 1e-12) / np.maximum(size, 1e-200), 1e-12 * unit, 1e6 * unit)
    return Smoothed(b, np.sqrt(dispersion) * root, weights[1:], np.bincount(term, freedom)[1:], converged)
