"""Reading a checkpoint of any format, without its function and without disturbing its run."""

import errno
import json
import math
import zipfile
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gibbskit._findings import with_codes
from gibbskit.runtime import plain
from gibbskit.runtime.checkpoint import format1, journal
from gibbskit.runtime.checkpoint.call import Call
from gibbskit.runtime.checkpoint.snapshot import Reader, Unusable, check_types
from gibbskit.runtime.growing import Growing, padded
from gibbskit.runtime.record import Evaluations, Record
from gibbskit.runtime.returns import Layout

OWN, KNOWN = 0, 1  # the names of the record's two tables; the others count on from these
TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}  # of the arrays in the lasting part
_ZIP = b"PK"


def is_checkpoint(path: Path) -> bool:
    """Tell whether a file begins as a checkpoint does, and is no other program's zip file."""
    with path.open("rb") as file:
        if (head := file.read(len(journal.MAGIC))).startswith(_ZIP):
            with suppress(zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
                return bool({"header.json", "state.json"} & {*zipfile.ZipFile(file).namelist()})
        return head.startswith((_ZIP, journal.MAGIC))


class Saved(ABC):
    """What a checkpoint holds. The tables of format 2 stay on disk until they are asked for.

    `progress` has the `goal`, whether the run had `finished`, its `totals`, and `witnesses`.
    """

    call: Call
    progress: dict[str, Any]
    record: Record
    end = 0  # where format 2 goes on

    def __init__(self) -> None:
        self.extras: dict[str, Any] = {}
        self.failures: dict[int, str] = {}
        self.tables: dict[int, Growing] = {}  # those that were read for the cache, by name
        self.next_name = KNOWN + 1

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return the result so far, in plain values."""

    def cache(self, externals: Mapping[str, Any]) -> dict[str, Any] | None:
        """Return the method's working state, or None if this version cannot use it."""
        return None

    def evaluations(self, only_known: bool = False) -> Evaluations:
        """Return the record."""
        factor = self.call.entries["the factor on the function (alpha)"]
        return self.record.evaluations(factor, Layout(self.extras).extras, only_known)


class _Format1(Saved):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__()
        if (version := json.loads(zipfile.ZipFile(file).read("header.json"))["version"]) > 1:
            raise journal.NewerFormat(version)
        found = format1.read(file)
        self.call, self._summary, tallies = Call.read(found), found["summary"], found["tallies"]
        self.extras, self.record = self._summary["extras"], Record(found["points"].shape[1])
        self.record.add(found["points"], found["rows"])
        self.progress = {
            "goal": found["goal"],
            "finished": found["finished"],
            "totals": tallies | {"nfev": self._summary["nfev"]},
            "noise": [tallies["noise"], tallies["noise_notes"]],
            "witnesses": np.array([[*point, value] for point, value in found["witnesses"]]),
        }

    def summary(self) -> dict[str, Any]:
        return dict(self._summary)


class _Format2(Saved):
    def __init__(self, file: BinaryIO) -> None:
        super().__init__()
        self._file, self._latest = file, {}
        self._parts: dict[int, list[journal.Found]] = defaultdict(list)
        for found in journal.frames(file):
            about, self.end = found.about, found.end
            self._latest[about["kind"]] = found
            if about["kind"] == "rows":
                self._parts[about["table"]].append(found)
                self.failures.update({int(i): why for i, why in about.get("failures", {}).items()})
                self.extras = about.get("extras", self.extras)
        self.call = Call.read(self._latest["call"].about)
        self.progress = self._plain("progress")
        self.record = Record(len(self.call.entries["names"]))
        self.record.own, self.record.known = self._table(OWN), self._table(KNOWN)
        self.next_name = max(self._parts) + 1

    def _plain(self, part: str) -> dict[str, Any]:
        found = self._latest["result"]
        if any(dtype not in TYPES.values() for dtype, _ in found.about["arrays"]):
            raise ValueError("an array has an unknown type")
        arrays = [np.empty(shape, dtype) for dtype, shape in found.about["arrays"]]
        journal.read_into(self._file, found, arrays)
        decoded = plain.decode(
            found.about[part], lambda tag, at: arrays[at] if tag == "array" else self._table(*at)
        )
        return dict(with_codes(decoded, found.about.get("findings", [])))

    def _table(self, name: int, size: int | None = None, capacity: int = 0) -> Growing:
        """Gather a table's first `size` entries. A later frame overrides from its `start` on."""
        last = self._parts[name][-1].about
        axis, shape = last["axis"], list(last["shape"])
        stored = last["start"] + shape[axis]
        size = stored if size is None else size
        if not 0 <= size <= stored or axis not in (0, 1):
            raise ValueError("a table has the wrong length")
        shape[axis] = max(size, capacity)
        table, filled = Growing(np.empty(shape), axis, np.array([size])), 0
        for found in self._parts[name]:
            start = found.about["start"]
            if not 0 <= start <= filled or 8 * math.prod(found.about["shape"]) != found.size:
                raise ValueError("a table has a gap")
            part = np.empty(found.about["shape"], "<f8")
            journal.read_into(self._file, found, [part])
            filled = start + part.shape[axis]
            stop = max(start, min(filled, size))
            if part.ndim == 2:  # the record widens when extras first come
                part = padded(part, shape[1])
            table.part(start, stop)[...] = Growing(part, axis).part(0, stop - start)
        return table

    def summary(self) -> dict[str, Any]:
        summary = self._plain("summary")
        # Evaluations that were saved after the summary.
        later = self.record.own.filled[self.progress["recorded"] :]
        summary["nfev"] += len(later)
        return summary | {"later": later, "extras": summary["extras"] or self.extras}

    def cache(self, externals: Mapping[str, Any]) -> dict[str, Any] | None:
        def table(name: int, size: int, capacity: int) -> Growing:
            self.tables[name] = self._table(name, size, capacity)
            return self.tables[name]

        found = self._latest["cache"]
        about = found.about
        try:
            check_types(about["types"])
            buffers = [np.empty(size, dtype=np.uint8) for size in about["buffers"]]
            journal.read_into(self._file, found, buffers)
            return Reader(about["nodes"], buffers, externals, table).decode(about["root"])
        except Unusable:
            self.tables.clear()
            return None


def read(path: Path) -> tuple[dict[str, Any], Evaluations]:
    """Return the result so far in plain values, and the record."""
    with opening(path) as saved, blaming_damage(path):
        return saved.summary(), saved.evaluations()


@contextmanager
def opening(path: Path) -> Iterator[Saved]:
    """Yield the file's contents. Read them within `blaming_damage`."""
    with path.open("rb") as file:
        with blaming_damage(path):
            saved = (_Format1 if file.read(len(_ZIP)) == _ZIP else _Format2)(file)
        yield saved


@contextmanager
def blaming_damage(path: Path) -> Iterator[None]:
    """Word what goes wrong in reading a checkpoint. A failure of the disk is no damage."""
    try:
        yield
    except journal.NewerFormat as error:
        raise ValueError(
            f"{path} has checkpoint format {error}, which is newer than this gibbskit's "
            f"{journal.VERSION}; upgrade gibbskit"
        ) from None
    except Exception as error:  # a damaged file can fail in almost any way
        if isinstance(error, MemoryError) or _is_the_disk(error):
            raise
        raise ValueError(
            f"{path} is truncated or damaged, or is not a gibbskit checkpoint ({error}). "
            "It was left as it is; move it away to start afresh."
        ) from error


def _is_the_disk(error: Exception) -> bool:
    # A damaged zip file can also ask for a seek to before its start.
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
