"""Derivatives of NumPy expressions, exact to rounding, by dual numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# For each function, its derivative by each argument.
_PARTIALS: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    np.subtract: (lambda a, b: 1.0, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / b / b),
    np.power: (lambda a, b: b * a ** (b - (b != 0)), lambda a, b: a**b * np.log(a)),
    np.mod: (lambda a, b: 1.0, lambda a, b: -np.floor(a / b)),
    np.minimum: (lambda a, b: 1.0 * (a <= b), lambda a, b: 1.0 * (a > b)),
    np.maximum: (lambda a, b: 1.0 * (a >= b), lambda a, b: 1.0 * (a < b)),
    np.hypot: (lambda a, b: a / np.hypot(a, b), lambda a, b: b / np.hypot(a, b)),
    np.arctan2: (lambda a, b: b / (a * a + b * b), lambda a, b: -a / (a * a + b * b)),
    np.negative: (lambda a: -1.0,),
    np.positive: (lambda a: 1.0,),
    np.absolute: (np.sign,),
    np.sin: (np.cos,),
    np.cos: (lambda a: -np.sin(a),),
    np.tan: (lambda a: np.cos(a) ** -2.0,),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda a: 1 - np.tanh(a) ** 2,),
    np.arcsin: (lambda a: (1 - a * a) ** -0.5,),
    np.arccos: (lambda a: -((1 - a * a) ** -0.5),),
    np.arctan: (lambda a: 1 / (1 + a * a),),
    np.arctanh: (lambda a: 1 / (1 - a * a),),
    np.exp: (np.exp,),
    np.log: (lambda a: 1 / a,),
    np.log10: (lambda a: 1 / (math.log(10) * a),),
    np.sqrt: (lambda a: 0.5 / np.sqrt(a),),
}
_STEPS = (np.sign, np.floor, np.ceil, np.isnan, np.logical_and, np.logical_or, np.logical_not)
_STEPS += (np.less, np.less_equal, np.equal, np.greater, np.greater_equal, np.not_equal)  # type: ignore[assignment]


@dataclass(eq=False)
class Dual(NDArrayOperatorsMixin):
    """A value with its slope. Both may be duals themselves, which gives second derivatives."""

    value: Any
    slope: Any

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        values = [split(operand)[0] for operand in operands]
        if function in _STEPS:
            return function(*values)
        pairs = zip(_PARTIALS[function], operands, strict=True)
        return Dual(function(*values), sum(partial(*values) * x.slope for partial, x in pairs if isinstance(x, Dual)))

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function is np.clip:
            return np.minimum(np.maximum(*operands[:2]), operands[2])
        assert function is np.where
        test, yes, no = operands
        return Dual(*(np.where(test != 0, *pair) for pair in zip(split(yes), split(no), strict=True)))


def split(number: Any) -> tuple[Any, Any]:
    """Return the value and the slope of a dual, or of a constant."""
    return (number.value, number.slope) if isinstance(number, Dual) else (number, 0.0)
