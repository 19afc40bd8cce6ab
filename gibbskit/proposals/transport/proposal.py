"""The learned proposal's density, its independent draws and its local moves."""

import math
from typing import NamedTuple, Self

import numpy as np

from gibbskit._log_sum import log_sum_exp
from gibbskit._state import state_type
from gibbskit._types import Array, Counts
from gibbskit.proposals.transport.map import Transport, squared_radii
from gibbskit.proposals.transport.mixture import Mixture

# Tails usually escape along one axis, where a wide sphere rarely looks. So a share of the draws
# are standard normal, but this many times wider along one axis.
_REACH = 3.0
# A defensive share (Hesterberg, 1995) costs acceptance, and bounds the weights where a fit errs.
DEFENCE = 0.05


@state_type
class ModeDensity(NamedTuple):
    """A density for one mode: a map, and a mixture in its standard coordinates."""

    transport: Transport
    mixture: Mixture

    @classmethod
    def plain(cls, transport: Transport) -> Self:
        """Return the map with only the mixture's fixed components."""
        return cls(transport, Mixture.standard(transport.dim, transport.dof))


@state_type
class Located(NamedTuple):
    """Positions as a proposal sees them, one per row."""

    z: Array  # (row, mode, coordinate)
    terms: Array  # log(share × density) for every Student-t component of every mode
    radii: Array
    log_student: Array  # the log of their sum
    log_density: Array

    def take(self, rows: np.ndarray) -> Self:
        """Copy the chosen rows."""
        return type(self)(*(values[rows] for values in self))


@state_type
class TransportMixture:
    """A weighted sum of mode densities. `axis_share` of the draws reach along one axis.

    Only a proposal of one density may have periods.
    """

    def __init__(
        self, patches: list[ModeDensity], weights: Array, axis_share: float = DEFENCE
    ) -> None:
        self.patches, self.weights, self.axis_share = patches, weights / weights.sum(), axis_share
        mixtures = [density.mixture for density in patches]
        self.owners = np.repeat(np.arange(len(patches)), [m.shares.size for m in mixtures])
        self.means = np.concatenate([mixture.means for mixture in mixtures])
        self.dofs = np.concatenate([mixture.dofs for mixture in mixtures])
        shares = np.concatenate([mixture.shares for mixture in mixtures])
        self.cumulative = np.cumsum(shares * self.weights[self.owners])[:-1]
        self.factor = patches[0].transport.linear_part()[1]  # the first mode's rough shape

    @classmethod
    def of(cls, density: ModeDensity, defence: float = DEFENCE) -> Self:
        """Return the proposal for one mode."""
        return cls.defended([density], np.ones(1), defence)

    @classmethod
    def defended(cls, densities: list[ModeDensity], weights: Array, share: float) -> Self:
        """Give about this `share` to each part that guards against a wrong fit.

        Those are each map's base, its heavy tails, the reach along axes, and the modes evenly.
        """
        patches = [
            ModeDensity(t, mixture.with_least_shares(share, share)) for t, mixture in densities
        ]
        return cls(patches, weights + share / weights.size, share)

    def locate(self, positions: Array) -> Located:
        """Compute the density and its parts. Where a map overflows, its density is zero."""
        dim, parts = positions.shape[1], []
        for (transport, mixture), weight in zip(self.patches, self.weights, strict=True):
            z, log_det = transport.forward(positions)
            log_det += math.log(weight)
            terms, radii = mixture.terms(z)
            y = mixture.shortest(z)
            reaching = log_sum_exp(0.5 * (1 - _REACH**-2) * y * y) - 0.5 * squared_radii(y)
            parts.append((z, terms + log_det[:, None], radii, reaching + log_det))
        zs, all_terms, all_radii, reaches = zip(*parts, strict=True)
        terms = np.fmax(np.hstack(all_terms), -np.inf)
        log_student = log_sum_exp(terms)
        log_reach = np.logaddexp.reduce(np.fmax(reaches, -np.inf))
        log_reach += math.log(self.axis_share / (_REACH * dim)) - dim / 2 * math.log(2 * math.pi)
        log_density = np.logaddexp(log_student + math.log1p(-self.axis_share), log_reach)
        return Located(np.stack(zs, axis=1), terms, np.hstack(all_radii), log_student, log_density)

    def modes_of(self, located: Located) -> Counts:
        """Return the density that is most responsible for each position."""
        return np.asarray(self.owners[located.terms.argmax(axis=1)])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` independent draws."""
        components, dim = np.searchsorted(self.cumulative, rng.random(count)), len(self.factor)
        noise, dofs = rng.standard_normal((count, dim)), self.dofs[components]
        reaching = rng.random(count) < self.axis_share
        noise[reaching, rng.integers(dim, size=np.count_nonzero(reaching))] *= _REACH
        noise *= np.where(reaching, 1, np.sqrt(dofs / rng.chisquare(dofs)))[:, None]
        components[reaching] = np.searchsorted(self.owners, self.owners[components[reaching]])
        return self._placed(components, self.means[components], noise)  # those on a standard base

    def step_from(self, origins: Located, steps: Array, rng: np.random.Generator) -> Array:
        """Pick a component by its responsibility, and take a Crank–Nicolson step within it.

        A step of a size in (0, 1] leaves the component invariant, and so their sum, `log_student`.
        """
        rows, dim = np.arange(len(steps)), len(self.factor)
        components = np.argmax(origins.terms + rng.gumbel(size=origins.terms.shape), axis=1)
        means, dofs = self.means[components], self.dofs[components]
        offsets = self.patches[0].mixture.shortest(origins.z[rows, self.owners[components]] - means)
        # A Student-t is a normal of random scale, which is drawn given the origin.
        scales = steps * np.sqrt(
            (dofs + origins.radii[rows, components]) / rng.chisquare(dofs + dim)
        )
        noise = scales[:, None] * rng.standard_normal((rows.size, dim))
        return self._placed(components, means + np.sqrt(1 - steps**2)[:, None] * offsets, noise)

    def _placed(self, components: Counts, centres: Array, noise: Array) -> Array:
        """Return the positions of `noise` around `centres`, shaped as these components are."""
        positions, owners = np.empty_like(noise), self.owners[components]
        for index, (transport, mixture) in enumerate(self.patches):
            own = slice(None) if len(self.patches) == 1 else owners == index
            within: Counts = components[own] - np.searchsorted(self.owners, index)
            z = centres[own] + mixture.colour(noise[own], within)
            if mixture.angles.size:
                offsets = z - mixture.means[within]
                z[(offsets != mixture.shortest(offsets)).any(axis=1)] = math.nan
            positions[own] = transport.inverse(z)
        return positions
