"""bilby's priors as a map from the unit cube."""

from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, Constraint, JointPrior
from bilby.core.utils import random

from gibbskit._types import Array

_PROBES = 8  # points of the cube by which the priors are recognised


class CubePriors:
    """`keys` names the cube's axes, and `fixed` has the other parameters' values."""

    def __init__(self, priors: Any, keys: list[str], fixed: dict[str, Any]) -> None:
        self.priors, self.keys, self.fixed = priors, keys, fixed
        self.joint = [key for key in keys if isinstance(priors[key], JointPrior)]
        self.limits = {k: p for k, p in priors.items() if isinstance(p, Constraint)}
        self.probes = np.random.default_rng(0).random((_PROBES, len(keys)))

    def point(self, unit: Array) -> Array:
        """Map one point of the cube to the parameters."""
        values = dict(zip(self.keys, self.priors.rescale(self.keys, unit), strict=True))
        if not isinstance(self.priors, ConditionalPriorDict):
            # The last key of a joint prior holds the values of all, and the others none.
            for key in [key for key in self.joint if np.size(values[key])]:
                values |= zip(self.priors[key].dist.names, np.ravel(values[key]), strict=True)
        return np.array([np.ravel(values[key])[0] for key in self.keys], dtype=float)

    def allows(self, point: Array) -> bool:
        """Tell whether a point meets the constraints, and the bounds that joint priors ignore."""
        named = self._named(point)
        if not all(
            self.priors[k].minimum <= named[k] <= self.priors[k].maximum for k in self.joint
        ):
            return False
        return not self.limits or bool(self.priors.evaluate_constraints(named))

    def _named(self, point: Array) -> dict[str, Any]:
        return self.fixed | dict(zip(self.keys, point, strict=True))

    def check(self) -> None:
        """Raise unless each point of the cube stands for one point of the right prior."""
        for key in self.joint if isinstance(self.priors, ConditionalPriorDict) else ():
            names = self.priors[key].dist.names
            if [own for own in self.keys if own in names] != names:
                raise ValueError(
                    f"bilby would swap the values of the joint prior on {', '.join(names)}: list "
                    "them in that order"
                )
        before = random.rng.bit_generator.state
        first, again = ([self.point(unit) for unit in self.probes] for _ in range(2))
        if random.rng.bit_generator.state != before or not np.array_equal(first, again, True):
            raise ValueError(
                "a prior's rescale draws random numbers, as a MultivariateGaussianDist of several "
                "modes and a HealPixMapPriorDist do, so draws would not be the points that were "
                "evaluated. Give those parameters Uniform priors, and add that prior's ln_prob to "
                "the log likelihood"
            )

    def describe(self) -> dict[str, str]:
        """Return words for each prior, which a call must repeat to resume a checkpoint."""
        points = np.array([self.point(unit) for unit in self.probes])
        figures: dict[str, Any] = dict(zip(self.keys, points.T, strict=True)) | self.fixed
        for key in self.joint:
            figures[key] = [self.priors[key].minimum, self.priors[key].maximum, *figures[key]]
        derived = [self.priors.conversion_function(self._named(point)) for point in points]
        for key, limit in self.limits.items():
            values = [float(np.ravel(own[key])[0]) for own in derived if key in own]
            figures[key] = [limit.minimum, limit.maximum, *values]
        words = {f"the prior on {key}": _in_words(own) for key, own in figures.items()}
        return words | {"the list of priors": ", ".join(sorted(figures))}


def _in_words(figures: Any) -> str:
    flat = np.ravel(figures)
    return " ".join(np.char.mod("%.12g", flat)) if flat.dtype.kind in "fiu" else str(flat)
