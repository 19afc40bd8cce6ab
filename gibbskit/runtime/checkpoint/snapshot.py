"""The cache: a method's working state as JSON nodes and raw buffers, and back, without pickle.

Reading builds only plain values, arrays, generators and the types listed with `state_type`, and
calls none of their constructors. Shared objects stay shared and views stay views, with their
strides, since both decide what a run computes next.
"""

import copy
import hashlib
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from gibbskit._findings import Finding
from gibbskit._state import STATE_TYPES, type_name
from gibbskit.runtime.checkpoint.arrays import KINDS, plain_type, view
from gibbskit.runtime.growing import Growing

_PLAIN = (bool, int, float, str, type(None))


class Unusable(Exception):
    """The cache does not fit this version's classes."""


@cache
def fingerprint(kind: type) -> str:
    """Digest the source files of a class and its bases, which give its attributes their meaning."""
    digest = hashlib.sha256()
    for module in (base.__module__ for base in kind.__mro__):
        if module.startswith("gibbskit."):
            spec: Any = sys.modules[module].__spec__
            digest.update(spec.loader.get_data(spec.origin))
    return digest.hexdigest()[:16]


def check_types(types: Mapping[str, str]) -> None:
    """Raise `Unusable` unless each of these types is listed, and is as it was when it was saved."""
    for name, saved in types.items():
        if name not in STATE_TYPES or fingerprint(STATE_TYPES[name]) != saved:
            raise Unusable(name)


def check_users_objects(externals: Mapping[str, Any]) -> None:
    """Refuse, before any evaluation, a user's proposal whose state could not be saved."""
    proposal = externals.get("proposal")
    if proposal is not None:
        try:
            Writer({}).attributes(proposal)
        except TypeError as error:
            raise TypeError(
                f"{type(proposal).__name__} cannot be checkpointed: {error}. Keep its state in "
                "attributes that are numbers, strings, arrays, or lists and dicts of those."
            ) from None


class Writer:
    """Encodes values. `externals` are the caller's own objects, which are saved by name only.

    A `Growing` table is saved elsewhere, under the name that `name_of` gives it.
    """

    def __init__(
        self, externals: Mapping[str, Any], name_of: Callable[[Growing], int] | None = None
    ) -> None:
        self.externals, self.name_of = externals, name_of
        self.types: dict[str, str] = {}  # with their fingerprints
        self.nodes: list[Any] = []
        self.buffers: list[np.ndarray] = []
        self._places: dict[int, int] = {}
        self._buffer_places: dict[int, int] = {}
        self._alive: list[Any] = []  # an id is unique only while its object lives

    def encode(self, value: Any) -> Any:
        """Return a plain value as it is, and any other as a list that holds its node's index."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._places:
            self._places[id(value)] = len(self.nodes)
            self._alive.append(value)
            self.nodes.append(None)
            self.nodes[self._places[id(value)]] = self._node(value)
        return [self._places[id(value)]]

    def _node(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in KINDS and not value.dtype.names:
            return self._array(value)
        if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
            return ["scalar", value.dtype.str, value.item()]
        for name, external in self.externals.items():
            if value is external:
                return ["external", name]
        if kind in (list, tuple, set):
            return [kind.__name__, [self.encode(item) for item in value]]
        if kind is Finding:
            return ["finding", *value.__getnewargs__()]
        if kind is dict:
            return ["dict", [[self.encode(key), self.encode(item)] for key, item in value.items()]]
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            bits: Any = value.bit_generator
            return ["generator", bits.state, self.encode(bits.seed_seq.state)]
        if kind is Growing and self.name_of:
            sizes = value.size, value.capacity
            return ["table", self.name_of(value), *sizes, self.encode(value.count)]
        if STATE_TYPES.get(type_name(kind)) is kind:
            return self._instance(value)
        for name, external in self.externals.items():
            if kind is type(external) and hasattr(value, "__dict__"):
                return ["copy", name, self.attributes(value)]
        raise TypeError(f"a checkpoint cannot hold a {kind.__name__}")

    def _instance(self, value: Any) -> list[Any]:
        kind: type = type(value)
        self.types[type_name(kind)] = fingerprint(kind)
        state = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
        return ["object", type_name(kind), {name: self.encode(x) for name, x in state.items()}]

    def attributes(self, value: Any) -> dict[str, Any]:
        """Encode a copy of a user's proposal. Its functions and distributions hold no state."""
        return {
            name: self.encode(item)
            for name, item in vars(value).items()
            if not (callable(item) or isinstance(item, ModuleType) or hasattr(item, "logpdf"))
        }

    def _array(self, array: np.ndarray) -> list[Any]:
        root = array
        while isinstance(root.base, np.ndarray):
            root = root.base
        dense = root.transpose(np.argsort(root.strides, kind="stable")[::-1])
        if not array.size or not dense.flags.c_contiguous:
            array = root = dense = array.copy()
        if id(root) not in self._buffer_places:
            self._buffer_places[id(root)] = len(self.buffers)
            self._alive.append(root)
            self.buffers.append(dense.reshape(-1).view(np.uint8))
        offset = array.ctypes.data - root.ctypes.data
        place = self._buffer_places[id(root)]
        return ["array", place, offset, array.dtype.str, array.shape, array.strides]


class Reader:
    """Decodes what a `Writer` made. `table` reads a table by its name, size and capacity."""

    def __init__(
        self,
        nodes: list[Any],
        buffers: list[np.ndarray],
        externals: Mapping[str, Any],
        table: Callable[[int, int, int], Growing] | None = None,
    ) -> None:
        self.nodes, self.buffers, self.externals, self.table = nodes, buffers, externals, table
        self._made: dict[int, Any] = {}

    def decode(self, code: Any) -> Any:
        """Return the value that `Writer.encode` turned into `code`."""
        if not isinstance(code, list):
            return code
        if code[0] not in self._made:
            self._made[code[0]] = self._value(code[0], *self.nodes[code[0]])
        return self._made[code[0]]

    def _value(self, place: int, tag: str, *parts: Any) -> Any:
        match tag, parts:
            case "array", (buffer, offset, dtype, shape, strides):
                return view(self.buffers[buffer], offset, dtype, shape, strides)
            case "table", (name, size, capacity, count) if self.table:
                table = self.table(name, size, capacity)
                table.count = self.decode(count)
                if table.count.tolist() != [size]:
                    raise ValueError("a table's length disagrees with its count")
                return table
            case "finding", _:
                return Finding(*parts)
            case "scalar", (dtype, item):
                return plain_type(dtype).type(item)
            case "external" | "copy", (name, *_) if name not in self.externals:
                raise Unusable(name)
            case "external", (name,):
                return self.externals[name]
            case "list" | "tuple" | "set", (items,):
                return {"list": list, "tuple": tuple, "set": set}[tag](map(self.decode, items))
            case "dict", (pairs,):
                return {self.decode(key): self.decode(item) for key, item in pairs}
            case "generator", (state, seeds):
                bits = np.random.PCG64(np.random.SeedSequence(**self.decode(seeds)))
                bits.state = state
                return np.random.Generator(bits)
            case "copy", (name, state):
                made = copy.deepcopy(self.externals[name])
                vars(made).update({key: self.decode(item) for key, item in state.items()})
                return made
            case "object", (name, state):
                if name not in STATE_TYPES:
                    raise ValueError(f"{name} is not one of our classes")
                return self._instance(place, STATE_TYPES[name], state)
        raise ValueError(f"unknown kind of node {tag!r}")

    def _instance(self, place: int, kind: Any, state: dict[str, Any]) -> Any:
        if issubclass(kind, tuple):
            if tuple(state) != kind._fields:  # type: ignore[attr-defined]
                raise ValueError(f"a {kind.__name__} has the wrong fields")
            return tuple.__new__(kind, map(self.decode, state.values()))
        if any(inspect.isroutine(getattr(kind, name, None)) for name in state):
            raise ValueError(f"a {kind.__name__} has an attribute in place of a method")
        made = self._made[place] = object.__new__(kind)
        vars(made).update({name: self.decode(item) for name, item in state.items()})
        return made
