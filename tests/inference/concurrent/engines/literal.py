"""The supplement's algorithm, subject by subject, with only its misprints corrected."""

import numpy as np
from scipy.special import digamma, expit


def supplement(ys, xs, thetas, scores, v0, v1, n_iterations):
    """`xs` holds each subject's X*. Returns the coefficients, inclusion, components, scores and E[1/sigma^2]."""
    k, q = thetas[0].shape[1], scores.shape[1]
    p, n = xs[0].shape[1] // k, sum(map(len, ys))
    subjects = list(enumerate(zip(ys, xs, thetas, strict=True)))
    gamma, psi, c, c_cov = np.ones(p), np.zeros((k, q)), scores.copy(), [np.eye(q) for _ in ys]
    a, b, psi_rate, noise_rate = 0.5 + p, 0.5, np.ones(q), 1.0

    def expected_square(theta):
        blocks = [[psi_cov[r * k : (r + 1) * k, s * k : (s + 1) * k] for s in range(q)] for r in range(q)]
        traces = np.array([[np.trace(block @ theta.T @ theta) for block in row] for row in blocks]).reshape(q, q)
        return traces + psi.T @ theta.T @ theta @ psi

    for _ in range(n_iterations):
        tau = (0.5 + n / 2) / noise_rate
        d_inverse = np.kron(np.diag((1 - gamma) / v0 + gamma / v1), np.eye(k))
        beta_cov = np.linalg.inv(tau * (sum(x.T @ x for x in xs) + d_inverse))
        beta = tau * beta_cov @ sum(x.T @ (y - theta @ psi @ c[i]) for i, (y, x, theta) in subjects)
        for j, own in enumerate(beta.reshape(p, k)):
            evidence = -k / 2 * np.log(v1 / v0) - (1 / v1 - 1 / v0) * tau * own @ own / 2
            gamma[j] = expit(evidence + (digamma(a) - digamma(a + b)) - (digamma(b) - digamma(a + b)))
        a, b = 0.5 + gamma.sum(), 0.5 + p - gamma.sum()

        data = sum(np.kron(np.outer(c[i], c[i]) + c_cov[i], theta.T @ theta) for i, (_, _, theta) in subjects)
        psi_cov = np.linalg.inv(np.kron(np.diag((0.5 + k / 2) / psi_rate), np.eye(k)) + tau * data)
        stacked = tau * psi_cov @ sum(np.kron(c[i][None], theta).T @ (y - x @ beta) for i, (y, x, theta) in subjects)
        psi = stacked.reshape(q, k).T
        for i, (y, x, theta) in subjects:
            c_cov[i] = np.linalg.inv(np.eye(q) + tau * expected_square(theta))
            c[i] = tau * c_cov[i] @ psi.T @ theta.T @ (y - x @ beta)
        psi_rate = 0.5 + 0.5 * (stacked**2 + psi_cov.diagonal()).reshape(q, k).sum(axis=1)

        noise_rate = 0.5
        for i, (y, x, theta) in subjects:
            own = theta @ psi @ c[i]
            residual, second = y - x @ beta - own, np.outer(c[i], c[i]) + c_cov[i]
            traces = np.trace(x.T @ x @ beta_cov) + np.trace(expected_square(theta) @ second)
            noise_rate += (residual @ residual + traces - own @ own) / 2
    return beta, gamma, psi, c, (0.5 + n / 2) / noise_rate
