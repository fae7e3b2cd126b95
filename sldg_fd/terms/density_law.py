"""A function of the density |u|², as the user wrote it in UFL."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..cells.laws import DensityLaw
from ..expressions.data import real_scalar, rewritten, terminals
from ..expressions.formula import Leaf, formula_of, parts_of
from ..expressions.law_code import DENSITY
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere, guarded
from ..support.types import Array

_LARGEST_AT_FLOOR = 1e30
_VARYING = (classes.GeometricQuantity, fd.Function)


class DensityFunction:
    """``function`` takes the density and gives UFL, which may hold fields and Constants."""

    def __init__(self, name: str, function: Callable[[Expr], object], mesh: Mesh) -> None:
        # Of degree 1, or UFL would make its derivatives 0 before they can be refused.
        self._name, self.symbol = name, fd.Function(spaces.dg_space(mesh, 1), name="density")
        # A Constant would let math.exp(density) pass for a number. NaN exposes an integral of it.
        self.symbol.dat.data_wo[:] = np.nan
        remedy = (
            "write it with UFL's operations on the density at one point, such as "
            "lambda density: density / (1 + density); use conditional in place of if"
        )
        try:
            with guarded(mesh.comm):
                value = function(self.symbol)
        except Exception as error:
            raise TypeError(f"{name} failed on a UFL density ({error}); {remedy}.") from error
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError(f"{name} is not finite; {remedy}.")
        self.expression = real_scalar(name, value, mesh)
        nonlocal_kinds = classes.Derivative, fd.Interpolate
        nodes = unique_pre_traversal(self.expression)
        if any(isinstance(node, nonlocal_kinds) and self._holds_density(node) for node in nodes):
            raise ValueError(f"{name} differentiates or interpolates the density; {remedy}.")
        data = terminals([self.expression], (fd.Constant, fd.Function))
        self.inputs = tuple(terminal for terminal in data if terminal is not self.symbol)

    def _holds_density(self, node: Expr) -> bool:
        return any(found is self.symbol for found in terminals([node], fd.Function))

    def __call__(self, density: Expr) -> Expr:
        return rewritten(self.expression, lambda node: density if node is self.symbol else None)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DensityLaw]:
        """Firedrake evaluates the parts that vary in space and do not hold the density."""
        names, parts = {DENSITY: self.symbol}, dict[str, Expr]()

        def set_aside(node: Expr) -> Expr | None:
            if isinstance(node, (classes.MultiIndex, classes.Label)) or self._holds_density(node):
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

        skeleton = rewritten(self.expression, set_aside)
        evaluators = dict[tuple[str, ...], Callable[[], Array]]()

        def evaluate() -> DensityLaw:
            formula = formula_of(skeleton, names)
            leaves = [p for p in parts_of(formula) if isinstance(p, Leaf) and p.name != DENSITY]
            if not leaves:
                return DensityLaw(formula)
            if (key := tuple(leaf.name for leaf in leaves)) not in evaluators:
                fields = [parts.get(leaf.name, leaf.expression) for leaf in leaves]
                evaluators[key] = quadrature.evaluator(self._name, fields)
            return DensityLaw(formula, tuple(leaves), evaluators[key]())

        return evaluate

    def check_finite(self, quadrature: Quadrature, initial_density: Array) -> None:
        law, comm = self.evaluator(quadrature)(), quadrature.mesh.comm
        if law.code.unknown:
            raise ValueError(
                f"{self._name} applies {law.code.unknown} to the density, which is not offered; "
                "use arithmetic, conditional and the elementary functions."
            )
        for where, density, bound in [
            ("the initial density", initial_density, np.inf),
            ("density 0", 0 * initial_density, _LARGEST_AT_FLOOR),
        ]:
            if anywhere(comm, not (np.abs(law(density)) < bound).all()):
                raise ValueError(
                    f"{self._name} is not finite at {where}; look for a division by zero, or a "
                    "root or logarithm of a negative number, and regularise it, as in "
                    "1 / (1e-6 + density)."
                )
