"""Whether a call is the one that made a checkpoint. Only what the user gave can tell."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from gibbskit import proposals
from gibbskit._checks import in_words

_SETTING = "the setting "
_WALK, _WALK_SETTING = re.compile(r"(\w+)\[\['.*"), re.compile(r"\['(\w+)', ([^\[\]]*)\]")
_DERIVED = "bounds", "x0", "scale"
_NUMBER, _ROUNDING = re.compile(r"-?(?:inf|\d[\d.e+-]*)"), 2e-15

# What released versions took for defaults but did not mark as such. These must never change.
_RELEASED_KEYWORDS = {"chains": 4, "warmup": None, "thin": 1, "batch": 1}
_RELEASED_SETTINGS: dict[tuple[str, str], dict[str, Any]] = {  # any other default was None
    ("minimize", "auto"): {"confirmations": 2},
    ("minimize", "gaa"): {
        **{"restart": "random", "hit_rate": 0.36787944117144233, "threshold_growth": 2},
        **{"tol_fun": 1e-9, "tol_x": 1e-12, "tol_r": 1e-9, "tol_con": 1e-9, "history": 100},
    },
    ("minimize", "annealing"): {"proposal": "mgaa", "schedule": "geometric", "rise": 1e12},
    ("minimize", "adaptive-liso"): {"mixture": 0, "sigma": 1, "lag": 0.01},
    ("minimize", "xse"): {
        **{"population": 5, "newcomers": 25, "ball_size": 1},
        **{"points": "low-dispersion", "sigma": 0.1},
    },
    ("sample", "ap"): {"adapt_forever": False},
    ("sample", "am"): {"hit_rate": 0.234, "adapt_forever": False},
    ("sample", "mgaa"): {"hit_rate": 0.234, "step": 1, "adapt_forever": False},
    ("sample", "smc"): {"ess_share": 0.6},
}
_RELEASED_WALKS: dict[str, dict[str, Any]] = {
    "AM": {"hit_rate": 0.234},
    "GaussianAdaptation": {"hit_rate": 0.234, "step": 1},
}


@dataclass(frozen=True)
class Call:
    """A call's `entries` as plain values, and which of them the user left at their `defaults`."""

    entries: dict[str, Any]
    defaults: frozenset[str]

    @classmethod
    def of(cls, entries: Mapping[str, Any], defaults: Iterable[str]) -> Self:
        """Describe a call of this version."""
        walks = {
            name: {field.name: field.default for field in fields(getattr(proposals, name))}
            for name in proposals.__all__
        }
        entries, own = _with_walks_spelt_out(json.loads(json.dumps(entries)), walks)
        return cls(entries, frozenset([*defaults, *own]))

    @classmethod
    def read(cls, stored: Mapping[str, Any]) -> Self:
        """Take what `stored` wrote, or what a released version did."""
        if stored.get("marks_every_default"):
            return cls(stored["call"], frozenset(stored["defaults"]))
        entries, defaults = _with_walks_spelt_out(stored["call"], _RELEASED_WALKS)
        defaults += [k for k, value in _RELEASED_KEYWORDS.items() if entries.get(k) == value]
        settings = _RELEASED_SETTINGS.get((entries["the task"], entries.get("method", "")), {})
        of_format_1 = [
            name
            for name, words in entries.items()
            if name.startswith(_SETTING)
            and words == in_words(settings.get(name.removeprefix(_SETTING)))
        ]
        return cls(entries, frozenset(["scale", *defaults, *stored.get("defaults", of_format_1)]))

    def stored(self, seed: int) -> dict[str, Any]:
        """Return what a checkpoint keeps, with the seed that the run has drawn or was given."""
        call = self.entries | {"seed": seed}
        return {"call": call, "defaults": sorted(self.defaults), "marks_every_default": True}

    def _changes(self, saved: "Call") -> list[str]:
        """Name the entries that differ. A later version may describe more of a call."""
        return [
            name
            for name, value in self.entries.items()
            if not _is_same(name, value, saved.entries.get(name, value))
        ]

    def difference(self, saved: "Call") -> str | None:
        """Say what the user has changed since `saved`, if anything."""
        for name in self._changes(saved):
            if name not in self.defaults & saved.defaults:
                then, now = _short(saved.entries[name]), _short(self.entries[name])
                return f"{name} was {then}, and is now {now}"
        return None

    def check(self, saved: "Call", path: Path) -> None:
        """Raise if the user has changed anything since `saved` made the file."""
        if difference := self.difference(saved):
            raise ValueError(
                f"{path} was made with other settings: {difference}. "
                "Repeat the original call, or choose another checkpoint path."
            )

    def former_defaults(self, saved: "Call") -> dict[str, Any]:
        """Return the saved values of the defaults that have changed, if the call is the same."""
        return {name: saved.entries[name] for name in self._changes(saved)}


def _is_same(name: str, now: Any, then: Any) -> bool:
    """Allow for rounding in what `fit` derives from the data, since processors differ."""
    if now == then or name not in _DERIVED:
        return now == then or (name, now) == ("seed", None)
    ours, theirs = (list(map(float, _NUMBER.findall(str(own)))) for own in (now, then))
    is_alike = _NUMBER.sub("#", str(now)) == _NUMBER.sub("#", str(then))
    return is_alike and all(
        math.isclose(*pair, rel_tol=_ROUNDING) for pair in zip(ours, theirs, strict=True)
    )


def _with_walks_spelt_out(
    entries: Mapping[str, Any], walks: Mapping[str, Mapping[str, Any]]
) -> tuple[dict[str, Any], list[str]]:
    """Give each setting of a random walk an entry of its own, and name those at their defaults."""
    spelt, defaults = dict(entries), []
    for name, words in entries.items():
        if isinstance(words, str) and (walk := _WALK.fullmatch(words)):
            if walk[1] not in proposals.__all__:
                continue
            spelt[name] = walk[1]
            for setting, value in _WALK_SETTING.findall(words):
                spelt[own := f"the proposal's {setting}"] = value
                defaults += [own] * (value == in_words(walks.get(walk[1], {}).get(setting)))
    return spelt, defaults


def _short(value: Any) -> str:
    return text if len(text := str(value)) < 200 else text[:200] + "…"
