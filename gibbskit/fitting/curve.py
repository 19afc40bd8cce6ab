"""The model at one x, as a function of its parameters that returns numbers in the unit of y."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gibbskit._types import Array
from gibbskit.fitting.data import ShapeMismatch
from gibbskit.fitting.model import Model
from gibbskit.fitting.predictors import units_in
from gibbskit.notation.units import numbers_of, pure_numbers, unit_of
from gibbskit.runtime.derivatives import Derivatives

_WRONG_FORM = (TypeError, IndexError, AttributeError, KeyError)
_WRONG_UNITS = (ValueError, ShapeMismatch)  # astropy's errors are ValueErrors


class Curve:
    """Tries each of the `forms` of x until the model takes one, and then keeps to that.

    With a `reader`, the model has a Jacobian: it is what `jacobian` returns, or the model's second.
    """

    def __init__(
        self,
        model: Model,
        forms: list[Any],
        unit: Any,
        reader: Derivatives | None = None,
        jacobian: Model | None = None,
    ) -> None:
        self.model, self.forms, self.unit = model, list(forms), unit
        self.reader, self.jacobian = reader, jacobian

    def __call__(self, values: Mapping[str, Any]) -> Array:
        return self.with_jacobian(values)[0]

    def with_jacobian(self, values: Mapping[str, Any]) -> tuple[Array, Array | None]:
        """Return the model's values, and any Jacobian with a row for each."""
        first, *others = self.forms
        if not others:
            return self._at(first, values)
        try:
            output, self.forms = self._at(first, values), [first]
        except (*_WRONG_FORM, *_WRONG_UNITS) as error:
            if units_in(first) is None and not isinstance(error, _WRONG_FORM):
                raise
            output, self.forms = self._at(others[0], values), others
        return output

    def _at(self, x: Any, values: Mapping[str, Any]) -> tuple[Array, Array | None]:
        output, jac = self.model(x, values), None
        if self.reader is None:
            return self._numbers(output), None
        if self.jacobian is None:
            output, jac = self.reader.split(output)
        if not np.isfinite(output := self._numbers(output)).any():
            return output, None
        return output, self.reader.read(
            self.jacobian(x, values) if self.jacobian else jac, output.size
        )

    def _numbers(self, output: Any) -> Array:
        if type(output) is np.ndarray and output.dtype == float:
            return output
        if hasattr(output, "detach"):  # as PyTorch's tensors need
            output = output.detach().cpu().numpy()
        own = unit_of(output) if self.unit is None else None
        if own is not None and not np.array_equal(pure_numbers(output), numbers_of(output), True):
            raise ShapeMismatch(
                f"the model's values are in {own}, which y may or may not be: give y its unit"
            )
        try:
            output = numbers_of(output, self.unit)
        except ValueError as error:
            raise ShapeMismatch(f"the model's values are not in the units of y: {error}") from None
        if output is None or np.iscomplexobj(output):
            raise ShapeMismatch(
                f"the model returned {'None' if output is None else 'complex numbers'}, where one "
                "real number for each of y was expected"
            )
        return np.asarray(np.ma.filled(np.ma.array(output, dtype=float), math.nan))
