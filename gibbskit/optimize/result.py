"""What `minimize` returns."""

import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from gibbskit._html import as_html
from gibbskit._keyword_call import by_name
from gibbskit.diagnostics.convergence import plot_convergence
from gibbskit.notation.printed import to_its_error
from gibbskit.runtime.csv_export import CsvExport
from gibbskit.runtime.saving import writing
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class MinimizeResult(OptimizeResult, CsvExport):
    """A minimiser's answer, as a `scipy.optimize.OptimizeResult`.

    Attributes
    ----------
    x : numpy.ndarray
        The answer, in your own parameters: the best point seen, or an averaging method's estimate.
    fun : float
        The function's value at `x`.
    extras : dict
        What the function returned beside `fun`.
    nfev : int
        Every evaluation of the function.
    success : bool
        Whether `f_target` was reached or the method's test of convergence was passed.
    message : str
        Why the run ended.
    history : numpy.ndarray
        A row (evaluations so far, value) for each time that the lowest value seen fell.
    hess_inv : numpy.ndarray or None
        From "auto", a rough inverse Hessian at `x`. `gibbskit.sample` starts from it; it is too
        rough to give error bars itself.
    warnings : list of str
        What you should know about the function, such as that it is noisy.
    names : list of str
        The parameters' names.
    method : str
        The method's name.
    seed : int
        Passing it as `seed` repeats the run.
    """

    _kind = "MinimizeResult"  # in a file

    @property
    def params(self) -> dict[str, Any]:
        """`x` by name and shape, fixed values included: a function of keywords takes it as is."""
        x, space = np.array(self.x, dtype=float), vars(self).get("_space")
        if space is None:
            return dict(zip(self.names, x.tolist(), strict=True))
        return by_name(x, space.slots)

    def plot(self, f_min: float | None = None, ax: "Axes | None" = None) -> "Figure":
        """Plot the lowest value seen against the number of evaluations.

        Parameters
        ----------
        f_min : float, optional
            The true minimum, which is then subtracted.
        ax : matplotlib.axes.Axes, optional
            Where to draw, such as over another result; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        run = np.vstack([self.history, [self.nfev, np.nan]])  # carries the curve to the end
        return plot_convergence(run, labels=[self.method], f_min=f_min, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `gibbskit.load` reads back.

        Parameters
        ----------
        path : str or path-like
            Such as "run.nc". An old file there is replaced, but only by a complete new one.
        """
        private = vars(self)
        with writing(path, self._kind, private.get("_space")) as file:
            fields = {"items": dict(self), "space": private.get("_space")}
            file.record(fields, private.get("_evaluations"))

    @classmethod
    def _restore(cls, items: dict[str, Any], space: Space | None) -> Self:
        result = cls(items)
        if space is not None:
            object.__setattr__(result, "_space", space)  # an attribute, not an item
        return result

    def _shown_values(self) -> list[str]:
        """Show eight digits, or more if a rise of one in `fun` allows less than a change there."""
        inverse = self.get("hess_inv")
        widths = np.full(len(self.x), np.nan) if inverse is None else abs(np.diag(inverse)) ** 0.5
        return [to_its_error(x, w or np.nan, least=8) for x, w in zip(self.x, widths, strict=True)]

    def to_frame(self) -> "DataFrame":
        """Return one row, with a column for each parameter, and `fun`.

        Returns
        -------
        pandas.DataFrame
        """
        from pandas import DataFrame

        own = "fun_" if "fun" in self.names else "fun"
        return DataFrame([[*self.x, self.fun]], columns=[*self.names, own])

    def _heading(self) -> list[str]:
        return [
            f"{self._kind}: {'success' if self.success else 'NOT converged'}. {self.message}",
            f"{self.method}, fun = {self.fun:.10g} from {self.nfev:,} evaluations, "
            f"seed {self.seed}",
        ]

    def __repr__(self) -> str:
        values = self._shown_values()
        shown = [f"  {name} = {value}" for name, value in zip(self.names, values, strict=True)]
        rest = ["  …"] * (len(shown) > 20) + [f"- {warning}" for warning in self.warnings]
        return "\n".join([*self._heading(), *shown[:20], *rest])

    def _repr_html_(self) -> str:
        from pandas import DataFrame

        table = DataFrame({"value": self._shown_values()}, index=self.names)
        return as_html(self._heading(), table, self.warnings)
