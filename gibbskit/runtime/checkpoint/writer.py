"""Writing a checkpoint: only what is new, until more than half of the file is outdated."""

import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gibbskit import __version__
from gibbskit._findings import codes_in
from gibbskit.runtime import plain
from gibbskit.runtime.checkpoint import journal, snapshot
from gibbskit.runtime.checkpoint.journal import Frame
from gibbskit.runtime.checkpoint.saved import KNOWN, OWN, TYPES, Saved
from gibbskit.runtime.growing import Growing
from gibbskit.runtime.tally import Tally

# Outdated frames may take this much before they count. More saves rewriting, at a cost in space.
_SLACK_BYTES = 2**20
# A write this large is left to a thread, since the disk would hold a cheap function up.
_BACKGROUND_BYTES = 2**20
# Work on the file waits this many times as long as it took, so it takes 2.5% of a run at most.
PAUSE_OVER_COST = 40


class CheckpointWriter:
    """Knows how much of each table the file holds. `report` is told of a write that failed."""

    def __init__(self, path: Path, tally: Tally, report: Callable[[Exception], None]) -> None:
        self.path, self.tally, self.report = path, tally, report
        self.end = 0  # of the file; 0 until it exists in this format
        self._names: dict[Growing, int] = {}
        self._written: dict[Growing, int] = {}
        self._next_name = KNOWN + 1
        self._sync_due, self._has_failed = 0.0, False
        self._thread: threading.Thread | None = None
        self._error: OSError | None = None

    def follow(self, saved: Saved) -> None:
        """Go on with a file that has just been read."""
        self.end, self._next_name = saved.end, saved.next_name
        self._names = {table: name for name, table in saved.tables.items()}
        tables = [*self._names, saved.record.own, saved.record.known]
        self._written = {table: table.size for table in tables}

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def wait(self) -> None:
        """Let a write in the background end."""
        if self._thread is not None:
            self._thread.join()
            self._thread = None
        if (error := self._error) is not None:
            self._error = None
            self.report(error)

    def add_evaluations(self) -> None:
        """Append the record's new rows."""
        own = self.tally.record.own
        if own.size == self._written.get(own):
            return
        self.wait()
        now = time.perf_counter()
        if self.end and not (self._has_failed and now < self._sync_due):
            frames = self._rows(OWN, own, self._written)
            self._commit(frames, self._written | {own: own.size}, False, now >= self._sync_due)
            self.wait()

    def save(
        self,
        call: dict[str, Any],
        lasting: dict[str, Any],
        cache: tuple[Any, Mapping[str, Any]] | None,
        may_linger: bool = False,
    ) -> None:
        """Write the lasting part, and any new `cache`: a state with its externals."""
        self.wait()
        record = self.tally.record
        names = {record.own: OWN, record.known: KNOWN}

        def name_of(table: Growing) -> int:
            if table not in self._names:
                self._names[table], self._next_name = self._next_name, self._next_name + 1
            return names.setdefault(table, self._names[table])

        state = [_result_frame(lasting, name_of)]
        if cache is not None:
            # First, so that a result never comes with an older cache than its own.
            state.insert(0, self._cache_frame(*cache, name_of))
            self._names = {table: name for table, name in names.items() if name > KNOWN}
        elif not self.end:
            return
        needed = sum(table.filled.nbytes for table in names) + sum(frame.size for frame in state)
        is_new = not self.end or (cache is not None and self.end > 2 * needed + _SLACK_BYTES)
        written = {} if is_new else self._written
        frames = [Frame.of({"kind": "call", "written_by": __version__, **call})] * is_new
        frames += [f for table, name in names.items() for f in self._rows(name, table, written)]
        written = ({} if cache else written) | {table: table.size for table in names}
        work = (frames + state, written, is_new, True)
        if may_linger and sum(frame.size for frame in work[0]) > _BACKGROUND_BYTES:
            self._thread = threading.Thread(target=self._commit, args=work)
            self._thread.start()
        else:
            self._commit(*work)
            self.wait()

    def _cache_frame(
        self, state: Any, externals: Mapping[str, Any], name_of: Callable[[Growing], int]
    ) -> Frame:
        writer = snapshot.Writer(externals, name_of)
        try:
            root = writer.encode(state)
        except TypeError as error:  # the lasting part is still worth having
            self.report(error)
            root, writer = None, snapshot.Writer({})
        about = {"kind": "cache", "types": writer.types, "root": root, "nodes": writer.nodes}
        buffers = [buffer.copy() for buffer in writer.buffers]
        return Frame.of(about | {"buffers": [buffer.size for buffer in buffers]}, buffers)

    def _rows(self, name: int, table: Growing, written: dict[Growing, int]) -> list[Frame]:
        start = written.get(table, 0)
        if table in written and start == table.size:
            return []
        part = table.part(start, table.size)
        about = {"kind": "rows", "table": name, "axis": table.axis, "start": start}
        if name <= KNOWN:
            about["extras"] = self.tally.layout.extras
        if name == OWN and (failures := self.tally.record.failures_from(start)):
            about["failures"] = failures
        pieces = [piece.astype("<f8", copy=False) for piece in (part if table.axis else [part])]
        return [Frame.of(about | {"shape": part.shape}, pieces)]

    def _commit(
        self, frames: list[Frame], written: dict[Growing, int], is_new: bool, sync: bool
    ) -> None:
        began = time.perf_counter()
        try:
            if is_new:
                self.end = 0  # were this cut short after the rename, the old end would be wrong
                self.end = journal.create(self.path, frames)
            else:
                self.end = journal.append(self.path, self.end, frames, sync)
            self._written, self._has_failed = written, False
        except OSError as error:
            self._error, self._has_failed = error, True
            if not self.path.exists():
                self.end = 0
        if sync:
            ended = time.perf_counter()
            self._sync_due = ended + PAUSE_OVER_COST * (ended - began)


def _result_frame(lasting: dict[str, Any], name_of: Callable[[Growing], int]) -> Frame:
    """Encode the lasting part, with copies of its arrays. Tables are only named."""
    arrays: list[np.ndarray] = []

    def other(value: Any, _: str) -> Any:
        if isinstance(value, Growing):
            return {"table": [name_of(value), value.size]}
        if isinstance(value, np.generic):
            return plain.encode(value.item(), other)
        arrays.append(np.array(value, TYPES[value.dtype.kind], order="C"))
        return {"array": len(arrays) - 1}

    about = {
        "kind": "result",
        **plain.encode(lasting, other)["dict"],
        "findings": codes_in(lasting),
    }
    return Frame.of(about | {"arrays": [[a.dtype.str, a.shape] for a in arrays]}, arrays)
