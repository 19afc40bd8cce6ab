"""Arguments that can be read in two ways."""

from gibbskit._findings import note

AMBIGUOUS_CONSTRAINT = note(
    "ambiguous-constraint",
    "Constraint {index} was given only the parameter {name}, since its argument has that name.",
    "If it takes the vector of all parameters, rename the argument; if not, write "
    "'lambda *, {name}:' to say so.",
    more="See [constraints](../how-to/parameters.md#constraints).",
)
AMBIGUOUS_BOUNDS = note(
    "ambiguous-bounds",
    "The bounds decide this fit. They were read as {read}, but two pairs can be a (low, high) for "
    "each parameter, or (lows, highs) as in SciPy's curve_fit.",
    "If you meant {other}, give bounds={spelt}.",
    more="The best fit is at an end that the other reading would move.",
)
