"""An endless supply of densities with exact draws: `density(seed)`.

Each is a mixture of pieces, and each piece is a standard normal sent through random invertible
steps. No method is told more than the log density, and a box or a start.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

KINDS = ("skewed", "bent", "heavy", "funnel", "modes", "shelf", "cut")
DRAWS = 200_000
# A mode must be the highest piece in this share of the box; the kind "needle" has those that are
# not. No search can be relied on to find a ground of 1e-9, which most narrow modes have at d = 10.
LEAST_GROUND = 1e-3


def log_uniform(rng: np.random.Generator, low: float, high: float, size: int | None = None):  # noqa: ANN201
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    return stats.ortho_group.rvs(dim, random_state=rng)


class Skew:
    """Sinh-arcsinh (Jones and Pewsey, 2009) on about half of the coordinates."""

    def __init__(self, rng: np.random.Generator, dim: int, strength: float) -> None:
        is_used = rng.random(dim) < max(0.5, 1.5 / dim)
        self.lean = strength * rng.uniform(-0.8, 0.8, dim) * is_used
        self.power = np.exp(strength * rng.uniform(-0.3, 0.3, dim) * is_used)

    def push(self, z: np.ndarray) -> np.ndarray:
        return np.sinh(self.power * np.arcsinh(z) + self.lean) - np.sinh(self.lean)

    def pull(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = x + np.sinh(self.lean)
        z = np.sinh((np.arcsinh(y) - self.lean) / self.power)
        return z, np.log(np.hypot(1, z) / np.hypot(1, y) / self.power).sum(axis=1)


class Bend:
    """Shifts one direction by a random smooth function of another."""

    def __init__(self, rng: np.random.Generator, dim: int, strength: float) -> None:
        self.along, self.across = rotation(rng, dim)[:2]
        self.rates, self.phases = rng.uniform(0.4, 1.4, 3), rng.uniform(0, math.tau, 3)
        self.sizes, self.bow = strength * rng.normal(size=3), strength * rng.normal(0, 0.4)

    def _shift(self, x: np.ndarray) -> np.ndarray:
        t = x @ self.along
        waves = np.sin(np.outer(t, self.rates) + self.phases) - np.sin(self.phases)
        return np.outer(waves @ self.sizes + self.bow * t * t / np.hypot(1, t / 4), self.across)

    def push(self, z: np.ndarray) -> np.ndarray:
        return z + self._shift(z)

    def pull(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        return x - self._shift(x), 0.0


class Funnel:
    """The first coordinate sets the scale of some others. The mouth may stop widening."""

    def __init__(self, rng: np.random.Generator, dim: int) -> None:
        self.count, self.is_capped = int(rng.integers(1, dim)), rng.random() < 0.5
        self.slope = rng.uniform(0.5, 1.3) if self.is_capped else rng.uniform(0.2, 0.7)

    def _log_scale(self, x: np.ndarray) -> np.ndarray:
        t = self.slope * x[:, :1]
        return special.log_expit(t) if self.is_capped else t

    def push(self, z: np.ndarray) -> np.ndarray:
        x = z.copy()
        x[:, 1 : 1 + self.count] *= np.exp(self._log_scale(z))
        return x

    def pull(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, log_scale = x.copy(), self._log_scale(x)
        z[:, 1 : 1 + self.count] *= np.exp(-log_scale)
        return z, -self.count * log_scale[:, 0]


@dataclass
class Piece:
    """A normal whose first `heavy` coordinates are Student-t, then `steps`, then an affine map."""

    centre: np.ndarray
    factor: np.ndarray
    steps: list = field(default_factory=list)
    heavy: int = 0
    dof: float = 1.0

    def __post_init__(self) -> None:
        self.inverse, dim = np.linalg.inv(self.factor), self.centre.size
        self.constant = -np.linalg.slogdet(self.factor)[1] - dim / 2 * math.log(math.tau)
        self.constant += math.lgamma((self.dof + self.heavy) / 2) - math.lgamma(self.dof / 2)
        self.constant -= self.heavy / 2 * math.log(self.dof / 2)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        z = rng.standard_normal((count, self.centre.size))
        z[:, : self.heavy] *= np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
        for step in self.steps:
            z = step.push(z)
        return self.centre + z @ self.factor.T

    def log_density(self, x: np.ndarray) -> np.ndarray:
        z, total = (x - self.centre) @ self.inverse.T, self.constant
        for step in reversed(self.steps):
            z, log_slope = step.pull(z)
            total = total + log_slope
        z = z * z
        tails = (self.dof + self.heavy) * np.log1p(z[:, : self.heavy].sum(axis=1) / self.dof)
        return total - (tails + z[:, self.heavy :].sum(axis=1)) / 2


@dataclass
class Density:
    """`log_prob` takes rows of points. It has `bounds` or a start `x0`, and the other is None."""

    kind: str
    pieces: list[Piece]
    weights: np.ndarray
    units: np.ndarray
    bounds: np.ndarray | None = None
    x0: np.ndarray | None = None
    draws: np.ndarray | None = None
    has_variance: bool = True

    def terms(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            terms = np.array([piece.log_density(x / self.units) for piece in self.pieces])
        return np.fmax(terms, -np.inf) + np.log(self.weights)[:, None]

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.terms(x))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self.weights)
        draws = [piece.draw(n, rng) for piece, n in zip(self.pieces, counts, strict=True)]
        return np.vstack(draws) * self.units


def shape(rng: np.random.Generator, dim: int, most: float) -> np.ndarray:
    """Return a factor of unit volume, whose axes differ by up to the factor `most`."""
    logs = rng.uniform(0, rng.uniform(0, math.log(most)), dim)
    return rotation(rng, dim) * np.exp(logs - logs.mean())


def mild_steps(rng: np.random.Generator, dim: int) -> list:
    return [step(rng, dim, 0.5) for step in (Skew, Bend) if rng.random() < 0.4]


def pieces_of(kind: str, rng: np.random.Generator, dim: int) -> tuple[list[Piece], np.ndarray]:
    centre, factor, steps = rng.normal(0, 3, dim), shape(rng, dim, 30), mild_steps(rng, dim)
    first = Piece(centre, factor, steps)
    if kind == "skewed":
        first.steps = [Skew(rng, dim, 1.0)]
    elif kind == "bent":
        first.steps = [Bend(rng, dim, rng.uniform(0.5, 2)) for _ in range(rng.integers(1, 4))]
    elif kind == "heavy":
        dof = float(rng.choice([1, 1.5, 4, 5, 8]))
        first = Piece(centre, factor, [], int(rng.integers(1, dim + 1)), dof)
    elif kind == "funnel":
        axes = factor if rng.random() < 0.3 else np.eye(dim)
        first = Piece(centre, axes, [Funnel(rng, dim)])
    elif kind == "shelf":
        wide, share = log_uniform(rng, 3, 30) * factor @ shape(rng, dim, 3), rng.uniform(0.02, 0.2)
        shelf = Piece(centre + wide @ rng.normal(0, 0.5 / dim**0.5, dim), wide)
        return [first, shelf], np.array([1 - share, share])
    elif kind in ("modes", "needle"):
        pieces, spread = [], log_uniform(rng, 4, 20) / math.sqrt(dim)
        for _ in range(rng.integers(2, 6)):
            own = log_uniform(rng, 10 ** (-2 / dim), 1) * factor @ shape(rng, dim, 3)
            place = centre + spread * factor @ rng.normal(size=dim)
            pieces.append(Piece(place, own, mild_steps(rng, dim)))
        return pieces, rng.dirichlet(np.full(len(pieces), 1.5))
    return [first], np.ones(1)


def box_around(draws: np.ndarray, rng: np.random.Generator, is_cut: bool) -> np.ndarray:
    low, high = np.quantile(draws, [0.002, 0.998], axis=0)
    margins = log_uniform(rng, 0.2, 3) * rng.uniform(0.3, 1, (2, low.size)) * (high - low)
    box = np.column_stack([low - margins[0], high + margins[1]])
    for k in rng.permutation(low.size)[: rng.integers(1, 4) * is_cut]:
        side, share = rng.integers(2), rng.uniform(0.1, 0.6)
        box[k, side] = np.quantile(draws[:, k], 1 - share if side else share)
        draws = draws[(box[k, 0] < draws[:, k]) & (draws[:, k] < box[k, 1])]
    return box


def least_ground(found: Density, box: np.ndarray, rng: np.random.Generator) -> float:
    """Return the least share of the box in which a piece is the highest."""
    owners = found.terms(rng.uniform(*box.T, (10_000, len(box)))).argmax(axis=0)
    return np.bincount(owners, minlength=len(found.pieces)).min() / owners.size


def density(seed: int, most_dim: int = 30, kind: str | None = None) -> Density:
    rng, kind = np.random.default_rng([23, seed]), kind or KINDS[seed % len(KINDS)]
    dim = round(log_uniform(rng, 1.6, most_dim + 0.4))
    while True:
        found = Density(kind, *pieces_of(kind, rng, dim), log_uniform(rng, 0.01, 100, dim))
        box = box_around(found.draw(20_000, rng), rng, kind == "cut")
        if kind not in ("modes", "needle"):
            break
        if (least_ground(found, box, rng) < LEAST_GROUND) == (kind == "needle"):
            break
    draws, piece = found.draw(DRAWS, rng), found.pieces[0]
    if kind in ("cut", "needle") or rng.random() < 0.6:
        found.bounds = box
        draws = draws[((box[:, 0] < draws) & (draws < box[:, 1])).all(axis=1)]
    else:
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        found.x0 = middle + (high - low) * rng.normal(size=dim)
        found.has_variance = not piece.heavy or piece.dof > 2
    found.draws = draws
    return found
