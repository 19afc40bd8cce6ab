"""How our numba kernels are compiled and where they are cached."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event

from gibbskit._types import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so reference counting is off: it would cost more than a step.
# No fastmath: it would drop the checks for NaN and infinity.
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@cache
def _cache_folder() -> str | None:
    """Return a writable folder named after the kernels' source, or None if there is none.

    numba does not notice an edit to a callee in another file, so an upgrade could otherwise
    run stale code. The folder is outside the install, which may be read-only.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"gibbskit._compile" in source or b"NamedTuple" in source:  # the latter: proposals
            digest.update(source)
    for root in (numba.config.CACHE_DIR, platformdirs.user_cache_dir()):
        if not root:
            continue
        folder = os.path.join(root, "gibbskit", digest.hexdigest()[:16])
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def kernel(function: Function) -> Function:
    """Compile `function` on first use and cache it on disk."""
    folder, users_folder = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder  # read once, when decorating
    try:
        compiled = numba.njit(cache=folder is not None, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    if (store := getattr(compiled, "_cache", None)) is not None:
        store.save_overload = partial(_if_possible, store.save_overload)
    return cast(Function, compiled)


def _if_possible(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):  # a full disk costs only a compilation in the next process
        save(*arguments)


def inlined(function: Function) -> Function:
    """Mark a piece of a kernel: it is compiled into its callers, and is plain Python outside."""
    decorate = numba.extending.register_jitable(forceinline=True, **OPTIONS)
    return cast(Function, decorate(function))


@inlined
def copy_into(target: Array, source: Array) -> None:
    """Copy a vector; slice assignment would need the allocator."""
    for i in range(target.size):
        target[i] = source[i]


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("gibbskit.") and not _CompileNotice.said and sys.stderr:
            _CompileNotice.said = True
            later = "later runs reuse them" if _cache_folder() else "no cache folder is writable"
            print(f"gibbskit: compiling kernels for a few seconds; {later}.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Explain the wait, once per process, if one of our kernels is not in the cache."""
    with event.install_listener("numba:compile", _CompileNotice()):
        yield
