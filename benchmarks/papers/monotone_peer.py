"""A monotone classifier for the put, set up as Lyu, Binois and Ludkovski's is in GPstuff.

It is plain NumPy, and shares nothing with the package. Inputs are prices. The hyperparameters
``theta`` are the logs of the process variance and of the two lengthscales.
"""

import itertools

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.special import log_ndtr

START, LIMITS = np.log([1, 10, 10]), [(-0.6, 0), *[np.log([3, 40])] * 2]
SOFT, HARD = 1.0, 1e-6
"""How far a slope may be on the wrong side: at first, and once one has been seen there."""
GRID = np.array([*itertools.product(np.linspace(25, 55, 5), repeat=2)])


def covariance(theta, A, A_slopes, B, B_slopes):
    """Its rows are the values at ``A``, and then the slopes at ``A_slopes`` along each input."""
    precision = np.exp(-2 * theta[1:])

    def block(U, i, V, j):
        gaps = [U[:, axis, None] - V[:, axis] for axis in range(2)]
        k = np.exp(theta[0] - (precision[0] * gaps[0] ** 2 + precision[1] * gaps[1] ** 2) / 2)
        left = 1 if i is None else -precision[i] * gaps[i]
        right = 1 if j is None else precision[j] * gaps[j]
        return k * (left * right + (precision[i] if i is not None and i == j else 0))

    rows, columns = ([(X, None), (V, 0), (V, 1)] for X, V in ((A, A_slopes), (B, B_slopes)))
    return np.block([[block(*row, *column) for column in columns] for row in rows])


def propagate(K, signs, slack):
    """Run EP for ``Phi(sign f / slack)``, as in Rasmussen and Williams, section 3.6.

    Returns the log evidence, and ``b`` and ``R``: the mean is ``k b``, and ``k R k'`` is explained.
    """
    tau, nu = np.zeros((2, len(K)))
    for remaining in reversed(range(60)):
        root = np.sqrt(tau)
        L = np.linalg.cholesky(np.eye(len(K)) + root[:, None] * K * root)
        half = solve_triangular(L, np.diag(root), lower=True, check_finite=False)
        R = half.T @ half
        b = nu - R @ (K @ nu)
        mean, variance = K @ b, K.diagonal() - np.square(half @ K).sum(0)
        cavity_tau, cavity_nu = 1 / variance - tau, mean / variance - nu
        spread = np.sqrt(slack**2 + 1 / cavity_tau)
        z = signs * cavity_nu / cavity_tau / spread
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        new_mean = (cavity_nu + signs * hazard / spread) / cavity_tau
        new_variance = (1 - hazard * (z + hazard) / spread**2 / cavity_tau) / cavity_tau
        if not remaining or np.all(abs(new_mean - mean) < 2e-3 * np.sqrt(variance)):
            break
        tau = np.maximum(tau + 0.6 * (1 / new_variance - 1 / variance), 1e-10)
        nu = nu + 0.6 * (new_mean / new_variance - mean / variance)
    squares = (cavity_nu * (tau / cavity_tau * cavity_nu - 2 * nu) - nu**2) / (cavity_tau + tau)
    terms = log_ndtr(z) - np.log(L.diagonal()) + (np.log1p(tau / cavity_tau) + nu * mean) / 2
    return (terms + squares / 2).sum(), b, R


class MonotoneClassifier:
    """Virtual points start at a quarter as many centres of k-means as there are runs. More go to
    the runs at which the mean falls most steeply, until it rises at all of them or for 8 rounds.

    Args:
        prior: Whether lengthscales have GPstuff's default prior, Student's t with 4 degrees.
        whole_box: Whether the virtual points start as a grid on the box instead.
    """

    def __init__(self, X, signs, rng, prior=True, whole_box=False):
        self.X, self.signs, self.prior = X, signs, prior
        self.theta, self.virtual, self.slack = START, X[:0], HARD if whole_box else SOFT
        self.fit()
        self.virtual = GRID if whole_box else kmeans2(X, len(X) // 4, minit="points", seed=rng)[0]
        for _ in range(8):
            self.fit()
            slopes = (covariance(self.theta, X[:0], X, X, self.virtual) @ self.b).reshape(2, -1)
            if slopes.min() >= 0:
                break
            worst = X[np.unique(slopes.argsort()[:, :2])]
            self.virtual, self.slack = np.vstack([self.virtual, worst]), HARD
        self.solve()

    def gram(self, theta):
        K = covariance(theta, self.X, self.virtual, self.X, self.virtual)
        return K + 1e-9 * np.eye(len(K))

    def solve(self):
        rising = np.ones(2 * len(self.virtual))
        signs, slack = np.r_[self.signs, rising], np.r_[abs(self.signs), self.slack * rising]
        evidence, self.b, self.R = propagate(self.gram(self.theta), signs, slack)
        return evidence

    def fit(self):
        def loss(theta):
            self.theta = theta
            value, K = -self.solve(), self.gram(theta)
            changes = [(self.gram(theta + 1e-6 * step) - K) / 1e-6 for step in np.eye(3)]
            gradient = (changes * (self.R - np.outer(self.b, self.b))).sum((1, 2)) / 2
            if self.prior:  # The density of log l is l (1 + l^2 / 4)^(-5/2).
                squares = np.exp(2 * theta[1:])
                value += (5 / 2 * np.log1p(squares / 4) - theta[1:]).sum()
                gradient[1:] += 5 * squares / (4 + squares) - 1
            return value, gradient

        options = {"ftol": 1e-3, "maxfun": 15}
        self.theta = minimize(loss, self.theta, jac=True, bounds=LIMITS, options=options).x
        self.solve()

    def add(self, X, signs):
        """Keep the hyperparameters and the virtual points."""
        self.X, self.signs = np.vstack([self.X, X]), np.r_[self.signs, signs]
        self.solve()

    def mean(self, Z):
        return covariance(self.theta, Z, Z[:0], self.X, self.virtual) @ self.b

    def variance(self, Z):
        k = covariance(self.theta, Z, Z[:0], self.X, self.virtual)
        return np.exp(self.theta[0]) - (k @ self.R * k).sum(-1)
