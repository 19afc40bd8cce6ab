"""The one meaning of "right", and the outside reference answers.

Draws are accurate if every mean is within 0.2 sd, every sd within 25%, and the CDF within 0.1 at
five quantiles, as far as the reference gives those. If it has no moments, the CDF at 5% and 95%
must be within 0.04 instead. A run is right if it is accurate and says `converged`.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from harness import Skip

MEAN, SD, CDF, TAIL = 0.2, 0.25, 0.1, 0.04
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
OUTCOMES = "right", "false", "cautious", "flagged"  # the last two did not say `converged`


def reference(module: str, folder: str | None = None) -> Any:
    """Import a collection of the reference data."""
    if not (root := os.environ.get("GIBBSKIT_REFERENCE_DATA")):
        raise Skip("GIBBSKIT_REFERENCE_DATA is unset")
    sys.path.insert(0, str(Path(root, folder or module)))  # first, since names clash with ours
    return importlib.import_module(module)


def worst(mean: float, sd: float, cdf: float = 0.0) -> float:
    """Return the worst of these errors, as a share of what is allowed."""
    return float(np.nan_to_num(np.max([mean / MEAN, sd / SD, cdf / CDF]), nan=np.inf))


def error_by_quantiles(draws: np.ndarray, quantiles: np.ndarray) -> float:
    if not len(draws):
        return np.inf
    gaps = np.abs((draws[None] <= quantiles[:, None]).mean(axis=1) - LEVELS[:, None]).max(axis=1)
    return float(np.max(gaps / [TAIL, CDF, CDF, CDF, TAIL]))


def error(draws: np.ndarray, truth: np.ndarray, has_variance: bool = True) -> float:
    """Judge rows of draws by rows of exact ones. Below 1, they are accurate."""
    quantiles, sds = np.quantile(truth, LEVELS, axis=0), truth.std(axis=0)
    if not (has_variance and len(draws)):
        return error_by_quantiles(draws, quantiles)
    means = np.abs(draws.mean(axis=0) - truth.mean(axis=0)) / sds
    ours, theirs = ((own[None] <= quantiles[:, None]).mean(axis=1) for own in (draws, truth))
    return worst(means.max(), np.abs(draws.std(axis=0) / sds - 1).max(), abs(ours - theirs).max())


def outcome(is_converged: bool, error: float) -> str:
    return OUTCOMES[2 * (not is_converged) + (not error < 1)]
