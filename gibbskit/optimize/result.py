"""What `minimize` returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from gibbskit._findings import Finding, as_findings
from gibbskit._keyword_call import by_name
from gibbskit.diagnostics.convergence import plot_convergence
from gibbskit.notation.printed import to_its_error
from gibbskit.runtime.result import PRINTED_ROWS, BaseResult
from gibbskit.runtime.saving import Writer
from gibbskit.targets.space import Space

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


class MinimizeResult(BaseResult, OptimizeResult):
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
    jac : numpy.ndarray
        The gradient at `x`, only if the call gave one.
    warnings : list of str
        What you should know about the function, such as that it is noisy.
    names : list of str
        The parameters' names.
    method : str
        The method's name.
    seed : int
        Passing it as `seed` repeats the run.
    """

    _kind = "MinimizeResult"
    _coded: Mapping[str, Finding] = {}  # those of the item `warnings` that came with a code

    def __setattr__(self, name: str, value: Any) -> None:
        # SciPy makes an item of every attribute, and the items are public.
        (object if name.startswith("_") else OptimizeResult).__setattr__(self, name, value)

    @property
    def _texts(self) -> list[str]:
        return [self._coded.get(text, text) for text in self.warnings]

    @property
    def findings(self) -> list[Finding]:
        """The `warnings`, each with its `code` and `message`. They leave `success` alone."""
        return as_findings(self._texts, is_fault=False)

    @property
    def params(self) -> dict[str, Any]:
        """`x` by name and shape, fixed values included: a function of keywords takes it as is."""
        x, space = np.array(self.x, dtype=float), getattr(self, "_space", None)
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

    def _write(self, file: Writer) -> dict[str, Any]:
        items = dict(self) | {"warnings": self._texts}
        return {"items": items, "space": getattr(self, "_space", None)}

    @classmethod
    def _restore(cls, items: dict[str, Any], space: Space | None) -> Self:
        result = cls(items, warnings=[str.__str__(text) for text in items["warnings"]])
        if coded := {own.message: own for own in items["warnings"] if isinstance(own, Finding)}:
            result._coded = coded
        if space is not None:
            result._space = space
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

    def _lines(self) -> list[str]:
        shown = list(map("  {} = {}".format, self.names, self._shown_values()))
        return shown[:PRINTED_ROWS] + ["  …"] * (len(shown) > PRINTED_ROWS)

    def _table(self) -> "DataFrame":
        from pandas import DataFrame

        return DataFrame({"value": self._shown_values()}, index=self.names)
