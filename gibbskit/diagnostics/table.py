"""A table of estimates and diagnostics, one row per parameter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gibbskit._types import Array
from gibbskit.diagnostics._draws import as_chains, parameter_names, standardise
from gibbskit.diagnostics._kinds import Kinds, circular_mean, parameter_kinds, unwrapped
from gibbskit.diagnostics.mixing import ARVIZ, PROBABILITIES, Judge
from gibbskit.targets.kinds import Integer, Periodic

if TYPE_CHECKING:
    from pandas import DataFrame

ESTIMATES = ["mean", "sd", "q5", "q50", "q95"]


def summary(
    draws: ArrayLike, names: Sequence[str] | None = None, *, kinds: Kinds = None
) -> "DataFrame":
    """Tabulate each parameter's estimates and how far they can be trusted, as ArviZ judges that.

    Parameters
    ----------
    draws : array_like
        Shape (chain, draw, parameter), or (draw, parameter) or (draw,) for one chain.
    names : sequence of str, optional
        One per parameter; by default x0, x1, ...
    kinds : sequence, optional
        As for `ess`. An angle has its circular mean. Its sd and quantiles are of the draws taken
        within half a turn of that mean, so a quantile may lie beyond the declared range.

    Returns
    -------
    pandas.DataFrame
        Indexed by name and unrounded, with columns mean, sd, q5, q50, q95, mcse_mean, mcse_sd,
        ess_bulk, ess_tail and r_hat. A parameter with a non-finite draw has a row of NaN.
    """
    return tabulate(ARVIZ, draws, names, kinds)


def tabulate(by: Judge, draws: ArrayLike, names: Sequence[str] | None, kinds: Kinds) -> "DataFrame":
    """Return `summary`, with these estimators."""
    from pandas import DataFrame

    chains = as_chains(draws)
    index = parameter_names(names, chains.shape[2])
    kinds = parameter_kinds(kinds, len(index))
    rows = [_estimates(chains[:, :, i].ravel(), kind) for i, kind in enumerate(kinds)]
    return DataFrame(rows, index=index, columns=ESTIMATES, dtype=float).assign(
        mcse_mean=by.mcse(chains, "mean", kinds),
        mcse_sd=by.mcse(chains, "sd", kinds),
        ess_bulk=by.ess(chains, "bulk", kinds),
        ess_tail=by.ess(chains, "tail", kinds),
        r_hat=by.rhat(chains, kinds),
    )


def _estimates(values: Array, kind: Any) -> list[float]:
    if values.size == 0 or not np.isfinite(values).all():
        return [np.nan] * len(ESTIMATES)
    values = unwrapped(values, kind)
    column = standardise(values)
    mean = column.position(column.values.mean())
    sd = column.length(column.values.std(ddof=1)) if values.size > 1 else np.nan
    if isinstance(kind, Periodic):
        mean = circular_mean(values, kind)
    if isinstance(kind, Integer):
        return [mean, sd, *np.quantile(values, PROBABILITIES, method="inverted_cdf")]
    # Halving keeps the gap between neighbours finite, whatever their size.
    return [mean, sd, *(2 * np.quantile(values / 2, PROBABILITIES))]
