"""Turning the options into the arguments of `sample` or `minimize`."""

import argparse
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import gibbskit as gk
from gibbskit._checks import one_of, whole
from gibbskit.cli import _builtin, _values
from gibbskit.cli._model import Importer
from gibbskit.targets.distribution import Distribution, is_distribution
from gibbskit.targets.examples.exact import ExactTarget
from gibbskit.targets.target import BoundFunction

_PASSED_ON = (
    *("chains", "draws", "warmup", "thin", "ess", "f_target", "max_evals", "max_time"),
    *("seed", "vectorized", "workers", "batch", "timeout", "checkpoint", "progress", "known"),
    "likelihood",
)


def read_call(
    arguments: argparse.Namespace, importer: Importer, methods: Mapping[str, Any], default: str
) -> tuple[Any, dict[str, Any]]:
    """Return the target and the keywords. Options that were left out keep the API's defaults."""
    text, name = arguments.target, arguments.method.lower().replace("_", "-")
    one_of("method", name, methods)
    if arguments.data_dir is not None and not _builtin.is_suite(text):
        raise ValueError("--data-dir is only for the CEC 2005 functions, such as cec2005-f9")
    space = {
        "x0": arguments.x0 and _start(arguments.x0),
        "bounds": arguments.bounds and _values.intervals(arguments.bounds),
        "names": arguments.names and _values.names(arguments.names),
        "scale": arguments.scale and _values.scales(arguments.scale),
    }
    dim = _dim(arguments.dim, space)
    if arguments.params and arguments.dim is not None:
        raise ValueError("--params says how many parameters there are, so leave --dim out")
    if is_built_in := arguments.program is None and _builtin.is_built_in(text):
        target = _builtin.build(text, dim, arguments.data_dir)
    elif arguments.program is not None:
        read = arguments.read and importer.find(arguments.read, "read")
        target = gk.Command(arguments.program, template=arguments.template, read=read)
    else:
        target = importer.find(text, default)
    if is_distribution(target):
        target = Distribution(target)
    if not callable(target) or isinstance(target, type):
        kind = "a class" if isinstance(target, type) else f"of type {type(target).__name__}"
        raise ValueError(f"{text} is {kind}, not a function, a Target or a distribution")
    if (own := _own_dim(target)) and dim not in (None, own):
        raise ValueError(f"{text} has {own} parameters, but the options give {dim}")
    method = methods[name](**_keywords("--set", arguments.settings or [], importer))
    keywords = _broadcast(space, own or dim or getattr(method, "_dim", lambda: 1)() or 1)
    if arguments.params and len(keywords.get("scale", ())) == 1:
        keywords["scale"] = keywords["scale"][0]
    if is_built_in and "x0" not in keywords and "bounds" not in keywords:
        keywords["x0"] = _builtin.default_start(text, target.dim)
    keywords["args"] = tuple(map(importer.value, arguments.args or []))
    return target, keywords | shared_keywords(arguments, importer) | {"method": method}


def shared_keywords(arguments: argparse.Namespace, importer: Importer) -> dict[str, Any]:
    """Return those that mean the same to every call. Import the model first, for `--reject`."""
    given = {key: getattr(arguments, key, None) for key in _PASSED_ON}
    for key in ("params", "constraints"):
        given[key] = getattr(arguments, key) and importer.find(getattr(arguments, key), key)
    for key in ("gradient", "jacobian"):
        if text := getattr(arguments, key, None):
            given[key] = text.lower() == "true" or importer.find(text, key)
    given["kwargs"] = arguments.kwargs and _keywords("--kwargs", arguments.kwargs, importer)
    given["reject"] = tuple(map(importer.exception, _values.names(arguments.reject or [])))
    return {key: value for key, value in given.items() if value is not None}


def is_density(target: Any) -> bool:
    """Tell whether `target` is certain to give a log density rather than a loss."""
    return isinstance(target, gk.Gibbs | Distribution | ExactTarget)


def _start(given: list[str]) -> Any:
    """Return rows of numbers, or a saved minimisation."""
    try:
        return np.array(_values.points(given))
    except ValueError:
        path = Path(given[0]).expanduser()
        if len(given) > 1 or not (os.path.exists(path) or re.fullmatch(r"\.[a-z]\w+", path.suffix)):
            raise
    if not path.is_file():
        raise ValueError(f"--x0: no such file: {given[0]}")
    saved = gk.load(path)
    if not isinstance(saved, gk.optimize.MinimizeResult):
        raise ValueError(f"--x0: {given[0]} holds a {type(saved).__name__}, not a minimisation")
    return saved


def _dim(stated: int | None, space: dict[str, Any]) -> int | None:
    """Return the number of parameters that the options agree on. One value may stand for all."""
    sizes = {} if stated is None else {"dim": whole("--dim", stated)}
    for name, given in space.items():
        if given is not None:
            size = len(given) if name != "x0" else np.shape(getattr(given, "x", given))[-1]
            if size != 1 or name == "names":
                sizes[name] = size
    if len(set(sizes.values())) > 1:
        counts = ", ".join(f"--{name} gives {size}" for name, size in sizes.items())
        raise ValueError(f"the options disagree on the number of parameters: {counts}")
    return next(iter(sizes.values()), None)


def _own_dim(target: Any) -> int | None:
    if not isinstance(target, BoundFunction):
        return None
    if target.dim is None and isinstance(target.names, list | tuple):
        return len(target.names)
    if target.dim is None and np.ndim(np.array(target.bounds, dtype=object)) == 2:
        return len(target.bounds)
    return target.dim


def _broadcast(space: dict[str, Any], dim: int) -> dict[str, Any]:
    keywords = {name: given for name, given in space.items() if given is not None}
    for name in ("bounds", "scale"):
        if len(keywords.get(name, ())) == 1:
            keywords[name] = keywords[name] * dim
    if isinstance(x0 := keywords.get("x0"), np.ndarray):
        keywords["x0"] = np.broadcast_to(x0, (len(x0), dim))
    return keywords


def _keywords(option: str, given: list[str], importer: Importer) -> dict[str, Any]:
    settings = {}
    for item in (part for text in given for part in re.split(r",\s*(?=[\w-]+=)", text)):
        name, equals, value = item.rstrip(",").partition("=")
        if not equals:
            raise ValueError(f"{option} takes NAME=VALUE, such as hit_rate=0.1, not {item!r}")
        settings[name.strip().replace("-", "_")] = importer.value(value.strip())
    return settings
