"""The values of a potential that depends on time, with Firedrake called as seldom as can be."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from ufl.algebra import Sum

from ..expressions.data import Tracked
from ..expressions.separation import separated
from ..flows.turns import StillTurn, Turn
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Constant, Expr
from ..support.types import Array
from .clock import Clock


class DrivenPotential:
    """Of each f(t) g(x), g is tabulated once and f is worked out in Python."""

    def __init__(self, name: str, expression: Expr, clock: Clock, quadrature: Quadrature) -> None:
        self._name, self._quadrature = name, quadrature
        self._expression, parts = expression, separated(expression, clock.constant)
        self._whole: Callable[[], Array] | None = None
        comm = quadrature.mesh.comm

        def evaluator(summands: list[Expr], time: Constant | None = None) -> Callable[[], Array]:
            evaluate = quadrature.evaluator(name, [reduce(Sum, summands)], time)
            return lambda: evaluate()[:, 0]

        self._still = None
        if parts.still:
            still = evaluator(parts.still)
            self._still = Tracked(parts.still, lambda: StillTurn(still()), comm)
        self._rest = evaluator(parts.rest, clock.constant) if parts.rest else None
        self._products = None
        if parts.products:
            factors, shapes = zip(*parts.products)
            tabulate = quadrature.evaluator(name, shapes)

            def table() -> Array | None:
                try:
                    return np.ascontiguousarray(tabulate().T)
                except ValueError:  # perhaps only in a branch that the time does not take
                    return None

            self._products = clock.reader(factors, comm), Tracked(shapes, table, comm)

    def __call__(self) -> list[StillTurn | Turn]:
        still = [self._still()] if self._still else []
        driven: Any = self._rest() if self._rest else 0.0
        if self._products:
            factors, table = self._products[0](), self._products[1]()
            if table is None or not np.isfinite(sum(factors)):
                driven = self._unseparated() - sum(turn.values for turn in still)
            else:
                driven = np.dot(factors, table) + driven
        return [*still, Turn(driven)] if self._rest or self._products else [*still]

    def _unseparated(self) -> Array:
        """It gives the right values, or the right error."""
        self._whole = self._whole or self._quadrature.evaluator(self._name, [self._expression])
        return self._whole()[:, 0]
