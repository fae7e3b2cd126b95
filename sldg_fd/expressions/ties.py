"""Decide a jump that lies exactly on a quadrature point as exact arithmetic would.

The round-off in a point's coordinates depends on how its cell is oriented, and so on the
partition. Left alone, it would decide ``x < y`` on the diagonal of a mesh.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl import classes

from ..support.firedrake_types import Expr, Mesh
from ..support.types import Array
from .data import rewritten, terminals

_ROUNDOFF = 1e-14
_SLANT = np.array([1.0, 0.6180339887, 0.3819660113])  # along no jump that anyone writes
_FIELDS = (classes.SpatialCoordinate, fd.Function)


class Ties:
    """For a mesh whose coordinates reach ``reach`` in magnitude along each axis."""

    def __init__(self, mesh: Mesh, reach: Array) -> None:
        self._x = fd.SpatialCoordinate(mesh)
        self._shifted = self._x + fd.Constant(_ROUNDOFF * reach * _SLANT[: len(reach)])

    def settled(self, expression: Expr) -> Expr:
        """The same, but two sides of a comparison that differ by round-off count as equal."""
        return rewritten(expression, self._rule)

    def _rule(self, node: Expr) -> Expr | None:
        if isinstance(node, fd.Interpolate):
            return node
        if type(node) not in (*_COMPARISONS, classes.Atan2) or not terminals([node], _FIELDS):
            return None
        a, b = map(self.settled, node.ufl_operands)
        if isinstance(node, classes.Atan2):  # it jumps where its first argument changes sign
            return ufl.atan2(ufl.conditional(_size(a) > self._slack(a), a, 0.0), b)
        slack = self._slack(a - b) + _ROUNDOFF * ufl.min_value(_size(a), _size(b))
        return _COMPARISONS[type(node)](a - b, slack)

    def _slack(self, value: Expr) -> Expr:
        """How far round-off in the coordinates can move ``value``."""

        def shift(node: Expr) -> Expr | None:
            if isinstance(node, (fd.Interpolate, classes.Condition, classes.Derivative)):
                return node
            return self._shifted if isinstance(node, classes.SpatialCoordinate) else None

        change = _size(rewritten(value, shift) - value)
        # Only NaN and infinity fail this, as when the shift leaves the domain of a root.
        return ufl.conditional(change < 1e300, change, 0.0)


def _size(value: Expr) -> Expr:
    """Not ``abs``: UFL 2026.2 turns the inner node of abs(abs(f)) into its own operand."""
    return ufl.max_value(value, -value)


_COMPARISONS = {
    classes.LT: lambda gap, slack: ufl.lt(gap, -slack),
    classes.LE: lambda gap, slack: ufl.le(gap, slack),
    classes.GT: lambda gap, slack: ufl.gt(gap, slack),
    classes.GE: lambda gap, slack: ufl.ge(gap, -slack),
    classes.EQ: lambda gap, slack: ufl.le(_size(gap), slack),
    classes.NE: lambda gap, slack: ufl.gt(_size(gap), slack),
}
