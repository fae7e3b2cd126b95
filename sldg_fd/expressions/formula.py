"""A scalar UFL expression as a small tree of the package's own, to print or to evaluate in NumPy.

The tree has no indices and no tensors, and its sums and products are flat, with their numbers
folded. So it does not show how a version of UFL names, orders or simplifies things. Stored files
hold its text, which is therefore part of their format.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives

from ..support.firedrake_types import Expr
from ..support.types import Array
from .calls import NO_POINT, CalledNumber, Sampled, is_called_in_time
from .data import rewritten, terminals


@dataclass(frozen=True, eq=False)
class Leaf:
    """A component of the position, of a Function or its derivatives, or of the mesh's geometry."""

    name: str
    #: The same in UFL, and the terminal that it is made from.
    expression: Expr
    source: Expr


@dataclass(frozen=True, eq=False)
class Operation:
    name: str
    operands: tuple[Formula, ...]


Formula: TypeAlias = float | Leaf | Operation

_NUMBER = re.compile(r"<(-?(?:\d+\.?\d*(?:e[+-]\d+)?|inf|nan))>")
_LONGEST_TEXT = 20_000
#: By name: the UFL class, and the same in NumPy.
_OPERATIONS: dict[str, tuple[type, Callable[..., Array]]] = {
    "sum": (classes.Sum, lambda *parts: reduce(np.add, parts)),
    "product": (classes.Product, lambda *parts: reduce(np.multiply, parts)),
    "power": (classes.Power, np.power),
    "abs": (classes.Abs, np.abs),
    "min": (classes.MinValue, np.minimum),
    "max": (classes.MaxValue, np.maximum),
    "if": (classes.Conditional, np.where),
    "less": (classes.LT, np.less),
    "at_most": (classes.LE, np.less_equal),
    "equal": (classes.EQ, np.equal),
    "unequal": (classes.NE, np.not_equal),
    "and": (classes.AndCondition, np.logical_and),
    "or": (classes.OrCondition, np.logical_or),
    "not": (classes.NotCondition, np.logical_not),
    "exp": (classes.Exp, np.exp),
    "ln": (classes.Ln, np.log),
    "cos": (classes.Cos, np.cos),
    "sin": (classes.Sin, np.sin),
    "tan": (classes.Tan, np.tan),
    "cosh": (classes.Cosh, np.cosh),
    "sinh": (classes.Sinh, np.sinh),
    "tanh": (classes.Tanh, np.tanh),
    "acos": (classes.Acos, np.arccos),
    "asin": (classes.Asin, np.arcsin),
    "atan": (classes.Atan, np.arctan),
    "atan2": (classes.Atan2, np.arctan2),
    "erf": (classes.Erf, special.erf),
    "bessel_j": (classes.BesselJ, special.jv),
    "bessel_y": (classes.BesselY, special.yv),
    "bessel_i": (classes.BesselI, special.iv),
    "bessel_k": (classes.BesselK, special.kv),
}
_NAMES = {kind: name for name, (kind, _) in _OPERATIONS.items()}


#: It takes the name of an operation and the values of its operands.
Operate: TypeAlias = Callable[[str, Sequence[Any]], Any]


def _in_numpy(name: str, operands: Sequence[Array | float]) -> Array:
    if name in _OPERATIONS:
        return _OPERATIONS[name][1](*operands)
    return np.array(np.broadcast_arrays(*operands) if name == "list" else np.nan)


def apply(name: str, operands: Sequence[Array | float]) -> Array:
    """An operation in NumPy. One that a later UFL adds gives NaN."""
    with np.errstate(all="ignore"):
        return _in_numpy(name, operands)


def operation_on(name: str, *operands: Formula) -> Formula:
    if name in ("sum", "product"):
        same = [
            o.operands if isinstance(o, Operation) and o.name == name else [o] for o in operands
        ]
        flat = [part for parts in same for part in parts]
        neutral = float(name == "product")
        number = float(apply(name, [neutral, *(o for o in flat if isinstance(o, float))]))
        operands = tuple(o for o in flat if not isinstance(o, float))
        operands += (number,) * (number != neutral or not operands)
        if len(operands) == 1:
            return operands[0]
    numbers = [operand for operand in operands if isinstance(operand, float)]
    if len(numbers) == len(operands) and name in _OPERATIONS:
        return float(apply(name, numbers))
    return Operation(name, operands)


def formula_of(expression: Expr, names: Mapping[str, Expr]) -> Formula:
    """``names`` has the terminals that stay symbols. Other Constants give their present values.

    A vector becomes the operation "list".
    """
    symbols = {id(terminal): name for name, terminal in names.items()}
    done: dict[tuple[object, ...], Formula] = {}

    def visit(node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Formula:
        key = id(node), component, *(indices[i] for i in node.ufl_free_indices)
        if key not in done:
            done[key] = convert(node, component, indices)
        return done[key]

    def convert(node: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Formula:
        parts = node.ufl_operands
        if isinstance(node, classes.Indexed):
            fixed = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in parts[1]
            )
            return visit(parts[0], tuple(fixed), indices)
        if isinstance(node, classes.ComponentTensor):
            return visit(
                parts[0], (), indices | {i.count(): c for i, c in zip(parts[1], component)}
            )
        if isinstance(node, classes.ListTensor):
            return visit(parts[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            each = ({**indices, parts[1][0].count(): i} for i in range(node.dimension()))
            return operation_on("sum", *(visit(parts[0], component, values) for values in each))
        if isinstance(node, (classes.Variable, classes.Conj, classes.Real)):
            return visit(parts[0], component, indices)
        if not parts or isinstance(node, (classes.Grad, fd.Interpolate)):
            return _leaf(node, component, symbols)
        operands = [visit(part, component if part.ufl_shape else (), indices) for part in parts]
        if isinstance(node, classes.Division):
            return operation_on("product", operands[0], operation_on("power", operands[1], -1.0))
        if isinstance(node, classes.Sqrt):
            return operation_on("power", operands[0], 0.5)
        if isinstance(node, (classes.GT, classes.GE)):
            return operation_on(
                "less" if isinstance(node, classes.GT) else "at_most", *operands[::-1]
            )
        if isinstance(node, classes.Restricted):
            return operation_on("this_side" if node.side() == "+" else "other_side", *operands)
        return operation_on(_NAMES.get(type(node), type(node).__name__.lower()), *operands)

    def look_inside(node: Expr) -> Expr | None:
        """An interpolation counts as a field, unless it holds a symbol such as the time."""
        if not isinstance(node, fd.Interpolate):
            return None
        held = terminals(node.ufl_operands, (fd.Constant, fd.Function))
        return (
            rewritten(node.ufl_operands[0], look_inside) if symbols.keys() & map(id, held) else node
        )

    expanded = expand_derivatives(rewritten(expression, look_inside))
    if expanded.ufl_shape:
        return Operation("list", tuple(visit(expanded, (i,), {}) for i in range(len(expanded))))
    return visit(expanded, (), {})


def _leaf(node: Expr, component: tuple[int, ...], symbols: dict[int, str]) -> Formula:
    source, derivatives = node, 0
    while isinstance(source, classes.Grad):
        source, derivatives = source.ufl_operands[0], derivatives + 1
    if id(source) in symbols:
        name = symbols[id(source)]
    elif isinstance(source, CalledNumber) and id(source.time) not in symbols:
        return float(source.now(NO_POINT)[0])
    elif is_called_in_time(source):
        name = "function of t"
    elif isinstance(source, fd.Constant):
        return float(source.dat.data_ro.reshape(source.ufl_shape)[component])
    elif isinstance(source, classes.Zero):
        return 0.0
    elif isinstance(source, classes.ConstantValue):
        return float(source[component] if component else source)
    elif isinstance(source, (fd.Function, fd.Interpolate)):
        name = "field"
    else:
        name = (
            "x" if isinstance(source, classes.SpatialCoordinate) else type(source).__name__.lower()
        )
    name = "d" * derivatives + name + "".join(f"_{index}" for index in component)
    return Leaf(name, node[component] if component else node, source)


def parts_of(formula: Formula) -> Iterator[Leaf | Operation]:
    """Each once, after its operands."""
    seen = set()

    def visit(part: Formula) -> Iterator[Leaf | Operation]:
        if not isinstance(part, float) and part not in seen:
            seen.add(part)
            for operand in part.operands if isinstance(part, Operation) else ():
                yield from visit(operand)
            yield part

    return visit(formula)


def leaves_of(formula: Formula) -> list[Leaf]:
    return [part for part in parts_of(formula) if isinstance(part, Leaf)]


def value_of_leaf(leaf: Leaf, points: Array, t: float) -> Any:
    """Of a coordinate, of something that was made from a user's function, or else of the time."""
    if isinstance(leaf.source, CalledNumber):
        return leaf.source.at(t)
    if isinstance(leaf.source, Sampled):
        return leaf.source.exact(points, t)
    return points[:, int(leaf.name[2:])] if leaf.name.startswith("x_") else t


class Evaluator:
    """Evaluates formulas on numbers or arrays, again and again. Each part is worked out once."""

    def __init__(self, *formulas: Formula) -> None:
        self._formulas = formulas
        parts = dict.fromkeys(part for formula in formulas for part in parts_of(formula))
        self.leaves = [part for part in parts if isinstance(part, Leaf)]
        #: Each comes after its operands.
        self.operations = [part for part in parts if isinstance(part, Operation)]

    def parts(
        self, value_of: Callable[[Leaf], Any], operate: Operate = _in_numpy
    ) -> dict[Formula, Any]:
        """The values of all leaves and operations."""
        values: dict[Formula, Any] = {leaf: value_of(leaf) for leaf in self.leaves}
        with np.errstate(all="ignore"):
            for part in self.operations:
                values[part] = operate(part.name, [values.get(o, o) for o in part.operands])
        return values

    def __call__(self, value_of: Callable[[Leaf], Any], operate: Operate = _in_numpy) -> list[Any]:
        """The value of each formula."""
        values = self.parts(value_of, operate)
        return [values.get(formula, formula) for formula in self._formulas]


def evaluated(formula: Formula, leaves: Mapping[Leaf, Any], operate: Operate = _in_numpy) -> Any:
    """The value of one formula, for some values of each leaf."""
    return Evaluator(formula)(leaves.__getitem__, operate)[0]


def text_of(
    formula: Formula,
    numbers_of: Callable[[Leaf], Sequence[float]],
    tiny: float = 0.0,
    squash: Callable[[Sequence[float]], Array] = np.arcsinh,
) -> str:
    """With numbers in angle brackets. Those below ``tiny`` count as the round-off of zero.

    A very long part gives one number, a sum over its own after ``squash``.
    """

    def call(name: str, arguments: Sequence[str]) -> str:
        return f"{name}({', '.join(arguments)})" if arguments else name

    @cache
    def text(part: Formula) -> str:
        if isinstance(part, float):
            return f"<{0.0 if abs(part) < tiny else part!r}>"
        if isinstance(part, Leaf):
            return call(part.name, [text(float(number)) for number in numbers_of(part)])
        texts = [text(operand) for operand in part.operands]
        if part.name == "sum" and len(texts := [t for t in texts if t != "<0.0>"]) == 1:
            return texts[0]
        if part.name in ("sum", "product", "min", "max", "and", "or", "equal", "unequal"):
            texts = in_order(texts)
        if len(whole := call(part.name, texts)) <= _LONGEST_TEXT:
            return whole
        # Parts that are used again and again would double the text each time.
        shape, numbers = _split(whole)
        mixed = squash(numbers) @ (2 + np.sin(np.arange(len(numbers))))
        return call(f"long_{hashlib.sha256(shape.encode()).hexdigest()[:16]}", [text(float(mixed))])

    return text(formula)


def in_order(texts: Sequence[str]) -> list[str]:
    """An order that round-off does not change."""
    return sorted(texts, key=lambda text: (_split(text)[0], [f"{n:.5e}" for n in _split(text)[1]]))


def _split(text: str) -> tuple[str, list[float]]:
    return _NUMBER.sub("<>", text), [float(number) for number in _NUMBER.findall(text)]


def same_text(first: str, second: str, tolerance: float) -> bool:
    (shape, ours), (other, theirs) = _split(first), _split(second)
    close = (
        math.isclose(a, b, rel_tol=tolerance) or repr(a) == repr(b) for a, b in zip(ours, theirs)
    )
    return shape == other and all(close)


def function_of_time(formulas: Sequence[Formula]) -> Callable[[float], list[float]]:
    """The formulas' only leaves must be the time, and functions of it."""
    evaluate = Evaluator(*formulas)
    return lambda t: [float(v) for v in evaluate(lambda leaf: value_of_leaf(leaf, NO_POINT, t))]


def present_value(expression: Expr) -> float:
    """Of a scalar that holds only numbers and Constants."""
    return float(evaluated(formula_of(expression, {}), {}))
