"""One form for the formulas that mean the same, whatever the units.

A number may be the round-off of a zero, or just small. It counts as zero only beside other terms
that it cannot change.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...expressions.data import is_uniform, value_of
from ...expressions.formula import Formula, Leaf, Operation, operation_on

_NEGLIGIBLE = 1e-13
_ADDS_UP = ("sum", "less", "at_most", "min", "max")
_BOUNDED = ("sin", "tanh", "erf", "atan")


def canonical(formula: Formula, size_of: Callable[[Leaf], float], tiny: float) -> Formula:
    """``size_of`` gives NaN where it cannot tell. Only a number below ``tiny`` can be round-off."""

    @cache
    def size(part: Formula) -> float:
        if isinstance(part, float):
            return abs(part)
        if isinstance(part, Leaf):
            return size_of(part)
        sizes = [size(operand) for operand in part.operands[part.name == "if" :]]
        if part.name == "product":
            return math.prod(sizes)
        if part.name == "power" and isinstance(part.operands[1], float) and part.operands[1] > 0:
            with np.errstate(over="ignore"):
                return float(np.power(sizes[0], sizes[1]))
        if part.name in ("sum", "if", "abs", "min", "max"):
            return float(np.max(sizes))
        return (
            min(sizes[0], 1.0) if part.name in _BOUNDED else 1.0 if part.name == "cos" else math.nan
        )

    def is_roundoff(part: Formula, beside: float) -> bool:
        factor = (
            part.operands[-1] if isinstance(part, Operation) and part.name == "product" else part
        )
        return (
            isinstance(factor, float) and abs(factor) < tiny and size(part) < _NEGLIGIBLE * beside
        )

    @cache
    def visit(part: Formula) -> Formula:
        if isinstance(part, float):
            return part + 0.0  # without the sign of a zero
        if isinstance(part, Leaf):
            is_number = part.name == "field" and is_uniform(part.source)
            return value_of(part.source) if is_number else part
        name, operands = part.name, [visit(operand) for operand in part.operands]
        if name in _ADDS_UP:
            most = float(np.fmax.reduce([size(operand) for operand in operands]))
            operands = [0.0 if is_roundoff(operand, most) else operand for operand in operands]
        if name == "product" and 0.0 in operands:
            return 0.0
        if name == "power" and operands[1] in (0.0, 1.0):
            return operands[0] if operands[1] else 1.0
        if name == "if" and (isinstance(operands[0], float) or operands[1] == operands[2]):
            return operands[1 if operands[0] else 2]
        return operation_on(name, *operands)

    return visit(formula)
