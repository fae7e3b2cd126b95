"""Evaluate a formula again where its parts overflow, although its value need not."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..support.types import Array
from .formula import Formula, Leaf, apply, evaluated

_IN_MPMATH = "exp ln cos sin tan cosh sinh tanh acos asin atan atan2 erf power".split()


def in_wide_range(formula: Formula, leaves: Mapping[Leaf, Array], count: int) -> Array:
    """For ``count`` values of each leaf. It is NaN from where the formula truly has no value."""
    extended = {leaf: values.astype(np.longdouble) for leaf, values in leaves.items()}
    with np.errstate(all="ignore"):
        values = np.array(np.broadcast_to(evaluated(formula, extended, _extended), count), float)
    # mpmath's exponents have no limit, but it is slow, so the first true failure ends it.
    for point in np.flatnonzero(~np.isfinite(values)):
        at_point = {leaf: float(all_values[point]) for leaf, all_values in leaves.items()}
        try:
            values[point] = float(evaluated(formula, at_point, _unlimited))
        except (ArithmeticError, TypeError, ValueError):  # a complex value is a TypeError
            break
        if not np.isfinite(values[point]):
            break
    return values


def _extended(name: str, operands: Sequence[Any]) -> Array:
    try:
        return apply(name, operands)
    except TypeError:  # SciPy's functions take only doubles
        return apply(name, [np.asarray(operand, float) for operand in operands])


def _unlimited(name: str, operands: Sequence[Any]) -> Any:
    import mpmath

    if name == "if":
        return operands[1] if operands[0] else operands[2]
    if name in _IN_MPMATH or name.startswith("bessel"):
        if name in ("exp", "cosh", "sinh", "cos", "sin", "tan") and abs(operands[0]) > 1e300:
            return mpmath.mpf(float(apply(name, [float(operands[0])])))  # or it would never end
        try:
            return getattr(mpmath, name.replace("_", ""))(*operands)
        except ZeroDivisionError:  # perhaps in a branch that is not taken
            return mpmath.nan
    return apply(name, [np.array(mpmath.mpmathify(operand), object) for operand in operands])
