"""What `least_squares` returns."""

import numpy as np

from gibbskit._types import Array
from gibbskit.notation.printed import to_its_error
from gibbskit.optimize.result import MinimizeResult


class LeastSquaresResult(MinimizeResult):
    """A `MinimizeResult` whose `fun` is the sum of squares.

    Attributes
    ----------
    residuals : numpy.ndarray
        The residuals at `x`, flattened.
    jac : numpy.ndarray
        Their derivatives, a row for each residual and a column for each parameter. A fixed
        parameter's column is zero. It is NaN if the run ended before it had a model.
    covariance : numpy.ndarray
        The inverse of ``jac.T @ jac`` times ``fun / (residuals − free parameters)``, as from
        `scipy.optimize.curve_fit`. It is zero for a fixed parameter and inf for an undetermined
        one. It is linearised, and ignores bounds and constraints.
    undetermined : list of str
        The parameters that the data do not determine.
    """

    _kind = "LeastSquaresResult"

    @property
    def stderr(self) -> Array:
        """The square root of the diagonal of `covariance`."""
        return np.sqrt(np.diag(self.covariance))

    def _shown_values(self) -> list[str]:
        return [
            f"{to_its_error(x, error, least=8)} ± {error:.3g}" if error > 0 else plain
            for x, plain, error in zip(self.x, super()._shown_values(), self.stderr, strict=True)
        ]
