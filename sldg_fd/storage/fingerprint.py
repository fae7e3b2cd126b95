"""A problem's fingerprint: its data, each cell at its own scale, and its formulas in time.

Numbers are compared to a tolerance. A hash would change with the partition's round-off, and a
UFL signature with the version of UFL. Stored files hold all this, so it is part of their format.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..mesh.formula import Leaf, formula_of, same_text, text_of
from ..problem import Problem
from ..support.firedrake_types import Expr
from ..support.parallel import largest, total
from ..support.pieces import pieces
from ..support.types import Array, Fingerprint
from .outline import exactly, probe_functions

#: An entry only on the meshes that have that penalty.
JUMP_PENALTY = "jump penalty"

_TOLERANCE = 1e-9
#: A field that came from an earlier run differs between layouts by round-off of its largest part.
_FIELD_FLOOR = 1e-3


class Probe:
    """Turns the data of a problem into the entries of a fingerprint."""

    def __init__(self, problem: Problem, duration: float) -> None:
        self._problem, self._quadrature, self._comm = problem, problem.quadrature, problem.mesh.comm
        self.points, self.duration = problem.quadrature.size, duration
        self.functions = probe_functions(self._quadrature)
        self._count = float(total(self._comm, self.points))
        lower, upper = problem.quadrature.box
        self._tiny = 1e-14 * min(1.0, duration, *(upper - lower))

    def numbers(self, *numbers: float) -> Array:
        return exactly(*numbers)

    def field(self, values: Array, floor: float) -> Array:
        """Means of each cell's shape, and of the logarithm of its size."""
        per_cell = len(self._quadrature.reference_points)
        columns = values.shape[1] if values.ndim > 1 else 1
        cells = values.reshape(-1, per_cell, columns)
        sums = np.zeros((1 + len(self.functions), columns + 1))
        for some in pieces(len(cells), per_cell * columns):
            sizes = floor + np.abs(cells[some]).max(axis=(1, 2), keepdims=True, initial=0.0)
            logarithms = np.broadcast_to(np.log(sizes / floor), (len(sizes), per_cell, 1))
            features = np.concatenate([cells[some] / sizes, logarithms], 2).reshape(-1, columns + 1)
            # Unweighted, so that the smallest cells count as much as the largest.
            sums[0] += np.ones(len(features)) @ features
            sums[1:] += self.functions[:, per_cell * some.start : per_cell * some.stop] @ features
        means = total(self._comm, sums).T / self._count
        return np.c_[means, np.ones(len(means))]

    def own_scale(self, values: Array, most: float = math.inf) -> Array:
        """As ``field`` where nothing gives a floor: the largest value, then the field beside it."""
        peak = largest(self._comm, np.abs(values))
        shape = self.field(values, min(_FIELD_FLOOR * peak, most) or 1.0)
        return np.vstack([np.full(shape.shape[1], peak), shape])

    def formula(self, expression: Expr) -> str:
        return self.text(expression) if self._problem.clock.drives([expression]) else ""

    def text(self, expression: Expr, **symbols: Expr) -> str:
        symbols |= {"t": self._problem.time, "r": self._problem.real, "s": self._problem.imag}

        def numbers_of(leaf: Leaf) -> Sequence[float]:
            is_symbol = any(leaf.source is symbol for symbol in symbols.values())
            return [] if is_symbol else self._numbers_of(leaf)

        # A coefficient of the density has its unit, so none is too small to count.
        tiny = 0.0 if "density" in symbols else self._tiny
        return text_of(formula_of(expression, symbols), numbers_of, tiny)

    def _numbers_of(self, leaf: Leaf) -> Sequence[float]:
        """For a Function, its largest value and some numbers of order one."""
        if not isinstance(leaf.source, (fd.Function, fd.Interpolate)):
            return []
        if (values := self._quadrature.try_to_evaluate(leaf.expression)) is None:
            return []
        peak, *rows = self.own_scale(values, most=1.0)
        return [peak[0], *(3 + np.array(rows)[:, :-1].ravel() / np.maximum(1, rows[-1][0]))]


def fingerprint(problem: Problem, probe: Probe) -> Fingerprint:
    discrete = discretise(problem)
    with problem.clock.at(0.0):
        weights = problem.quadrature.weights
        marks: Fingerprint = {
            "mesh": probe.field(weights, floor=-largest(problem.mesh.comm, -np.abs(weights))),
            "initial": probe.own_scale(discrete.initial_values()),
        }
        if problem.penalised_facets is not None:
            marks[JUMP_PENALTY] = probe.numbers(1)
        for term, values in discrete.coefficients.by_term.items():
            marks |= term.fingerprint(values(), probe)
    # A term that is zero is as good as none.
    return {name: mark for name, mark in marks.items() if not _is_nothing(mark)}


def _is_nothing(mark: Array | str) -> bool:
    return not (mark if isinstance(mark, str) else mark[..., :-1].any())


def differences(ours: Mapping[str, object], theirs: Mapping[str, object]) -> list[str]:
    """The names under which two fingerprints, or two sets of parameters, disagree."""
    names = dict.fromkeys([*ours, *theirs])
    return [name for name in names if not _agree(ours.get(name), theirs.get(name))]


def _agree(a: object, b: object) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        if a.shape != b.shape or a.dtype.kind != "f":
            return np.array_equal(a, b)
        return bool((np.abs(a - b) <= _TOLERANCE * np.maximum(a[..., -1:], b[..., -1:])).all())
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-13)
    if isinstance(a, str) and isinstance(b, str) and a != b:
        return same_text(a, b, _TOLERANCE)
    return type(a) is type(b) and bool(a == b)
