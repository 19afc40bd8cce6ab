"""Haario's quality table for the Metropolis family."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import gibbskit as gk
from gibbskit._checks import one_of, whole
from gibbskit.studies._haario_protocol import (
    DEFAULT_METHODS,
    MGAA_HIT_RATE,
    MGAA_WARMUP,
    PROBLEMS,
    SAMPLERS,
    Run,
    repeat_runs,
)
from gibbskit.studies._haario_published import MEASURES, PUBLISHED_DIM, published
from gibbskit.studies._parallel import Progress
from gibbskit.studies._study import grouped
from gibbskit.studies._table import Table, figure

_HEADERS = ("", "mean |E|", "std |E|", "err 68.3", "std 68.3", "err 99", "std 99", "accept")


class HaarioTable(Table):
    """Haario's measures, one row for each target and method.

    A row has ``target``, ``b``, ``method``, ``dim``, ``steps``, ``runs`` and ``seed``; the
    measures ``mean_error``, ``std_error``, ``err_68``, ``std_68``, ``err_99`` and ``std_99``, each
    with its standard error under the suffix ``_se``; ``acceptance_rate``; and the paper's figures
    under the prefix ``published_``.
    """

    def row(self, target: str, method: str) -> dict[str, Any]:
        """Return the row for a target ("pi1", "pi2" or "pi3") and a method."""
        for row in self.rows:
            if (row["target"], row["method"]) == (target, method):
                return row
        raise KeyError(f"the table has no row for target {target!r} and method {method!r}")

    def _layout(self) -> tuple[Sequence[str], list[list[str]]]:
        lines: list[list[str]] = []
        for (target, b), rows in grouped(self.rows, "target", "b").items():
            lines += [[""], [f"{target} (b = {b:g})"]]
            for row in rows:
                ours = [figure(row[name], row[f"{name}_se"]) for name in MEASURES]
                lines.append([row["method"], *ours, figure(row["acceptance_rate"])])
                theirs = [row[f"published_{name}"] for name in (*MEASURES, "acceptance_rate")]
                if any(value is not None for value in theirs):
                    lines.append(["- published", *map(figure, theirs)])
        return _HEADERS, lines[1:]


def haario(
    methods: str | Iterable[str] | None = None,
    *,
    runs: int = 100,
    dim: int = PUBLISHED_DIM,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = "auto",
) -> HaarioTable:
    """Recompute Table II of Müller and Sbalzarini (2010): samplers on three twisted Gaussians.

    Parameters
    ----------
    methods : str or list of str, optional
        Any of "single-component", "metropolis", "ap", "am", "mgaa", "auto" and "exact" (independent
        draws from the target, the floor for every measure). By default, all but "am".
    runs : int
        Independent runs for each target and method; at least 2.
    dim : int
        Dimension of the targets; at least 2. The published figures are shown only at 8.
    seed : int
        A row depends on the seed, but not on `workers` or on the other `methods`.
    workers : int, optional
        Number of processes. By default all cores, or none but this process for a small job.
    progress : bool or "auto"
        Whether to show a progress bar; "auto" shows one on a terminal.

    Returns
    -------
    HaarioTable
        Print it, or use ``rows``, ``row(target, method)``, ``to_csv()`` and ``to_json()``.
    """
    names = _method_names(DEFAULT_METHODS if methods is None else methods)
    settings = {
        "dim": whole("dim", dim, 2),
        "runs": whole("runs", runs, 2),
        "seed": whole("seed", seed, 0),
    }
    cells = repeat_runs(
        _score, PROBLEMS, names, **settings, workers=workers, progress=progress, label="haario"
    )
    rows = [
        {"target": problem.name, "b": problem.b, "method": method, "steps": problem.steps}
        | settings
        | _summarise(scores)
        | {f"published_{key}": value for key, value in published(problem.name, method, dim).items()}
        for (problem, method), scores in cells.items()
    ]
    title = f"Haario's measures on twisted Gaussians: {dim} dimensions, {runs} runs, seed {seed}"
    return HaarioTable(title, rows, {"methods": names, **settings}, _note(dim))


def _method_names(methods: str | Iterable[str]) -> list[str]:
    """Return the chosen names in order and without repeats, split at commas and spaces."""
    several = isinstance(methods, Iterable) and not isinstance(methods, str)
    entries: list[Any] = list(methods) if several else [methods]
    if not all(isinstance(entry, str) for entry in entries):
        raise TypeError(f"methods must be a name or a list of names, not {methods!r}")
    names = list(dict.fromkeys(" ".join(entries).replace(",", " ").split()))
    if not names:
        raise ValueError(f"methods is empty: choose from {', '.join(SAMPLERS)}")
    for name in names:
        one_of("method", name, SAMPLERS)
    return names


def _score(run: Run) -> tuple[Any, float]:
    chain = run.sample()
    return gk.diagnostics.haario_run(chain.draws, run.target), chain.acceptance_rate


def _summarise(scores: list[tuple[Any, float]]) -> dict[str, float]:
    triples, acceptance_rates = zip(*scores, strict=True)
    measures = gk.diagnostics.HaarioMeasures.from_runs(triples)
    figures = {key: getattr(measures, key) for name in MEASURES for key in (name, f"{name}_se")}
    return figures | {"acceptance_rate": float(np.mean(acceptance_rates))}


def _note(dim: int) -> str:
    steps = " / ".join(f"{problem.steps:,}" for problem in PROBLEMS)
    source = (
        "published: Table II of Mueller and Sbalzarini (2010), who take all but mgaa from Haario, "
        "Saksman and Tamminen (1999)."
        if dim == PUBLISHED_DIM
        else f"Published figures exist only for {PUBLISHED_DIM} dimensions."
    )
    return (
        "|E|: distance of a run's mean from the true mean. err, std: bias and spread over runs, in "
        "percentage points, of the share of draws inside the 68.3% region and outside the 99% "
        "region. ±: one standard error.\n"
        f"Runs start uniformly in [-1, 1]^{dim}, take {steps} steps and drop the first half (mgaa: "
        f"the first {MGAA_WARMUP:,}, hit rate {MGAA_HIT_RATE}). ap, am and mgaa never stop "
        "adapting. auto: as many evaluations, its own warm-up included. "
        "exact: independent draws, half as many as steps.\n" + source
    )
