"""A problem's fingerprint: its data, each cell at its own scale, and its formulas in time.

Numbers are compared to a tolerance. A hash would change with the partition's round-off, and a
UFL signature with the version of UFL. Stored files hold all this, so it is part of their format.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..expressions.formula import Leaf, formula_of, same_text, text_of
from ..problem import Problem
from ..support.firedrake_types import Expr
from ..support.parallel import largest, total
from ..support.pieces import pieces
from ..support.types import Array, Fingerprint
from .canonical import canonical
from .outline import exactly, probe_functions

#: An entry only on the meshes that have that penalty.
JUMP_PENALTY = "jump penalty"

TOLERANCE = 1e-9
#: For data that a solver has made. It stops at a tolerance, and not at the same digit everywhere.
_TOLERANCE_IF_COMPUTED = 1e-6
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
        #: Whether it writes formulas as format 2 did, which took any tiny number for zero.
        self._as_in_format_2, self._texts = False, 0

    def in_both_formats(self, marks: Callable[[], Fingerprint]) -> tuple[Fingerprint, Fingerprint]:
        """For formats 3 and 2. They differ only in their formulas."""
        texts, new = self._texts, marks()
        self._as_in_format_2 = True
        try:
            return new, new if texts == self._texts else marks()
        finally:
            self._as_in_format_2 = False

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
        text = self.text(expression) if self._problem.clock.drives([expression]) else ""
        return text if self._as_in_format_2 or re.search(r"\b(t|long_\w+)\b", text) else ""

    def text(self, expression: Expr, **symbols: Expr) -> str:
        symbols |= {"t": self._problem.time, "r": self._problem.real, "s": self._problem.imag}

        @cache
        def numbers_of(leaf: Leaf) -> Sequence[float]:
            is_symbol = any(leaf.source is symbol for symbol in symbols.values())
            return [] if is_symbol else self._numbers_of(leaf)

        # A coefficient of the density has its unit, so none is too small to count.
        tiny = 0.0 if "density" in symbols else self._tiny
        formula, self._texts = formula_of(expression, symbols), self._texts + 1
        if self._as_in_format_2:
            return text_of(formula, numbers_of, tiny)

        def size_of(leaf: Leaf) -> float:
            if leaf.name.startswith("x_"):
                return float(np.abs(self._quadrature.box)[:, int(leaf.name[2:])].max())
            return self.duration if leaf.name == "t" else [*numbers_of(leaf), math.nan][0]

        return text_of(canonical(formula, size_of, tiny), numbers_of, squash=_at_any_scale)

    def _numbers_of(self, leaf: Leaf) -> Sequence[float]:
        """For a Function, its largest value and some numbers of order one."""
        if not isinstance(leaf.source, (fd.Function, fd.Interpolate)):
            return []
        if (values := self._quadrature.try_to_evaluate(leaf.expression)) is None:
            return []
        peak, *rows = self.own_scale(values, most=1.0)
        return [peak[0], *(3 + np.array(rows)[:, :-1].ravel() / np.maximum(1, rows[-1][0]))]


def _at_any_scale(numbers: Sequence[float]) -> Array:
    sizes = np.abs(numbers)
    return np.asarray(np.arcsinh(numbers) + np.sin(np.log(np.where(sizes > 0, sizes, 1.0))))


def fingerprints(problem: Problem, probe: Probe) -> tuple[Fingerprint, Fingerprint]:
    """For formats 3 and 2."""
    discrete = discretise(problem)
    with problem.clock.at(0.0):
        weights = problem.quadrature.weights
        new: Fingerprint = {
            "mesh": probe.field(weights, floor=-largest(problem.mesh.comm, -np.abs(weights))),
            "initial": probe.own_scale(discrete.initial_values()),
        }
        if problem.penalised_facets is not None:
            new[JUMP_PENALTY] = probe.numbers(1)
        old = dict(new)
        for term, values in discrete.coefficients.by_term.items():
            marks, old_marks = probe.in_both_formats(partial(term.fingerprint, values(), probe))
            shared = term.canonical_fingerprint(values(), probe)
            new, old = new | (marks if shared is None else shared), old | old_marks
    # A term that is zero is as good as none.
    new = {name: mark for name, mark in new.items() if not _is_nothing(mark, "<0.0>")}
    return new, {name: mark for name, mark in old.items() if not _is_nothing(mark)}


def _is_nothing(mark: Array | str, zero: str = "") -> bool:
    return mark in ("", zero) if isinstance(mark, str) else not mark[..., :-1].any()


def differences(
    ours: Mapping[str, object], theirs: Mapping[str, object], computed: tuple[str, ...] = ()
) -> list[str]:
    """The names under which two fingerprints, or two sets of parameters, disagree.

    Names that begin with one of ``computed`` are compared less strictly.
    """

    def agree(name: str) -> bool:
        tolerance = _TOLERANCE_IF_COMPUTED if name.startswith(computed) else TOLERANCE
        return _agree(ours.get(name), theirs.get(name), tolerance)

    return [name for name in dict.fromkeys([*ours, *theirs]) if not agree(name)]


def _agree(a: object, b: object, tolerance: float) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        if a.shape != b.shape or a.dtype.kind != "f":
            return np.array_equal(a, b)
        return bool((np.abs(a - b) <= tolerance * np.maximum(a[..., -1:], b[..., -1:])).all())
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-13)
    if isinstance(a, str) and isinstance(b, str) and a != b:
        return same_text(a, b, tolerance)
    return type(a) is type(b) and bool(a == b)
