"""Holding Ctrl-C and SIGTERM back until the run is in a state that can be saved."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, Self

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
def exiting_on(names: Iterable[str], code: int) -> Iterator[None]:
    """Answer these signals, where the platform has them, by saving the run and exiting."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if is_main and hasattr(signal, name)]
    before = {number: signal.signal(number, Exit(code)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Interrupts:
    """Lets a signal through while `is_safe()`, at the next `deliver`, or when it comes twice.

    A handler that the user installed is left in place.
    """

    def __init__(self, is_safe: Callable[[], bool]) -> None:
        self.is_safe = is_safe
        self.waiting: int | None = None
        self.taken: dict[int, Any] = {}  # with their handlers

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
            self.taken = {
                number: handler
                for number, handler in handlers.items()
                if isinstance(handler, Exit) or (number, handler) in _USUAL.items()
            }
        for number in self.taken:
            signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: Any, *exception: Any) -> None:
        for number, handler in self.taken.items():
            signal.signal(number, handler)
        if kind is None:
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
