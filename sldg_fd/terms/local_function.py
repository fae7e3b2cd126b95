"""A function of the solution at one point, as a formula."""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..cells.laws import DensityLaw
from ..expressions.data import rewritten, terminals
from ..expressions.formula import formula_of, leaves_of
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr, Function, Mesh
from ..support.types import Array

_VARYING = (classes.GeometricQuantity, fd.Function)


def symbol(mesh: Mesh, name: str) -> Function:
    """It stands for a value at a point. A Constant would let math.exp of it pass for a number."""
    # Of degree 1, or UFL would make its derivatives 0 before they can be refused.
    function = fd.Function(spaces.dg_space(mesh, 1), name=name)
    function.dat.data_wo[:] = np.nan  # which exposes an integral of it
    return function


class LocalFunction:
    """``expression`` is real UFL in the ``symbols``, and may hold fields and Constants."""

    def __init__(self, name: str, expression: Expr, symbols: Mapping[str, Function]) -> None:
        self.name, self.expression, self.symbols = name, expression, symbols
        self._ids = set(map(id, symbols.values()))
        data = terminals([expression], (fd.Constant, fd.Function))
        self.inputs = tuple(terminal for terminal in data if id(terminal) not in self._ids)

    @property
    def is_local(self) -> bool:
        """False if it differentiates or interpolates a symbol."""
        kinds, nodes = (classes.Derivative, fd.Interpolate), unique_pre_traversal(self.expression)
        return not any(isinstance(node, kinds) and self._holds_a_symbol(node) for node in nodes)

    def _holds_a_symbol(self, node: Expr) -> bool:
        return any(id(found) in self._ids for found in terminals([node], fd.Function))

    def __call__(self, value: Expr) -> Expr:
        """With that in place of each symbol."""
        return rewritten(self.expression, lambda node: value if id(node) in self._ids else None)

    def fields(self) -> list[Expr]:
        return list(self._divided()[2].values())

    def _divided(self) -> tuple[Expr, dict[str, Expr], dict[str, Expr]]:
        """A skeleton, its terminals by name, and the parts that vary in space behind those."""
        names, parts = dict(self.symbols), dict[str, Expr]()

        def set_aside(node: Expr) -> Expr | None:
            if isinstance(node, (classes.MultiIndex, classes.Label)) or self._holds_a_symbol(node):
                return None
            is_condition = isinstance(node, classes.Condition)
            if not is_condition and (node.ufl_shape or node.ufl_free_indices):
                return None
            if not terminals([node], _VARYING):
                return node
            name = f"part{len(parts)}"
            names[name] = fd.Constant(0.0)
            parts[name] = ufl.conditional(node, 1.0, 0.0) if is_condition else node
            return ufl.gt(names[name], 0.5) if is_condition else names[name]

        return rewritten(self.expression, set_aside), names, parts

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DensityLaw]:
        """The quadrature evaluates the parts that vary in space and hold no symbol."""
        skeleton, names, parts = self._divided()
        evaluators = dict[tuple[str, ...], Callable[[], Array]]()

        def evaluate() -> DensityLaw:
            formula = formula_of(skeleton, names)
            leaves = [leaf for leaf in leaves_of(formula) if leaf.name not in self.symbols]
            if not leaves:
                return DensityLaw(formula)
            if (key := tuple(leaf.name for leaf in leaves)) not in evaluators:
                fields = [parts.get(leaf.name, leaf.expression) for leaf in leaves]
                evaluators[key] = quadrature.evaluator(self.name, fields)
            return DensityLaw(formula, tuple(leaves), evaluators[key]())

        return evaluate

    def refuse_unknown(self, law: DensityLaw, argument: str) -> None:
        if law.code.unknown:
            raise ValueError(
                f"{self.name} applies {law.code.unknown} to {argument}, which is not offered; "
                "use arithmetic, conditional and the elementary functions."
            )
