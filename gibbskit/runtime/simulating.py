"""A simulator as a plain function of a point whose last entry is the simulation's seed.

The seed thus reaches workers, the record and checkpoints as a parameter does, and a simulation
can be repeated. Its row is a fingerprint by which to recognise the simulator, then its outputs.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbskit._keyword_call import KeywordCall, by_name
from gibbskit._types import Array
from gibbskit.runtime.returns import BadReturn, real_array

OUTPUTS, SEED = "outputs", "seed"
LARGEST_SEED = 2**31 - 1  # which any program takes


@dataclass(frozen=True, eq=False)
class Simulating:
    """Makes the `call` with a generator or, for a program, with the seed itself."""

    call: KeywordCall
    shape: tuple[int, ...]
    takes_seed: bool

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.read(self.call.function(*args, **self.keywords(x), **self.call.kwargs))

    def keywords(self, points: Array) -> dict[str, Any]:
        """Return the parameters and the source of randomness, for a point or for rows of them."""
        named, seeds = by_name(points, self.call.slots or {}), points[..., -1].astype(int).tolist()
        if self.takes_seed:
            return named | {SEED: seeds}
        make = np.random.default_rng
        return named | {"rng": make(seeds) if points.ndim == 1 else list(map(make, seeds))}

    def read(self, returned: Any) -> Any:
        """Turn outputs into a value and its extra, or into NaN for a failure."""
        if returned is None:
            return math.nan
        outputs = real_array(returned, "a vector of outputs").astype(float)
        is_whole = bool(np.isfinite(outputs).all())
        if np.squeeze(outputs).shape == tuple(size for size in self.shape if size > 1) or (
            outputs.shape == (math.prod(self.shape),)
        ):
            # Unequal weights, so that outputs in another order are told apart.
            fingerprint = np.arcsinh(outputs.ravel()) @ np.linspace(1, 2, outputs.size)
            return (float(fingerprint), {OUTPUTS: outputs.ravel()}) if is_whole else math.nan
        if outputs.size == 1 and not is_whole:
            return math.nan
        raise BadReturn(f"returned shape {outputs.shape}, but observed has shape {self.shape}")
