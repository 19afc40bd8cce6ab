"""Holding Ctrl-C and SIGTERM back until the run is in a state that can be saved."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn

_USUAL: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Exit:
    """A handler that ends the process with this code, and that waits as the usual ones do."""

    def __init__(self, code: int) -> None:
        self.code = code

    def __call__(self, number: int, frame: Any) -> NoReturn:
        raise SystemExit(self.code)


@contextmanager
def handling(handler: Any, is_taken: Callable[[int, Any], bool]) -> Iterator[dict[int, Any]]:
    """Take over the signals for which ``is_taken(number, handler)``, and yield their handlers."""
    is_main = threading.current_thread() is threading.main_thread()  # only it runs handlers
    usual: dict[int, Any] = {n: signal.getsignal(n) for n in signal.valid_signals() if is_main}
    taken = {number: own for number, own in usual.items() if is_taken(number, own)}
    try:
        for number in taken:
            signal.signal(number, handler)
        yield taken
    finally:
        for number, own in taken.items():
            signal.signal(number, own)


def exiting_on(names: Iterable[str], code: int) -> AbstractContextManager[Any]:
    """Answer these signals, where the platform has them, by saving the run and exiting."""
    numbers = [getattr(signal, name, None) for name in names]
    return handling(Exit(code), lambda number, _: number in numbers)


def _may_wait(number: int, handler: Any) -> bool:
    return isinstance(handler, Exit) or (number, handler) in _USUAL.items()


class Interrupts:
    """Lets a signal through while `is_safe()`, at the next `deliver`, or when it comes twice."""

    def __init__(self, is_safe: Callable[[], bool]) -> None:
        self.is_safe = is_safe
        self.waiting: int | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold signals back, but leave in place a handler that the user installed."""
        with handling(self._handle, _may_wait) as self.taken:
            yield
        self.deliver()

    def _handle(self, number: int, frame: Any) -> None:
        # A scheduler may repeat SIGTERM, but only a person insists.
        insists = self.waiting == number == signal.SIGINT
        self.waiting = number
        if insists or self.is_safe():
            self.deliver()

    def deliver(self) -> None:
        """Raise for the signal that is waiting, if there is one."""
        number, self.waiting = self.waiting, None
        if number is not None:
            if isinstance(handler := self.taken[number], Exit):
                handler(number, None)
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
