"""Calling the user's function from inside a kernel.

A kernel that took the function as an argument would be compiled again in every process, so
it takes an address. Calls follow numba's and CPython's own conventions rather than ctypes',
which lets exceptions and Ctrl-C travel out through the kernel.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted

from gibbskit._compile import copy_into, inlined, kernel
from gibbskit._keyword_call import KeywordCall
from gibbskit._types import Array, Counts

# How `Inline.address` is called: compiled f(x), compiled f(x, data), or a Python callable.
NATIVE, NATIVE_WITH_DATA, PYTHON = range(3)
# Entries of `Inline.tally`. BUSY is 1 during a call, so that an error can be blamed. KEPT counts
# the calls whose values the run holds: unlike NFEV, it leaves out one that broke off.
NFEV, KEPT, NANS, BUSY = range(4)
_VECTOR = types.float64[::1]


class InfiniteValue(Exception):
    """The function's value was infinitely good."""


class Inline(NamedTuple):
    """The function and its counters, as a kernel sees them."""

    mode: int
    address: int
    data: Array
    factor: float
    log_prior: float  # NaN if none is added; else the value also goes in a row's last column
    argument: Array  # the function may overwrite this
    point: Array  # the point of the latest call
    row: Array  # the result of the latest call
    tally: Counts
    nan_point: Array
    record: Array  # room for rows of (point, value, extras)
    recorded: Counts  # how many of them are taken

    @classmethod
    def unbound(cls, dim: int, factor: float, log_prior: float) -> "Inline":
        """Return fresh counters, with no function yet and no room to record in."""
        argument, point, nan_point = np.zeros((3, dim))
        tally, recorded = np.zeros(4, dtype=np.int64), np.zeros(1, dtype=np.int64)
        row, record = np.zeros(1), np.empty((0, 0))
        return cls(
            PYTHON,
            0,
            np.empty(0),
            float(factor),
            float(log_prior),
            argument,
            point,
            row,
            tally,
            nan_point,
            record,
            recorded,
        )


@intrinsic
def _call_native(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, argument_types = context.call_conv, tuple(arguments)
        function_type = convention.get_function_type(types.float64, argument_types)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        status, result = convention.call_function(
            builder,
            function,
            types.float64,
            argument_types,
            cgutils.unpack_tuple(builder, values[1]),
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.float64(address, arguments), generate


@intrinsic
def _call_python(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        api = context.get_python_api(builder)
        result = api.call_function_objargs(builder.inttoptr(values[0], api.pyobj), ())
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        api.decref(result)

    return types.void(address), generate


@intrinsic
def _check_signals(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        check = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(ir.IntType(32), []), "PyErr_CheckSignals"
        )
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.call(check, []))):
            context.call_conv.return_exc(builder)

    return types.void(), generate


@inlined
def _screen(function: Inline, returned: float, point: Array) -> float:
    """Turn a returned number into a method's value: higher is better, and NaN is −inf."""
    value = function.factor * returned
    if value < math.inf:
        return value
    if value == math.inf:
        copy_into(function.point, point)
        raise InfiniteValue
    if function.tally[NANS] == 0:
        copy_into(function.nan_point, point)
    function.tally[NANS] += 1
    return -math.inf


@inlined
def _call(function: Inline, point: Array, row: Array) -> float:
    """Return the function's own value at `point`, and leave any extras in `row`."""
    function.tally[BUSY] = 1
    _check_signals()
    for i in range(point.size):
        function.argument[i] = function.point[i] = point[i]
    function.tally[NFEV] += 1
    if function.mode == NATIVE:
        returned = _call_native(function.address, (function.argument,))
    elif function.mode == NATIVE_WITH_DATA:
        returned = _call_native(function.address, (function.argument, function.data))
    else:
        _call_python(function.address)
        copy_into(row[: function.row.size], function.row)
        returned = row[0]
    function.row[0] = returned
    function.tally[KEPT] += 1
    function.tally[BUSY] = 0
    return float(returned)


@inlined
def evaluate(function: Inline, point: Array, row: Array) -> None:
    """Evaluate one point into `row`, and record it if there is room."""
    returned = _call(function, point, row)
    value, at = _screen(function, returned, point), function.recorded[0]
    if at < len(function.record):
        row[0] = returned
        copy_into(function.record[at, : point.size], point)
        copy_into(function.record[at, point.size :], row)
        function.recorded[0] += 1
    if not math.isnan(function.log_prior):
        row[row.size - 1] = value
        value += function.log_prior
    row[0] = value


@kernel
def call_all(function: Inline, points: Array, rows: Array, done: np.ndarray) -> None:
    """Evaluate each point that is not `done`, without screening its value."""
    for i in range(len(points)):
        if not done[i]:
            rows[i, 0] = _call(function, points[i], rows[i])
            done[i] = True


@kernel
def screen_all(function: Inline, points: Array, rows: Array) -> None:
    """Screen, in place, values that were computed outside a kernel."""
    for i in range(len(points)):
        rows[i, 0] = _screen(function, rows[i, 0], points[i])


class Native(NamedTuple):
    """The entry point of a compiled function. `owner` keeps the machine code alive."""

    mode: int
    address: int
    data: Array
    owner: Any


def find_native(function: Callable[..., Any], args: tuple[Any, ...]) -> Native | None:
    """Return the entry point of a numba function, or None if it must be called from Python."""
    if isinstance(function, KeywordCall) and is_jitted(function.function):
        if not function.can_be_spelt_out:
            return None
        return _adapted(function.spelt_out(args), function.function)
    if not is_jitted(function):
        return None
    if not args:
        native = _entry(function, NATIVE, np.empty(0))
    elif len(args) == 1 and _is_plain_vector(args[0]):
        native = _entry(function, NATIVE_WITH_DATA, args[0])
    else:
        native = None
    return native or _adapted(lambda x: float(function(x, *args)), function)


def _adapted(call: Callable[[Array], float], function: Any) -> Native | None:
    call.__module__ = getattr(function, "__module__", "")  # the wait to compile it is the user's
    return _entry(numba.njit(call), NATIVE, np.empty(0))


def _is_plain_vector(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == float and numba.typeof(value) == _VECTOR


def _entry(dispatcher: Any, mode: int, data: Array) -> Native | None:
    signature = (_VECTOR,) * (2 if mode == NATIVE_WITH_DATA else 1)
    if len(inspect.signature(dispatcher.py_func).parameters) != len(signature):
        return None
    try:
        if signature not in dispatcher.overloads:
            dispatcher.compile(signature)
    except Exception:  # the call from Python will meet any real fault and report it
        return None
    compiled = dispatcher.overloads[signature]
    if compiled.objectmode or compiled.signature.return_type != types.float64:
        return None
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return Native(mode, address, data, dispatcher) if address else None
