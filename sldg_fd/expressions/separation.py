"""Split an expression in x and t into what stands still, a sum of f(t) g(x), and the rest."""

from dataclasses import dataclass, field

import firedrake as fd
import ufl
from ufl import classes

from ..support.firedrake_types import Constant, Expr
from .data import terminals, without_interpolations

_MOST_PRODUCTS = 16
_ONE = ufl.as_ufl(1.0)
_FIELDS = (classes.GeometricQuantity, fd.Function)

#: Pairs (f, g). Where f is 1, the pair stands still.
Products = list[tuple[Expr, Expr]]


@dataclass
class Separated:
    still: list[Expr] = field(default_factory=list)
    products: Products = field(default_factory=list)
    rest: list[Expr] = field(default_factory=list)


def separated(expression: Expr, time: Constant) -> Separated:
    parts, separator = Separated(), _Separator(time)
    for summand in separator.summands(expression):
        products = separator.products(summand)
        if products is None:
            parts.rest.append(summand)
        for f, g in products or []:
            if f is _ONE:
                parts.still.append(g)
            else:
                parts.products.append((f, g))
    return parts


class _Separator:
    def __init__(self, time: Constant) -> None:
        self._time, self._found = time, dict[int, tuple[Expr, Products | None]]()

    def _moves(self, node: Expr) -> bool:
        return any(t is self._time for t in terminals([node], type(self._time)))

    def _is_uniform(self, node: Expr) -> bool:
        varying = [t for t in terminals([node], _FIELDS) if t is not self._time]
        return not varying and not without_interpolations(node)[1]

    def summands(self, node: Expr) -> list[Expr]:
        """With factors that stand still multiplied in, so that -(wall + drive) has two."""
        if self._moves(node) and isinstance(node, classes.Sum):
            return [part for operand in node.ufl_operands for part in self.summands(operand)]
        if self._moves(node) and isinstance(node, classes.Product):
            still, moving = sorted(node.ufl_operands, key=self._moves)
            if not self._moves(still):
                return [classes.Product(still, part) for part in self.summands(moving)]
        return [node]

    def products(self, node: Expr) -> Products | None:
        if id(node) not in self._found:
            found = self._products(node)
            self._found[id(node)] = node, found if len(found or []) <= _MOST_PRODUCTS else None
        return self._found[id(node)][1]

    def _products(self, node: Expr) -> Products | None:
        if node.ufl_shape or node.ufl_free_indices:
            return None
        if not self._moves(node):
            return [(_ONE, node)]
        if self._is_uniform(node):
            return [(node, _ONE)]
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional):
            return self._branches(*operands)
        if isinstance(node, classes.Power):
            squared = isinstance(operands[1], classes.RealValue) and float(operands[1]) == 2
            return (
                _times(self.products(operands[0]), self.products(operands[0])) if squared else None
            )
        if not isinstance(
            node, (classes.Sum, classes.Product, classes.Division, classes.Sin, classes.Cos)
        ):
            return None
        first, last = self.products(operands[0]), self.products(operands[-1])
        if first is None or last is None:
            return None
        if isinstance(node, classes.Sum):
            return first + last
        if isinstance(node, classes.Product):
            return _times(first, last)
        if isinstance(node, classes.Division):
            inverse = [tuple(_ONE if p is _ONE else 1 / p for p in pair) for pair in last]
            return _times(first, [(inverse[0][0], inverse[0][1])]) if len(last) == 1 else None
        if not all(f is _ONE or self._is_uniform(g) for f, g in first):
            return None
        a, b = sum(f * g for f, g in first if f is not _ONE), sum(g for f, g in first if f is _ONE)
        if isinstance(node, classes.Sin):
            return [(ufl.sin(a), ufl.as_ufl(ufl.cos(b))), (ufl.cos(a), ufl.as_ufl(ufl.sin(b)))]
        return [(ufl.cos(a), ufl.as_ufl(ufl.cos(b))), (-ufl.sin(a), ufl.as_ufl(ufl.sin(b)))]

    def _branches(self, condition: Expr, true: Expr, false: Expr) -> Products | None:
        first, second = (
            [] if isinstance(branch, classes.Zero) else self.products(branch)
            for branch in (true, false)
        )
        if first is None or second is None:
            return None
        choose = ufl.conditional
        if self._is_uniform(condition):
            taken = [(choose(condition, f, 0), g) for f, g in first]
            return taken + [(choose(condition, 0, f), g) for f, g in second]
        if not self._moves(condition):
            taken = [(f, choose(condition, g, 0)) for f, g in first]
            return taken + [(f, choose(condition, 0, g)) for f, g in second]
        return None


def _times(first: Products | None, second: Products | None) -> Products | None:
    if first is None or second is None:
        return None
    return [(_product(f, p), _product(g, q)) for f, g in first for p, q in second]


def _product(a: Expr, b: Expr) -> Expr:
    return b if a is _ONE else a if b is _ONE else a * b
