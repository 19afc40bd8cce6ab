"""Limits on the threads of linear algebra, in this process and in new ones."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

# The environment variables that limit the threads of a new process.
THREAD_LIMITS = [
    *(
        f"{library}_NUM_THREADS"
        for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")
    ),
    "VECLIB_MAXIMUM_THREADS",
]


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class quiet_algebra:
    """Use one BLAS thread and no floating-point warnings; the user's function keeps its own.

    Threads slow small matrices down, and would make rounding depend on the number of cores.
    Overflow far out in a proposal's tails is expected, and is handled where it matters.
    """

    def __enter__(self) -> None:
        self.busy = [(blas, n) for blas in _libraries() if (n := blas.get_num_threads()) != 1]
        for blas, _ in self.busy:
            blas.set_num_threads(1)
        self.errors = np.errstate(all="ignore")
        self.errors.__enter__()

    def __exit__(self, *exception: Any) -> None:
        self.errors.__exit__(*exception)
        for blas, threads in self.busy:
            blas.set_num_threads(threads)
