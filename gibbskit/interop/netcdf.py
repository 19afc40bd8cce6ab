"""ArviZ's NetCDF files."""

import math
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit.interop.foreign import as_result
from gibbskit.runtime.checksum import opening
from gibbskit.sampling import SampleResult


def read_posterior(path: Path) -> SampleResult:
    """Read the posterior in any sampler's ArviZ file, with one parameter per array element."""
    with opening(path) as (root, _):
        try:
            if "weighted_draws" in root.groups:
                raise ValueError(f"{path} holds resampled importance draws, which are no chains")
            posterior, stats = _per_draw(root, "posterior"), _per_draw(root, "sample_stats")
            if not posterior:
                raise ValueError(
                    f"{path} has no 'posterior' group with numbers along 'chain' and 'draw'"
                )
            library = root["posterior"].attrs.get("inference_library", "unknown sampler")
        except (OSError, KeyError, RuntimeError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    names = [name for variable in posterior.values() for name in variable[0]]
    draws = np.concatenate([variable[1] for variable in posterior.values()], axis=2, dtype=float)
    shape = draws.shape[:2]
    stat = {name: part[..., 0] for name, (_, part) in stats.items() if part.shape == (*shape, 1)}
    is_whole = [values.dtype.kind != "f" for own, values in posterior.values() for _ in own]
    log_prob = np.array(stat.get("lp", np.full(shape, math.nan)), float)
    diverged = int(np.count_nonzero(stat.get("diverging", 0)))
    return as_result(SampleResult, str(library), names, draws, log_prob, diverged, is_whole)


def _per_draw(root: Any, group: str) -> dict[str, tuple[list[str], np.ndarray]]:
    """Return each numeric variable's element names and its values, as (chain, draw, element)."""
    from xarray import open_dataset
    from xarray.backends import H5NetCDFStore

    if group not in root.groups:
        return {}
    store = H5NetCDFStore(root, group=group, mode="r")
    data, found = open_dataset(store, decode_times=False, decode_timedelta=False), {}
    for name, variable in data.data_vars.items():
        if variable.dtype.kind in "biuf" and {"chain", "draw"} <= set(variable.dims):
            variable = variable.transpose("chain", "draw", ...)
            labels = [[str(label) for label in data[axis].values] for axis in variable.dims[2:]]
            names = [f"{name}[{', '.join(at)}]" if at else str(name) for at in product(*labels)]
            if names:
                found[str(name)] = names, variable.values.reshape(*variable.shape[:2], len(names))
    return found
