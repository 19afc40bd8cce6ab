"""Progress bars: shown in terminals and notebooks, silent in pipes."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, Self

from gibbskit.runtime.budget import UNLIMITED


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class Progress:
    """A bar that counts evaluations and shows the method's status."""

    def __init__(self, progress: bool | str, total: int, unit: str = " evals") -> None:
        if progress not in ("auto", True, False):
            raise ValueError(f"progress must be 'auto', True or False, not {progress!r}")
        self._bar = None
        watched = _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        if watched if progress == "auto" else progress:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, a text bar does as well
                from tqdm.auto import tqdm
            self._bar = tqdm(total=total if total < UNLIMITED else None, unit=unit, unit_scale=True)

    def show(self, nfev: int, status: Callable[[], str]) -> None:
        """Move the bar; tqdm limits how often it is drawn."""
        if self._bar is not None:
            self._bar.set_description_str(status(), refresh=False)
            self._bar.update(nfev - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *exception: Any) -> None:
        """Leave the bar full if the run ended by itself."""
        if self._bar is not None:
            if kind is None:
                self._bar.total = self._bar.n
            self._bar.close()
