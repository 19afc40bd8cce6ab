"""Numbers with units, as astropy, pint and unyt make them. None of those is imported."""

from typing import Any


def unit_of(value: Any) -> Any:
    """Return the unit of a quantity or of a table's column, or None."""
    if not hasattr(value, "to") or hasattr(value, "iloc"):
        return None
    return getattr(value, "unit", None) if hasattr(value, "unit") else getattr(value, "units", None)


def units_differ(*values: Any) -> bool:
    """Tell whether those that have a unit are not all in the same one."""
    return len({str(unit) for unit in map(unit_of, values) if unit is not None}) > 1


def numbers_of(value: Any, unit: Any = None) -> Any:
    """Return the plain numbers, in `unit` or else in their own. Those without one are as they are.

    Raises
    ------
    ValueError
        If the units cannot be converted.
    """
    if (own := unit_of(value)) is None:
        return value
    if unit is not None and str(own) != str(unit):
        try:
            value = value.to(unit)
        except Exception as error:  # each library has errors of its own
            raise ValueError(f"the unit '{own}' cannot be converted to '{unit}'") from error
    return value.magnitude if hasattr(value, "magnitude") else value.value


def pure_numbers(value: Any) -> Any:
    """Return plain numbers, after cancelling units such as Jy / mJy. Any other unit is dropped."""
    try:
        return numbers_of(value, "" if "/" in str(unit_of(value)) else None)
    except ValueError:
        return numbers_of(value)
