"""One data set's likelihood, as parts that follow one another.

Its vector is scaled (by the model's size, the side, and the errors in x), then divided by the noise
level, then freed of correlation. What is left has the `base` density or, at a limit, its tail.
"""

import math

import numpy as np

from gibbskit._types import Array
from gibbskit.fitting.data import Data, ShapeMismatch
from gibbskit.fitting.likelihoods import Poisson, likelihood_of
from gibbskit.fitting.memory import Memory
from gibbskit.fitting.x_errors import LAYERS, Nodes

Number = Array | float  # or a column, for rows of vectors
# A rough fit's weights for a limit and for a node. Neither is 0, so that they can be undone.
_OF_A_LIMIT, _OF_A_NODE = 2.0**-4, 2.0**-20


class Composed:
    """The model's `size` outputs are its values at the `count` points, and then at any nodes."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.base = likelihood_of(data.likelihood, data, False)
        self.count = data.y.size
        self.nodes = None if data.x_sds is None else Nodes(data.x.ravel()[data.used], data.x_sds)
        self.memory = Memory(data) if data.is_correlated else None
        self.layers = LAYERS if self.nodes else 1
        self.size = self.layers * self.count
        self.is_measured = np.ones(self.count, bool) if data.limits is None else data.limits == 0
        self.weights = np.full(self.size, _OF_A_NODE)
        self.weights[: self.count] = np.where(self.is_measured, 1, _OF_A_LIMIT)

    def layered(self, flat: Array) -> Array:
        """Give any nodes an axis of their own."""
        return flat.reshape(*flat.shape[:-1], LAYERS, -1) if self.nodes else flat

    def is_cut_short(self, output: Array) -> bool:
        """Tell whether values are missing, as when a solver gives up."""
        if self.nodes is None:
            return output.shape != self.data.shape and self.data.is_cut_short(output)
        is_as_given = output.shape == self.data.shape  # the model then ignores its x
        return output.ndim == 1 and output.size < self.nodes.grid.size and not is_as_given

    def select(self, output: Array) -> Array:
        """Return the outputs, from what the model returned."""
        if self.nodes is None:
            return self.data.select(output)
        if output.size not in (1, size := self.nodes.grid.size):
            raise ShapeMismatch(
                f"with x_sigma the model is called at {size:,} places in x, but it returned shape "
                f"{output.shape}: it must return a value for each x that it is given"
            )
        return np.broadcast_to(output.ravel(), size)[self.nodes.index]

    def vector_slopes(self, outputs: Array, jac: Array) -> Array:
        """Return the vector's Jacobian, from that of what the model returned."""
        rows = self.nodes.index if self.nodes else self.data.used
        jac = jac[rows] if len(jac) > 1 else np.tile(jac, (self.size, 1))
        pairs = zip(np.split(outputs, self.layers), np.split(jac, self.layers), strict=True)
        return np.vstack([self.base.vector_slopes(*pair) for pair in pairs])

    def scaled(self, vectors: Array, level: Number) -> tuple[Array, Array]:
        """Return each point's offset in its sd, and the log of that over the vector's unit."""
        offsets, sides = vectors[..., : self.count], self.data.sides
        sds = stretches = self.base.stretches(offsets)
        if sides is not None:
            sds = sds * np.where(offsets > 0, sides[1], sides[0])
        if self.nodes:
            scores = self.nodes.distances(self.layered(vectors) / sds[..., None, :])
        else:
            scores = offsets / sds
        return scores / level, np.log(stretches * level)

    def independent(
        self, vectors: Array, level: Number, correlation: Number
    ) -> tuple[Array, Array]:
        """Return the same, given the earlier points."""
        scores, log_sds = self.scaled(vectors, level)
        if self.memory is None:
            return scores, log_sds
        scores, narrowing = self.memory.given_the_earlier(scores, correlation)
        return scores, log_sds + narrowing

    def terms(self, vectors: Array, level: Number, correlation: Number) -> Array:
        """Return each point's log density, given the others."""
        scores, log_sds = self.scaled(vectors, level)
        if self.memory:
            scores, narrowing = self.memory.given_the_others(scores, correlation)
            log_sds = log_sds + narrowing
        terms = self.base.terms(scores, 1.0) - log_sds
        if self.data.limits is None:
            return terms
        return np.where(self.is_measured, terms, self.base.log_tails(scores, self.data.limits))

    def log_likelihood(self, vectors: Array, level: Number, correlation: Number) -> Array:
        """Return the log density of the data."""
        if self.data.limits is not None:
            return np.asarray(self.terms(vectors, level, correlation).sum(axis=-1))
        scores, log_sds = self.independent(vectors, level, correlation)
        return np.asarray(self.base.log_likelihood(scores, 1.0) - log_sds.sum(axis=-1))

    def deviances(self, vector: Array, level: Number, correlation: Number) -> Array:
        """Return numbers whose squares add up to −2 log likelihood, but for the sds' logs."""
        scores, limits = self.independent(vector, level, correlation)[0], self.data.limits
        found = self.base.residuals(scores)
        if limits is None:
            return found
        tails = limits * np.sqrt(-2 * self.base.log_tails(scores, limits))
        return np.where(self.is_measured, found, tails)

    def log_stretch(self, vector: Array) -> float:
        """Return the part of the sds' logs that depends on the model."""
        return float(np.log(self.base.stretches(vector[: self.count]))[self.is_measured].sum())

    def guess_level(self) -> float:
        """Judge the noise from the steps between neighbours, with no model."""
        y, x = self.data.y, self.data.abscissa()
        order = np.arange(self.count) if x is None else np.argsort(x, kind="stable")
        steps = np.diff(y[order]) / self.base.spreads[order][1:]
        return math.sqrt(steps @ steps / (2 * self.count)) or 1.0

    def errors(self, values: Array, level: Number) -> Array:
        """Return error bars for data about these values, as their lengths below and above."""
        sds = np.sqrt(values) if isinstance(self.base, Poisson) else level * self.base.spreads
        return np.asarray(sds * (np.ones((2, 1)) if self.data.sides is None else self.data.sides))

    def scores(self, vector: Array, level: Number) -> Array:
        """Return the data less the model, in sds."""
        offsets = self.scaled(vector, level)[0]
        return -(self.base.scores(offsets)[0] if isinstance(self.base, Poisson) else offsets)

    def replicate(self, values: Array, level: Number, rng: np.random.Generator) -> Array:
        """Draw an observation about each of these values. Correlation does not change its band."""
        sds, sides = self.data.sds * level, self.data.sides
        if sides is None:
            return self.base.replicate(values, sds, rng)
        # An observation below the curve has it within its upper bar.
        is_below = rng.random(values.shape) < sides[1] / 2
        drawn = self.base.replicate(values, sds * np.where(is_below, sides[1], sides[0]), rng)
        return np.where(is_below == (drawn < values), drawn, self.base.mirrored(drawn, values))
