"""The program that a local worker runs. It talks to its parent on standard input and output."""

import os
import pickle
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import IO, Any

from gibbskit.runtime.workers.compiling import compilation
from gibbskit.runtime.workers.task import Reply, load
from gibbskit.system.processes import kill_family

GREETING = b"gibbskit worker\n"
READY = "ready"


def write(pipe: IO[bytes], message: Any) -> None:
    """Send one message, which `pickle.load` reads."""
    pipe.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    pipe.flush()


def _end_with(parent: int) -> None:
    if sys.platform == "win32":
        import psutil

        with suppress(psutil.Error):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(0.25)
    kill_family(os.getpid())


def main() -> None:
    """Serve tasks until the parent closes the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Take the pipes private: the function reads nothing, and what it prints goes to stderr.
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sending = threading.Lock()

    def send(message: Any) -> None:
        with sending:
            write(outbox, message)

    with suppress(EOFError, BrokenPipeError):
        outbox.write(GREETING)
        outbox.flush()
        parent, sys.argv, payload = pickle.load(inbox)
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
        work = load(payload)
        del payload
        send(READY)
        while True:
            points = pickle.load(inbox)
            if isinstance(work, Reply):
                send(work)
                continue
            if work.timeout is not None:
                compilation.watch(send)
            send(work.run(points))
