"""Gaussian processes with a quadratic trend, for one value, a vector, or a yes or no.

Inputs should be whitened. Equation numbers are those of Rasmussen and Williams (2006), Gaussian
Processes for Machine Learning.
"""

import math

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotri, dtrtri
from scipy.optimize import minimize
from scipy.special import expit

from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.surrogates.quadratic import coefficient_count

_JITTER = 1e-11  # of each prior variance: the least that keeps a Cholesky factor
_LEVEL = 10.0  # the constant's prior variance, over a slope's
# Log-normal priors on the settings, as (median, sd of the log, least, most). Wider ones follow the
# data sooner, but let a few points make the model sure of itself.
_LENGTH = 1.5, 1.0, 0.3, 300.0  # the median is also times √d
_WIGGLE, _BEND, _SLOPE = (1.0, 2.5, 1e-3, 1e5), (0.1, 2.5, 1e-4, 1e4), (1.0, 2.5, 1e-2, 1e6)
_NOISE = 1e-3, 3.0, 1e-4, 10.0
_STEPS = 12  # of L-BFGS in one tuning, which starts from the last
_DECISIVE, _NEWTON_STEPS = 20.0, 15  # a classifier's prior sd in logits; its iterations


@state_type
class Kernel:
    """Squared-exponential plus quadratic. `logs` are of a length per input, then of four sds.

    Those are of the squared-exponential part, a quadratic's and a line's coefficients, and noise.
    """

    def __init__(self, logs: Array) -> None:
        self.logs = logs

    @classmethod
    def first(cls, dim: int) -> "Kernel":
        """Return the middle of the prior."""
        return cls(_priors(dim)[0])

    def _parts(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        lengths, (wiggle, bend, slope, _) = np.exp(self.logs[:-4]), np.exp(2 * self.logs[-4:])
        u, v, inner = a / lengths, b / lengths, a @ b.T
        near = u @ v.T
        near += (math.log(wiggle) - 0.5 * np.sum(u * u, axis=1))[:, None]
        near -= 0.5 * np.sum(v * v, axis=1)
        return np.exp(near, out=near), bend * inner * inner, slope * (inner + _LEVEL)

    def __call__(self, a: Array, b: Array) -> Array:
        near, bent, straight = self._parts(a, b)
        near += bent
        near += straight
        return near

    def variances(self, a: Array) -> Array:
        """Return the diagonal of ``self(a, a)``."""
        (wiggle, bend, slope, _), inner = np.exp(2 * self.logs[-4:]), np.sum(a * a, axis=1)
        return np.asarray(wiggle + bend * inner**2 + slope * (inner + _LEVEL))

    @property
    def noise(self) -> float:
        return math.exp(self.logs[-1])

    def factor(self, gram: Array, slack: Array) -> Array:
        """Add each point's noise and `slack` to `gram`, and return its Cholesky factor."""
        gram[np.diag_indices_from(gram)] += _JITTER * np.diag(gram) + self.noise**2 + slack**2
        return np.asarray(cholesky(gram, lower=True, overwrite_a=True, check_finite=False))

    def misfit(self, x: Array, y: Array, slack: Array) -> float:
        """Return minus the log marginal likelihood (eq. 5.8). A vector counts as one value."""
        try:
            factor = self.factor(self(x, x), slack)
        except np.linalg.LinAlgError:
            return math.inf
        return float(np.sum(y * cho_solve((factor, True), y)) / 2 + np.log(np.diag(factor)).sum())

    def tuned(self, x: Array, y: Array, slack: Array) -> "Kernel":
        """Move towards the most probable settings."""
        medians, widths, least, most = _priors(x.shape[1])
        # Too few points to pin a quadratic down cannot show that the function is simple.
        if (unseen := 1 - len(x) / (2 * coefficient_count(x.shape[1]))) > 0:
            least[-4:-2] = np.maximum(least[-4:-2], medians[-4:-2] + math.log(unseen))

        def objective(logs: Array) -> tuple[float, Array]:
            value, gradient = Kernel(logs)._misfit_and_gradient(x, y, slack)
            offsets = (logs - medians) / widths
            return (value + offsets @ offsets / 2) / len(x), (gradient + offsets / widths) / len(x)

        # Settings that suited other data may be far too stiff for these.
        start = min(self, Kernel(medians), key=lambda kernel: kernel.misfit(x, y, slack)).logs
        limits, options = np.column_stack([least, most]), {"maxfun": _STEPS, "ftol": 1e-4}
        found = minimize(
            objective, np.clip(start, least, most), jac=True, bounds=limits, options=options
        )
        return Kernel(found.x)

    def _misfit_and_gradient(self, x: Array, y: Array, slack: Array) -> tuple[float, Array]:
        """Return a misfit that large errors raise only by their log, and its gradient (eq. 5.9)."""
        parts = self._parts(x, x)
        try:
            factor = self.factor(parts[0] + parts[1] + parts[2], slack)
        except np.linalg.LinAlgError:
            return 1e3 * len(x), np.zeros(self.logs.size)
        weights = cho_solve((factor, True), y, check_finite=False)
        squares = float(np.sum(y * weights))
        # Past twice its expected size the sum of squares grows as its log, to tame the first step.
        excess = max(squares / (2 * len(x)), 1.0)
        value = squares / 2 if excess == 1 else len(x) * (1 + math.log(excess))
        inverse = dpotri(factor, lower=True)[0]
        pull = inverse + np.tril(inverse, -1).T - weights @ weights.T / excess
        near, u = pull * parts[0], x / np.exp(self.logs[:-4])
        lengths = near.sum(axis=1) @ (u * u) - np.sum(u * (near @ u), axis=0)
        sds = [np.vdot(pull, part) for part in parts] + [np.trace(pull) * self.noise**2]
        return value + float(np.log(np.diag(factor)).sum()), np.append(lengths, sds)


def _priors(dim: int) -> tuple[Array, Array, Array, Array]:
    length = (_LENGTH[0] * math.sqrt(dim), *_LENGTH[1:])
    medians, widths, least, most = np.transpose([*[length] * dim, _WIGGLE, _BEND, _SLOPE, _NOISE])
    return np.log(medians), widths, np.log(least), np.log(most)


@state_type
class GaussianProcess:
    """Regression of the columns of `y` on `x`. `slack` is each row's own further noise."""

    def __init__(self, kernel: Kernel, x: Array, y: Array, slack: Array) -> None:
        self.kernel, self.x = kernel, x
        factor = kernel.factor(kernel(x, x), slack)
        self.weights = cho_solve((factor, True), y, check_finite=False)
        self.whitening = np.asfortranarray(dtrtri(factor, lower=True)[0])

    def mean(self, x: Array) -> Array:
        """Return the means alone, in time that is linear in the points fitted."""
        return np.asarray(self.kernel(x, self.x) @ self.weights)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the means (eq. 2.25), and the sd of the length of their error (eq. 2.26)."""
        covariances = self.kernel(x, self.x)
        means = covariances @ self.weights
        known = dtrmm(1.0, self.whitening, covariances.T, lower=True, overwrite_b=True)
        variances = self.kernel.variances(x) - np.einsum("ij,ij->j", known, known)
        return means, np.sqrt(np.maximum(variances, 0))


@state_type
class Classifier:
    """The most probable logits for a yes or no at each row of `x` (algorithm 3.1)."""

    def __init__(self, x: Array, is_yes: np.ndarray) -> None:
        dim = x.shape[1]
        sds = _DECISIVE * np.array([0.3, 0.03 / math.sqrt(dim), 1.0])
        self.kernel, self.x = Kernel(np.log([*[math.sqrt(dim)] * dim, *sds, 1.0])), x
        gram, logits = self.kernel(x, x), np.zeros(len(x))
        for _ in range(_NEWTON_STEPS):
            chances = expit(logits)
            roots = np.sqrt(chances * (1 - chances))
            factor = cholesky(np.eye(len(x)) + roots[:, None] * gram * roots, lower=True)
            aims = roots**2 * logits + is_yes - chances
            self.weights = aims - roots * cho_solve((factor, True), roots * (gram @ aims))
            logits = gram @ self.weights

    def logits(self, x: Array) -> Array:
        """Return the log odds of a yes."""
        return np.asarray(self.kernel(x, self.x) @ self.weights)
