"""A complex field as users write it, as a pair of real expressions for Firedrake."""

import numbers
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..support.firedrake_types import Data, Expr, Pair
from ..support.private_api import with_operands
from .data import is_function, rewritten, terminals


class HasParts(Protocol):
    """Such as a ground state, an eigenstate or a stepper."""

    @property
    def real(self) -> Expr: ...

    @property
    def imag(self) -> Expr: ...


#: A number or UFL, real or complex; a (real, imaginary) pair; a state; or a NumPy function.
ComplexData: TypeAlias = Data | complex | Sequence[Data] | HasParts | Callable[..., ArrayLike]

_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Div,
)


def has_parts(value: object) -> bool:
    return all(isinstance(getattr(value, part, None), classes.Expr) for part in ("real", "imag"))


def is_plainly_real(value: object) -> bool:
    if isinstance(value, classes.Expr):
        return not terminals([value], classes.ComplexValue)
    is_complex = isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real)
    return not (is_complex or has_parts(value) or is_function(value) or np.iterable(value))


def is_pair(values: Sequence[object]) -> bool:
    """Whether these can only be the real and the imaginary part of one field."""
    return len(values) == 2 and all(map(is_plainly_real, values))


def split_complex(name: str, expression: Expr) -> tuple[Data, Data]:
    if expression.ufl_shape or not terminals([expression], classes.ComplexValue):
        return expression, 0.0
    done: dict[int, Pair] = {}

    def visit(node: Expr) -> Pair:
        if id(node) not in done:
            done[id(node)] = convert(node)
        return done[id(node)]

    def real_only(node: Expr) -> Expr | None:
        if isinstance(node, (classes.Condition, classes.MultiIndex)):
            return None
        real, imag = visit(node)
        if not isinstance(imag, classes.Zero):
            raise TypeError(
                f"{name} passes a complex value to a comparison or a function that needs a real "
                "one; take abs, real or imag of it, or give a NumPy function of the coordinates."
            )
        return real

    def convert(node: Expr) -> Pair:
        operands, zero = node.ufl_operands, _zero_like(node)
        if isinstance(node, classes.ComplexValue):
            return ufl.as_ufl(node.value().real), ufl.as_ufl(node.value().imag)
        if not terminals([node], classes.ComplexValue):
            return node, zero
        if isinstance(node, _LINEAR):
            pairs = [(o, o) if isinstance(o, classes.MultiIndex) else visit(o) for o in operands]
            real, imag = (with_operands(node, side) for side in zip(*pairs))
            return real, imag
        if isinstance(node, classes.Conditional):
            condition, branches = rewritten(operands[0], real_only), map(visit, operands[1:])
            real, imag = (ufl.conditional(condition, *side) for side in zip(*branches))
            return real, imag
        if type(node) in _RULES:
            parts = [visit(operand) for operand in operands]
            if type(node) in _ALWAYS or not all(isinstance(b, classes.Zero) for _, b in parts):
                real, imag = _RULES[type(node)](*parts)
                return ufl.as_ufl(real), ufl.as_ufl(imag)
        return with_operands(node, (rewritten(operand, real_only) for operand in operands)), zero

    lowered = apply_algebra_lowering(expression)
    return visit(lowered)


def _zero_like(node: Expr) -> Expr:
    return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _times(a: Pair, b: Pair) -> Pair:
    # Not the operator *, which would sum over repeated indices a second time.
    def product(first: Data, second: Data) -> Expr:
        return classes.Product(ufl.as_ufl(first), ufl.as_ufl(second))

    return product(a[0], b[0]) - product(a[1], b[1]), product(a[0], b[1]) + product(a[1], b[0])


def _over(a: Pair, b: Pair) -> Pair:
    if isinstance(b[1], classes.Zero):
        return a[0] / b[0], a[1] / b[0]
    (real, imag), size = _times(a, (b[0], -b[1])), b[0] ** 2 + b[1] ** 2
    return real / size, imag / size


def _exp(z: Pair) -> Pair:
    return ufl.exp(z[0]) * ufl.cos(z[1]), ufl.exp(z[0]) * ufl.sin(z[1])


def _ln(z: Pair) -> Pair:
    return ufl.ln(z[0] ** 2 + z[1] ** 2) / 2, ufl.atan2(z[1], z[0])


def _power(z: Pair, exponent: Pair) -> Pair:
    power, is_real = exponent[0], isinstance(exponent[1], classes.Zero)
    if not is_real:
        return _exp(_times(_ln(z), exponent))
    if isinstance(power, classes.RealValue) and float(power) in range(1, 9):
        return z if float(power) == 1 else _times(z, _power(z, (power - 1, exponent[1])))
    size, angle = (z[0] ** 2 + z[1] ** 2) ** (power / 2), power * ufl.atan2(z[1], z[0])
    return size * ufl.cos(angle), size * ufl.sin(angle)


def _sin(z: Pair) -> Pair:
    return ufl.sin(z[0]) * ufl.cosh(z[1]), ufl.cos(z[0]) * ufl.sinh(z[1])


def _cos(z: Pair) -> Pair:
    return ufl.cos(z[0]) * ufl.cosh(z[1]), -ufl.sin(z[0]) * ufl.sinh(z[1])


def _sinh(z: Pair) -> Pair:
    return _sin(z[::-1])[::-1]


def _cosh(z: Pair) -> Pair:
    return _cos((z[1], -z[0]))


def _tanh(z: Pair) -> Pair:
    """Not sinh over cosh, which overflow far from a soliton."""
    real, imag = ufl.tanh(z[0]), ufl.tan(z[1])
    return _over((real, imag), (1.0, real * imag))


_RULES: dict[type, Callable[..., Pair]] = {
    classes.Product: _times,
    classes.Division: _over,
    classes.Power: _power,
    classes.Sqrt: lambda z: _power(z, (ufl.as_ufl(0.5), classes.Zero())),
    classes.Exp: _exp,
    classes.Ln: _ln,
    classes.Sin: _sin,
    classes.Cos: _cos,
    classes.Tan: lambda z: _tanh(z[::-1])[::-1],
    classes.Sinh: _sinh,
    classes.Cosh: _cosh,
    classes.Tanh: _tanh,
    classes.Abs: lambda z: (ufl.sqrt(z[0] ** 2 + z[1] ** 2), 0.0),
    classes.Conj: lambda z: (z[0], -z[1]),
    classes.Real: lambda z: (z[0], _zero_like(z[0])),
    classes.Imag: lambda z: (z[1], _zero_like(z[1])),
}
#: A real Firedrake refuses these nodes, also around real values.
_ALWAYS = (classes.Conj, classes.Real, classes.Imag)
