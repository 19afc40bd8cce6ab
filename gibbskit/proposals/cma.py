"""A Gaussian population that adapts its mean, size and full covariance from ranks.

The constants and equation numbers are those of Hansen (2016), The CMA Evolution Strategy: A
Tutorial, arXiv:1604.00772. The covariance is kept as a factor that is updated by multiplication
(Beyer and Sendhoff, 2017), so nothing is decomposed and no condition number is too large.
"""

import math

import numpy as np

from gibbskit._state import state_type
from gibbskit._types import Array


def default_size(dim: int) -> int:
    """Return the usual population size (eq. 48)."""
    return 4 + int(3 * math.log(dim))


@state_type
class CMAState:
    """Draws ``mean + factor @ noise``, and moves towards the draws with the highest values."""

    def __init__(self, mean: Array, factor: Array, raw: Array) -> None:
        """`raw` is the rule's weight for each rank, best first. It sets the population's size."""
        self.mean, self.factor, self.size = mean.copy(), factor.copy(), raw.size
        d = mean.size
        good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
        self.weights = good / good.sum()
        self.mu_eff = mu_eff = 1 / float(self.weights @ self.weights)  # eq. 8
        self.step_rate = (mu_eff + 2) / (d + mu_eff + 3)  # eq. 55, with 3 for its 5
        self.damping = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (d + 1)) - 1) + self.step_rate
        self.path_rate = (4 + mu_eff / d) / (d + 4 + 2 * mu_eff / d)  # eq. 56
        self.rank_one = 2 / ((d + 1.3) ** 2 + mu_eff)  # eq. 57
        rank_mu = 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((d + 2) ** 2 + mu_eff)
        rank_mu = min(1 - self.rank_one, rank_mu)  # eq. 58
        penalty = min(  # eqs. 50-52
            1 + self.rank_one / rank_mu,
            1 + 2 * bad.sum() ** 2 / (bad @ bad) / (mu_eff + 2),
            (1 - self.rank_one - rank_mu) / (d * rank_mu),
        )
        self.shape_weights = rank_mu * (self.weights - penalty * bad / bad.sum())  # eq. 53
        self.usual_length = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d * d))  # E‖N(0, I)‖
        self.step_path, self.shape_path = np.zeros(d), np.zeros(d)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return standard normal noise for one generation."""
        return rng.standard_normal((self.size, self.mean.size))

    def positions(self, noise: Array) -> Array:
        """Return the positions that `noise` stands for (eqs. 38-40)."""
        return self.mean + noise @ self.factor.T

    def update(self, ranked: Array) -> None:
        """Learn from one generation's noise, best first."""
        d = self.mean.size
        move = self.weights @ ranked  # eq. 41
        self.mean = self.mean + self.factor @ move  # eq. 42
        self.step_path = self._cumulate(self.step_path, self.step_rate, move)  # eq. 43
        length = math.sqrt(self.step_path @ self.step_path) / self.usual_length
        is_steady = length < 1.4 + 2 / (d + 1)  # while the size is catching up, the shape waits
        steady_move = move * is_steady
        self.shape_path = self._cumulate(self.shape_path, self.path_rate, steady_move)  # eq. 45
        weights = self.shape_weights
        lengths2 = np.einsum("ij,ij->i", ranked, ranked) + 1e-300
        scaled = np.where(weights < 0, weights * d / lengths2, weights)  # eq. 46
        change = (ranked.T * scaled) @ ranked
        change += self.rank_one * self.shape_path[:, None] * self.shape_path
        change.flat[:: d + 1] += 2 - self.rank_one - weights.sum()  # eq. 47, to first order
        growth = math.exp(min(1.0, self.step_rate / self.damping * (length - 1)))  # eq. 44
        self.factor = self.factor @ (change * (growth / 2))

    def _cumulate(self, path: Array, rate: float, move: Array) -> Array:
        """Extend an evolution path, so that it stays standard normal if ranks are random."""
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self.mu_eff) * move
