"""The one reader of whatever is given as a proposal, and which rules each kind suits."""

from enum import Enum
from typing import Any

from gibbskit._checks import Settings, in_words
from gibbskit.proposals.density import parts_of
from gibbskit.proposals.designs import Recipe
from gibbskit.proposals.walks import Ball, Hamiltonian, RandomWalk
from gibbskit.targets.distribution import is_distribution

Rule = Enum("Rule", "METROPOLIS WEIGHTS SMC ANNEALING")
# A built-in random walk, the user's own `propose`, and a density that ignores the state.
Kind = Enum("Kind", "WALK OWN DENSITY")

_DENSITIES = (
    "a frozen scipy.stats distribution, an object with draw(n, seed) and log_density(points), "
    "a list of those, "
)
_MOVES = "a design's name, one of gibbskit.proposals, or an instance with a method propose(x, rng)"
_CHOICES = {
    Rule.METROPOLIS: _DENSITIES + _MOVES,
    Rule.ANNEALING: _DENSITIES + _MOVES,
    Rule.WEIGHTS: _DENSITIES
    + "a design's name, a result of gibbskit.sample, or one of gibbskit.proposals with x0",
    Rule.SMC: _DENSITIES + "or a design's name",
}


def kind_of(given: Any) -> Kind:
    """Tell which kind of proposal `given` is meant to be."""
    if isinstance(given, RandomWalk | Hamiltonian):
        return Kind.WALK
    return Kind.OWN if hasattr(given, "propose") else Kind.DENSITY


def read_proposal(given: Any, rule: Rule) -> Kind:
    """Return the kind of `given`, or raise with the reason why it cannot serve under `rule`."""
    wanted = f"the {'prior' if rule is Rule.SMC else 'proposal'} must be {_CHOICES[rule]}"
    kind, name = kind_of(given), type(given).__name__
    if isinstance(given, type):
        raise TypeError(f"give an instance, as in {given.__name__}(...): {wanted}")
    if isinstance(given, str):
        _check_design(given, rule, wanted)
    elif kind is Kind.DENSITY:
        for part in given if isinstance(given, list | tuple) and given else [given]:
            _check_part(part, wanted)
        parts_of(given)
    elif rule is Rule.SMC:
        raise TypeError(
            f"{name} moves from a current point, but SMC's particles start from a density that "
            f"depends on none: {wanted}"
        )
    elif rule is not Rule.METROPOLIS and isinstance(given, Hamiltonian):
        raise TypeError(f"Hamiltonian serves only gibbskit.sampling.Metropolis: {wanted}")
    elif rule is Rule.WEIGHTS and kind is Kind.OWN:
        raise TypeError(
            f"{name} has no density of its own, as propose gives only a ratio, so its points "
            "cannot be weighed. Run gibbskit.sample with it, and give the result instead."
        )
    elif rule is Rule.WEIGHTS and isinstance(given, Ball):
        raise ValueError(
            "Ball reaches only so far from the chain's state, so weights would leave out all the "
            "mass beyond. Use gibbskit.proposals.Gaussian."
        )
    return kind


def _check_part(part: Any, wanted: str) -> None:
    name = type(part).__name__
    if isinstance(part, Settings) or hasattr(part, "propose"):
        raise TypeError(f"{name} has no density of its own: {wanted}")
    if hasattr(part, "draws") and hasattr(part, "log_prob"):
        raise TypeError(f"only importance_sample fits a density to a lone SampleResult: {wanted}")
    if isinstance(part, type) or not (hasattr(part, "draw") or is_distribution(part)):
        raise TypeError(f"{wanted}, not {repr(part) if isinstance(part, str | type) else name}")
    if callable(part) and not hasattr(part, "draw"):
        raise TypeError(f"freeze the distribution by calling it, as in norm(0, 1): {wanted}")


def _check_design(name: str, rule: Rule, wanted: str) -> None:
    try:
        recipe = Recipe.named(name)
    except ValueError as error:
        raise ValueError(f"{error}. Here {wanted}") from None
    if not recipe.has_density:
        reason = "quasi-opposite points and a middle point have no density to correct for"
    elif recipe.shape == "ball":
        reason = "it never draws outside its ball, so all that lies there would be missed"
    elif recipe.rescaling:
        reason = "a rescaling is tuned to the number of points of a one-shot search"
    elif recipe.sequence == "plain-hammersley":
        reason = "its points are not random, so every block would repeat them; try 'hammersley'"
    elif recipe.sequence and rule is Rule.METROPOLIS:
        reason = "quasi-random points depend on each other, which would bias a Metropolis chain"
    else:
        return
    raise ValueError(f"the design {name!r} cannot be used here: {reason}")


class TakesProposal(Settings):
    """Settings with a `proposal`, and what a checkpoint must know about it."""

    proposal: Any

    def _foreign(self) -> dict[str, Any]:
        foreign = super()._foreign()
        if "proposal" in foreign and kind_of(self.proposal) is not Kind.OWN:
            foreign["unchanging proposal"] = foreign.pop("proposal")  # it has no state to save
        return foreign

    def _describe(self) -> dict[str, str]:
        words, given = super()._describe(), self.proposal
        if not isinstance(given, str | None) and kind_of(given) is Kind.DENSITY:
            words["the setting proposal"] = in_words([part.density for part in parts_of(given)])
        return words
