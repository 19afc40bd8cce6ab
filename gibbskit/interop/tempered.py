"""The temperature T at which Cobaya or CosmoMC ran a chain, which then follows p^(1/T)."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gibbskit._types import Array
from gibbskit.notation.text import decode

_ROUNDING = 1e-3  # of a temperature that is found from printed columns


def temperature_of(roots: list[Path], columns: Mapping[str, Array]) -> float:
    """Find it from the columns, or else from the run's settings. Raise if they disagree."""
    stated, source = _stated(roots)
    if not {"minuslogpost", "minuslogprior", "chi2"} <= columns.keys():
        return stated
    # Only the first of these is divided by the temperature.
    tempered, whole = columns["minuslogpost"], columns["minuslogprior"] + columns["chi2"] / 2
    with np.errstate(all="ignore"):
        found = float(np.std(whole) / np.std(tempered))
    if not 0 < found < math.inf or not np.allclose(found * tempered, whole, _ROUNDING, _ROUNDING):
        return stated
    if math.isclose(found, stated, rel_tol=_ROUNDING):
        return stated
    if stated != 1:
        raise ValueError(
            f"{source} says that the temperature was {stated:g}, but the chain's columns say "
            f"{found:.3g}: is it from another run?"
        )
    return found


def _stated(roots: list[Path]) -> tuple[float, Path | None]:
    for file in (Path(f"{r}.{end}") for r in roots for end in ("updated.yaml", "properties.ini")):
        text = decode(file.read_bytes()).replace("\r\n", "\n") if file.is_file() else ""
        if re.search(r"^post:", text, re.MULTILINE):  # which removes the temperature
            break
        # A parameter may have that name too, so look only among the sampler's settings.
        text = "".join(re.findall(r"^sampler:.*\n(?:[ \t].*\n?)*", text, re.MULTILINE)) or (
            text if file.suffix == ".ini" else ""
        )
        if found := re.search(r"\btemperature\s*[:=]\s*([\d.]+(?:[eE][-+]?\d+)?)", text):
            return float(found[1]) or 1.0, file
    return 1.0, None
