"""The file that HDF5 writes to. An exception inside one of its writes can crash the process."""

import io
from pathlib import Path
from typing import Any

from gibbskit.runtime.interrupts import handling


class DeferredErrorFile(io.FileIO):
    """A file that holds back failures to write, and signals such as Ctrl-C, until `check`.

    After a failure, writes are kept in memory, so that HDF5 reads what it wrote and closes cleanly.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []
        self._signals: list[int] = []
        self._holding = handling(lambda n, _: self._signals.append(n), lambda _, own: callable(own))

    def __enter__(self) -> "DeferredErrorFile":
        self._handlers = self._holding.__enter__()
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        try:
            self.close()
        finally:
            self._holding.__exit__(None, None, None)
        if kind is None:
            self.check()

    def check(self) -> None:
        """Raise what was held back. Call it between calls to HDF5."""
        while self._signals:
            number = self._signals.pop(0)
            self._handlers[number](number, None)
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while not self._error and done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self._error = error.with_traceback(None)
        if self._error:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self._unwritten:
            first, last = max(at, start), min(at + len(data), start + len(view))
            if first < last:
                view[first - start : last - start] = data[first - at : last - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
            return 0
