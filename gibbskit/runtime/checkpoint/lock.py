"""Keeping two runs off one checkpoint, where the file system can."""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from gibbskit._errors import GibbsWarning


def _has_locks(folder: Path) -> bool:
    """Try one. Without them filelock leaves a marker, which blocks a resume on another node."""
    if sys.platform == "win32":
        return True
    import fcntl

    with suppress(OSError), tempfile.TemporaryFile(dir=folder) as trial:
        try:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # nobody else holds this file, so any code means that there are no locks
            return False
    return True


@contextmanager
def locked(path: Path, patience: float) -> Iterator[None]:
    """Hold a lock beside `path`. The operating system drops it when a process dies."""
    lock = FileLock(f"{path}.lock")
    if not _has_locks(path.parent):
        warnings.warn(
            f"The file system cannot lock {lock.lock_file}, so the run goes on unlocked. Make sure "
            "that no other run uses this checkpoint.",
            GibbsWarning,
            stacklevel=1,
        )
        yield
        return
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        raise ValueError(
            f"the checkpoint {path} is held by another run, through {lock.lock_file}"
        ) from None
    try:
        yield
    finally:
        lock.release()
