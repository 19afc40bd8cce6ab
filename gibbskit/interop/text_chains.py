"""Chains in text files, one to a file: CmdStan's CSV, and GetDist's and Cobaya's weighted rows."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gibbskit._types import Array
from gibbskit.interop import findings, nested
from gibbskit.interop.foreign import as_result, space_of
from gibbskit.interop.tempered import temperature_of
from gibbskit.notation.printed import read_number
from gibbskit.notation.text import binary_kind, decode
from gibbskit.rules.weights import Weights
from gibbskit.sampling import ImportanceResult, SampleResult

_CHAIN_NUMBER = r"[._]\d+"
_ENDINGS = ("^$", f"{_CHAIN_NUMBER}$", "_equal_weights$")  # that a file adds to its root
_MOST_STEPS = 2_000_000  # that a chain's weights are spelt out to


class Chain(NamedTuple):
    """One file's rows."""

    sampler: str
    names: list[str]
    values: Array
    log_prob: Array
    weights: Array
    diverged: int = 0
    is_nested: bool = False
    temperature: float = 1.0


def files_of(root: Path) -> list[Path]:
    """Return the chains that GetDist and Cobaya mean by this root."""
    pattern = re.compile(rf"{re.escape(root.name)}({_CHAIN_NUMBER})?\.txt")
    return sorted(path for path in root.parent.glob("*.txt") if pattern.fullmatch(path.name))


def read_chains(paths: list[Path], burn: float) -> SampleResult | ImportanceResult:
    """Read the files of one run, without the first share `burn` of each one's rows."""
    chains = [_read(path) for path in paths]
    first = chains[0]
    for path, chain in zip(paths, chains, strict=True):
        if chain.names != first.names:
            raise ValueError(f"{path} has other columns than {paths[0]}")
        if chain.is_nested and (burn or len(chains) > 1):
            raise ValueError(
                f"{path} holds a nested sampler's points, which are no chain: name it alone, and "
                "without --burn"
            )
    if first.is_nested:
        with np.errstate(divide="ignore"):
            log_weights = np.log(first.weights)
        space = space_of(first.names, first.values)
        return ImportanceResult(first.values, log_weights, first.log_prob, {}, 0, 0, space)
    steps = [_steps(chain.weights, int(burn * len(chain.weights))) for chain in chains]
    shortest, longest = min(map(len, steps)), max(map(len, steps))
    # Longer chains lose their beginnings.
    rows = [(chain, own[-shortest:]) for chain, own in zip(chains, steps, strict=True)]
    draws = np.array([chain.values[own] for chain, own in rows])
    log_prob = np.array([chain.log_prob[own] for chain, own in rows])
    diverged = sum(chain.diverged for chain in chains)
    result = as_result(SampleResult, first.sampler, first.names, draws, log_prob, diverged)
    if first.temperature != 1:
        result._notes.append(findings.TEMPERED(temperature=first.temperature))
    if shortest < longest:
        result._notes.append(findings.CHAINS_CUT(longest=longest, shortest=shortest))
    if first.sampler != "CmdStan" and not (burn or result.converged):
        result._notes.append(findings.NO_BURN_IN())
    return result


def _steps(weights: Array, first: int) -> np.ndarray:
    """Repeat each row by its weight, in order, so that the autocorrelation stays."""
    kept = weights[first:]
    if not kept.sum() > 0:
        raise ValueError("a chain has no rows with weight")
    if not (kept % 1).any() and kept.sum() <= _MOST_STEPS:
        return first + np.repeat(np.arange(kept.size), kept.astype(int))
    with np.errstate(divide="ignore"):
        return first + Weights(np.log(kept)).resample(kept.size, np.random.default_rng(0))


def _read(path: Path) -> Chain:
    nested.refuse_unweighted(path)
    if binary_kind(data := path.read_bytes()):
        raise ValueError(
            f"{path} is a workbook or an archive, not a sampler's draws. A table of data is for "
            "gibbskit fit or refine"
        )
    text = decode(data)
    lines = [(n, line.strip()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    rows = [(n, line) for n, line in lines if not line.startswith("#")]
    if len(rows) > 2 and not text.endswith(("\n", "\r")):  # it may still be being written
        rows.pop()
    if rows and "lp__" in rows[0][1]:
        return _stan(path, lines, rows)
    header = lines[0][1].lstrip("#").split() if lines else []
    rows = [row for row in rows if not row[1].startswith("weight")]  # UltraNest's header
    if not rows or not re.fullmatch(r"[-+.\d]\S*(\s+\S+){2,}", rows[0][1]):
        raise ValueError(
            f"{path} is not a NetCDF file, nor a chain of emcee, CmdStan, GetDist or Cobaya"
        )
    table = _numbers(path, rows, None, len(rows[0][1].split()))
    nested.refuse_unweighted(path, table)
    if not ((table[:, 0] >= 0) & (table[:, 0] < math.inf)).all():
        raise ValueError(f"{path}: the first column must hold weights, and none may be negative")
    return _weighted(path, header, table)


def _weighted(path: Path, header: list[str], table: Array) -> Chain:
    """Read rows of a weight, a multiple of the log density, and the parameters."""
    roots = [path.with_name(re.sub(end, "", path.stem)) for end in _ENDINGS]
    is_cobaya = header[:2] == ["weight", "minuslogpost"]
    names = header[2:] if is_cobaya else _names(path, roots, header)
    if len(names) != table.shape[1] - 2:
        raise ValueError(f"{path} has {table.shape[1] - 2} parameters, but {len(names)} names")
    columns = dict(zip(header, table.T, strict=True)) if is_cobaya else {}
    weights, log_prob = table[:, 0], -table[:, 1]
    is_nested = nested.is_nested(path, weights, columns.get("chi2", log_prob))
    if (temperature := 1.0 if is_nested else temperature_of(roots, columns)) != 1:
        gains = (temperature - 1) * log_prob
        weights, log_prob = weights * np.exp(gains - gains.max()), temperature * log_prob
    own = [k for k, name in enumerate(names) if not re.match(r"(chi2|minuslogprior)(__|$)", name)]
    sampler, names = "Cobaya" if is_cobaya else "GetDist", [names[k] for k in own]
    return Chain(sampler, names, table[:, 2:][:, own], log_prob, weights, 0, is_nested, temperature)


def _names(path: Path, roots: list[Path], header: list[str]) -> list[str]:
    for file in (Path(f"{root}.paramnames") for root in roots):
        if file.is_file():
            lines = decode(file.read_bytes()).splitlines()
            return [line.split()[0].rstrip("*") for line in lines if line.strip()]
    if header[:1] == ["weight"]:
        return header[2:]
    raise ValueError(
        f"{path} has no header, and there is no {roots[1].name}.paramnames to show that it is a "
        "GetDist chain, whose first two columns are weights and -log posterior"
    )


def _stan(path: Path, lines: list[tuple[int, str]], rows: list[tuple[int, str]]) -> Chain:
    comments = "\n".join(line for _, line in lines if line.startswith("#"))
    settings = dict(reversed(re.findall(r"^#\s*(\w+)\s*=\s*(\S+)", comments, re.MULTILINE)))
    if (method := settings.get("method", "sample")) != "sample":
        raise ValueError(f"{path} comes from CmdStan's {method}, which makes no chain")
    header = [name.strip('" ') for name in rows[0][1].split(",")]
    warmup = 0
    if settings.get("save_warmup") in ("1", "true") and settings.get("algorithm") != "fixed_param":
        steps = settings.get("num_warmup", settings.get("warmup", 1000))  # CmdStan's, RStan's
        warmup = math.ceil(int(steps) / int(settings.get("thin", 1)))
    for number in (n for n, line in lines if line.startswith("# Adaptation terminated")):
        warmup = sum(n < number for n, _ in rows[1:])
    if not (rows := rows[1 + warmup :]):
        raise ValueError(f"{path} has no draws after warm-up")
    columns = dict(zip(header, _numbers(path, rows, ",", len(header)).T, strict=True))
    if not (own := [name for name in header if not name.endswith("__")]):
        raise ValueError(f"{path} has no parameters")
    names = [re.sub(r"\.([\d.]+)$", lambda at: f"[{at[1].replace('.', ',')}]", n) for n in own]
    values, diverged = np.column_stack([columns[n] for n in own]), columns.get("divergent__", 0)
    weights = np.ones(len(rows))
    return Chain("CmdStan", names, values, columns["lp__"], weights, int(np.sum(diverged)))


def _numbers(path: Path, rows: list[tuple[int, str]], separator: str | None, width: int) -> Array:
    table = np.empty((len(rows), width))
    for row, (number, line) in zip(table, rows, strict=True):
        cells = line.split(separator)
        try:
            if len(cells) != width:
                raise ValueError(f"it has {len(cells)} fields, not {width}")
            try:
                row[:] = cells
            except ValueError:  # the slow way knows Fortran's exponents, and R's NA
                row[:] = [math.nan if cell == "NA" else read_number(cell) for cell in cells]
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    return table
