"""Starting a process so that neither it nor its children outlive their use."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil


def folder_prefix(pid: int) -> str:
    """Begin the name of a folder in which this process runs a program."""
    return f"gibbskit-{pid}-"


def kill_family(pid: int, is_alive: bool = True) -> None:
    """Kill the first process of a `Family` and all that it started, and remove their folders.

    A descendant may have left the group, as under coreutils' `timeout`, or have lost its parent.
    """
    members: list[psutil.Process] = []
    folders, prefix = set(), folder_prefix(pid)
    with suppress(psutil.Error):
        members = psutil.Process(pid).children(recursive=True) if is_alive else []
    for other in () if sys.platform == "win32" else psutil.pids():
        with suppress(OSError, psutil.Error):
            if other != pid and os.getsid(other) == pid:
                members.append(psutil.Process(other))
    for member in members:
        with suppress(psutil.Error):
            folder = Path(member.cwd())
            folders |= {f for f in (folder, *folder.parents) if f.name.startswith(prefix)}
    if pid != os.getpid():  # before it can see its program fail, and report that
        _kill_first(pid)
    for member in members:
        with suppress(psutil.Error):
            member.kill()
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    if pid == os.getpid():
        _kill_first(pid)


def _kill_first(pid: int) -> None:
    with suppress(ProcessLookupError, PermissionError, psutil.Error):
        if sys.platform == "win32":
            psutil.Process(pid).kill()
        else:
            os.killpg(pid, signal.SIGKILL)


class Family:
    """A `process` in a group of its own, out of Ctrl-C's reach. On Linux it dies with this one."""

    def __init__(self, arguments: list[str], **options: Any) -> None:
        self._lifeline = list(os.pipe()) if sys.platform == "linux" else []
        try:
            self.process = subprocess.Popen(
                arguments, pass_fds=self._lifeline[:1], start_new_session=True, **options
            )
        except BaseException:
            self._cut()
            raise
        if sys.platform == "linux":
            import fcntl

            # The kernel kills the group when this process ends and the pipe closes. A watch from
            # within could not run while compiled code holds the GIL.
            theirs = self._lifeline.pop(0)
            with suppress(OSError):
                fcntl.fcntl(theirs, fcntl.F_SETOWN, -self.process.pid)
                fcntl.fcntl(theirs, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(theirs, fcntl.F_SETFL, os.O_ASYNC)
            os.close(theirs)

    def _cut(self) -> None:
        while self._lifeline:
            os.close(self._lifeline.pop())

    def end(self) -> str:
        """Make sure that nothing is left, and say how the first process ended."""
        kill_family(self.process.pid, self.process.returncode is None)
        code = self.process.wait()
        self._cut()
        return f"exit code {code}" if code >= 0 else f"signal {-code}: {signal.strsignal(-code)}"
