"""What a minimiser can find out about a function."""

from gibbskit._findings import note

NO_EFFECT = note(
    "no-effect",
    "{names} not determined by the function: no change that was tried altered its value, so the "
    "answer there is arbitrary.",
    more="Check that the function uses these parameters, or fix them.",
)
UNDETERMINED = note(
    "undetermined",
    "{names} not determined by the data: near x, other values fit as well.",
    "Fix a parameter, or add data that depend on it.",
    more="Their standard errors are infinite, and `undetermined` lists them.",
)
ROWS_DROPPED = note(
    "rows-dropped",
    "{dropped:,} of {count:,} rows held NaN or an infinity, and were dropped.",
    more="From `refine`.",
)


def subject(names: list[str]) -> str:
    """Return the names with their verb, as the field `names` wants them."""
    return f"{', '.join(names)} {'is' if len(names) == 1 else 'are'}"
