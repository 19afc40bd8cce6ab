"""emcee's HDF5 backend.

Walkers move by each other's positions, so R-hat between them means nothing. They are judged as
emcee's manual advises: by the length of the run in autocorrelation times.
"""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gibbskit._types import Array
from gibbskit.diagnostics.mixing import FAST, Judge
from gibbskit.diagnostics.table import ESTIMATES
from gibbskit.interop import findings
from gibbskit.interop.foreign import as_result
from gibbskit.sampling import SampleResult

if TYPE_CHECKING:
    from pandas import DataFrame

_WINDOW, _LEAST_TIMES, _BURN_TIMES = 5, 50, 2  # in autocorrelation times; all are emcee's own
_STUCK = 0.1  # of the median walker's moves


def autocorrelation_times(walkers: Array) -> Array:
    """Sum the walkers' mean autocorrelation over Sokal's window."""
    times = 2 * np.cumsum(FAST.autocorrelation(walkers), axis=0) - 1
    is_enough = np.arange(len(times))[:, None] >= _WINDOW * times
    is_enough[-1] = True
    return np.asarray(times[is_enough.argmax(axis=0), np.arange(times.shape[1])])


class Walkers(SampleResult):
    """A result whose chains are the walkers of one ensemble."""

    @cached_property
    def _times(self) -> Array:
        return autocorrelation_times(self.draws[..., self._space.varying])

    @cached_property
    def _faults(self) -> list[str]:
        steps, longest = self.draws.shape[1], np.maximum(self._times.max(), 1)
        moves = np.diff(self.draws, axis=1).any(axis=2).sum(axis=1)
        if (stuck := np.count_nonzero(moves <= _STUCK * np.median(moves))) or math.isnan(longest):
            return [findings.STUCK_WALKERS(stuck=stuck, count=moves.size)]
        if not steps >= (needed := _LEAST_TIMES * longest):
            times = steps / longest
            return [findings.SHORT_ENSEMBLE(times=times, least=_LEAST_TIMES, steps=needed)]
        means = self.draws.mean(axis=1)[:, self._space.varying]
        within = self.draws.var(axis=1).mean(axis=0)[self._space.varying]
        if (means.var(axis=0) > within / 2).any():  # the times are blind to this
            return [findings.SPLIT_ENSEMBLE()]
        return []

    def _summary(self, by: Judge = FAST) -> "DataFrame":
        """Return the usual table, with the autocorrelation time in place of R-hat."""
        table = super()._summary(by)[ESTIMATES]
        ess = self.log_prob.size / self._times
        return table.assign(mcse_mean=table["sd"] / np.sqrt(ess), ess=ess, tau=self._times)


def read_backend(path: Path, burn: float | None) -> Walkers | None:
    """Return the run in this file if it is a backend, by default less two of its times."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            runs = [name for name, run in file.items() if {"nwalkers", "iteration"} <= {*run.attrs}]
            if not runs:
                return None
            if len(runs) > 1 and "mcmc" not in runs:
                raise ValueError(f"{path} holds several runs of emcee: {', '.join(runs)}")
            run = file["mcmc" if "mcmc" in runs else runs[0]]
            steps = int(run.attrs["iteration"])  # the arrays have room for steps to come
            draws, log_prob = (run[name][:steps].swapaxes(0, 1) for name in ("chain", "log_prob"))
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}") from None
    if steps < 8:
        raise ValueError(f"{path} holds only {steps} steps, too few to judge")
    longest = np.nan_to_num(autocorrelation_times(draws)).max()
    first = int(min(_BURN_TIMES * longest, steps / 2) if burn is None else burn * steps)
    draws, names = draws[:, first:].astype(float), [f"x{k}" for k in range(draws.shape[2])]
    result = as_result(Walkers, "emcee", names, draws, log_prob[:, first:])
    result._notes.append(findings.BURNT_IN(first=first, steps=steps))
    return result
