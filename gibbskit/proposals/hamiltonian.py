"""Hamiltonian paths on a network's energy, which bounce off flat walls (Neal, 2011)."""

import math
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gibbskit._compile import OPTIONS, copy_into, inlined, kernel
from gibbskit._random import Stream, new_streams, normal, uniform
from gibbskit._state import state_type
from gibbskit._types import Array
from gibbskit.surrogates.network import REMAINDER, WIDTH, Network, bend, grow, scale

LEGS = 4  # in a journey: each may be rejected, so more waste less, but turn back more often
_MEAN_LOG_SHORTENING = 0.7  # of a leg's step, since one that suits the bulk fails in a neck
_DIVERGED, _MOST_BOUNCES = 200.0, 50  # an error in energy, and bounces in a step, that end a leg


@numba.extending.intrinsic
def _add_panel(context: Any, vector: Any, matrix: Any, sums: Any, first: Any) -> Any:
    """Add vector @ matrix to `sums`, in `WIDTH` columns from the `first`.

    The sums stay in registers, which is three times as fast as a loop or BLAS at this size.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, matrix, sums = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], values, strict=False)
        )
        lanes = ir.VectorType(ir.FloatType(), WIDTH)
        rows, columns = cgutils.unpack_tuple(builder, matrix.shape)
        start, zeros = values[3], ir.VectorType(ir.IntType(32), WIDTH)(None)

        def panel(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), lanes.as_pointer())

        total = cgutils.alloca_once_value(builder, builder.load(panel(sums, start), align=4))
        with cgutils.for_range(builder, rows) as row:
            entry = builder.load(builder.gep(vector.data, [row.index]))
            entry = builder.insert_element(lanes(None), entry, ir.IntType(32)(0))
            own = builder.load(
                panel(matrix, builder.add(builder.mul(row.index, columns), start)), align=4
            )
            product = builder.fmul(builder.shuffle_vector(entry, entry, zeros), own)
            builder.store(builder.fadd(builder.load(total), product), total)
        builder.store(builder.load(total), panel(sums, start), align=4)

    return numba.void(vector, matrix, sums, numba.intp), emit


def _add_product(vector: Array, matrix: Array, sums: Array) -> None:
    sums[: matrix.shape[1]] += vector[: len(matrix)] @ matrix


@numba.extending.overload(_add_product, jit_options=OPTIONS, inline="always")
def _in_kernels(vector: Any, matrix: Any, sums: Any) -> Any:
    def by_panels(vector: Any, matrix: Any, sums: Any) -> Any:
        for first in range(0, matrix.shape[1], WIDTH):
            _add_panel(vector, matrix, sums, first)

    return by_panels


def _in_panels(matrix: Array) -> Array:
    """Copy a matrix to the start of a cache line, and pad its rows to whole panels."""
    shape = len(matrix), WIDTH * math.ceil(matrix.shape[1] / WIDTH)
    room = np.zeros(shape[0] * shape[1] + 16, np.float32)
    padded = room[-room.ctypes.data % 64 // 4 :][: room.size - 16].reshape(shape)
    padded[:, : matrix.shape[1]] = matrix
    return padded


@state_type
class Terrain(NamedTuple):
    """A network's layers and their transposes, and walls: low < normal · x < high."""

    forward: tuple[Array, ...]
    backward: tuple[Array, ...]
    normals: Array  # of length one
    low: Array
    high: Array

    @classmethod
    def of(cls, network: Network, normals: Array, low: Array, high: Array) -> Self:
        """Lay the layers out for speed."""
        layers = tuple(map(_in_panels, network)), tuple(_in_panels(own.T) for own in network)
        return cls(*layers, np.ascontiguousarray(normals), low, high)

    def travel(
        self, x: Array, powers: Array, step: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, float]:
        """Move each row by a kernel that is reversible for exp(−power × energy).

        Return the ends, the energies at the starts and ends, and the share of accepted legs.
        """
        ends, energies, dim = x.copy(), np.empty((2, len(x))), x.shape[1]
        width = max(self.backward[2].shape[1], self.forward[2].shape[1])
        work, state = np.ones((5, width), np.float32), np.empty((2, dim))
        accepted = _travel(
            self, ends, powers, step, count, new_streams(rng, 1)[0], energies, state, work
        )
        return ends, energies, accepted / (LEGS * len(x))


@inlined
def _energy(terrain: Terrain, x: Array, work: Array) -> float:
    """Return the energy, and leave its gradient at the start of the first row of `work`."""
    gradient, features, out = work[0], work[1], work[2]
    for k in range(x.size):
        features[k] = x[k]
    for index in range(2):
        layer, sums = terrain.forward[index], work[3 + index]
        own = features[len(layer) :]
        sums[:] = 0
        _add_product(features, layer, sums)
        for k in range(layer.shape[1]):
            own[k], sums[k] = bend(sums[k]) if index else grow(sums[k])
    out[:], gradient[:], count = 0, 0, len(terrain.backward[2]) // 2
    _add_product(features, terrain.forward[2], out)
    energy, logs = REMAINDER * out[2 * count], out[count:]
    for k in range(count):
        factor, rate = scale(logs[k])
        term = out[k] * factor
        out[k], logs[k], gradient[k] = term * factor, term * term * rate, term * term
    for k in range(count):
        energy, gradient[k] = energy + 0.5 * gradient[k], 0
    out[2 * count] = REMAINDER
    _add_product(out, terrain.backward[2], gradient)
    for index in range(1, -1, -1):
        pulls, own = work[3 + index], gradient[len(terrain.forward[index]) :]
        for k in range(terrain.forward[index].shape[1]):
            pulls[k] *= own[k]
        _add_product(pulls, terrain.backward[index], gradient)
    return float(energy)


@inlined
def _drift(terrain: Terrain, x: Array, momentum: Array, time: float) -> bool:
    """Go straight on between bounces. Tell whether there were few enough."""
    for _ in range(_MOST_BOUNCES):
        soonest, wall, impact = time, -1, 0.0
        for i in range(len(terrain.normals)):
            place, speed = 0.0, 0.0
            for k in range(x.size):
                place += terrain.normals[i, k] * x[k]
                speed += terrain.normals[i, k] * momentum[k]
            room = (terrain.high[i] if speed > 0 else terrain.low[i]) - place
            if abs(room) < soonest * abs(speed):
                soonest, wall, impact = room / speed, i, speed
        for k in range(x.size):
            x[k] += soonest * momentum[k]
        if wall < 0:
            return True
        time -= soonest
        for k in range(x.size):
            momentum[k] -= 2 * impact * terrain.normals[wall, k]
    return False


@kernel
def _travel(
    terrain: Terrain,
    places: Array,
    powers: Array,
    longest: float,
    count: int,
    stream: Stream,
    energies: Array,
    state: Array,
    work: Array,
) -> int:
    x, momentum, accepted = state[0], state[1], 0
    for row in range(len(places)):
        for leg in range(LEGS):
            copy_into(x, places[row])
            step, energy = longest * uniform(stream) ** _MEAN_LOG_SHORTENING, 0.0
            before = error = 0.0
            for k in range(x.size):
                momentum[k] = normal(stream) / math.sqrt(powers[row])
                before += 0.5 * momentum[k] ** 2
            for done in range(count + 1):  # leapfrog, with both half kicks at each place
                energy = _energy(terrain, x, work)
                if not done:
                    before += energy
                    if not leg:
                        energies[0, row] = energies[1, row] = energy
                error = energy - before
                for k in range(x.size):
                    kick = 0.5 * step * work[0, k]
                    momentum[k] -= kick if done else 0
                    error += 0.5 * momentum[k] ** 2
                    momentum[k] -= kick
                if not (
                    abs(error) < _DIVERGED and (done == count or _drift(terrain, x, momentum, step))
                ):
                    error = math.inf
                    break
            if powers[row] * error < -math.log(uniform(stream)):
                copy_into(places[row], x)
                energies[1, row], accepted = energy, accepted + 1
    return accepted
