"""Turns data into the entries of a fingerprint: each cell at its own scale, and formulas as text.

A UFL signature would change with the version of UFL.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar, cast

import firedrake as fd
import numpy as np

from ...expressions.calls import Called, is_called_in_time
from ...expressions.formula import Formula, Leaf, formula_of, text_of
from ...expressions.law_code import DENSITY, PART
from ...mesh.quadrature import Quadrature
from ...space import Discretisation
from ...support.firedrake_types import Expr
from ...support.parallel import largest, total
from ...support.pieces import pieces
from ...support.types import Array, Fingerprint
from ...terms import Term
from .canonical import canonical

T = TypeVar("T")

# Slow probes see smooth changes, and fast ones see the position of every quadrature point.
WAVES = np.array([[1.3, 2.9, 4.7], [7.1, -5.3, 3.7], [61.7, 43.1, -79.3], [997.3, -641.9, 829.1]])
#: A field that came from an earlier run differs between layouts by round-off of its largest part.
_FIELD_FLOOR = 1e-3
#: At which a function of the time is called.
_TIMES, _POINTS = 512, 64


def probe_functions(quadrature: Quadrature) -> Array:
    """Their values at the quadrature points: (probes, points)."""
    lower, upper = quadrature.box
    return np.cos(WAVES[:, : len(lower)] @ ((quadrature.points - lower) / (upper - lower)).T + 0.7)


class Probe:
    """It serves a run of length ``duration``. Probes of one run share their ``memory``."""

    #: The texts of a formula that is as good as none.
    nothing: tuple[str, ...] = "", "<0.0>"

    def __init__(
        self, discrete: Discretisation, duration: float, memory: dict[object, Any]
    ) -> None:
        self.discrete, self.duration, self._memory = discrete, duration, memory
        self.equation = equation = discrete.equation
        self._quadrature, self._comm = equation.quadrature, equation.mesh.comm
        self.points = equation.quadrature.size
        self.functions = self.remembered("functions", lambda: probe_functions(equation.quadrature))
        self._count = float(total(self._comm, self.points))
        lower, upper = equation.quadrature.box
        self._tiny = 1e-14 * min(1.0, duration, *(upper - lower))

    def remembered(self, name: object, make: Callable[[], T]) -> T:
        key = (self.discrete, name)
        if key not in self._memory:
            self._memory[key] = make()
        return cast("T", self._memory[key])

    def of_term(self, term: Term, values: object) -> Fingerprint:
        return term.fingerprint(values, self)

    def floor_of_trials(self, found: list[Array], charge: float) -> Array | float:
        """Keeps the round-off of a value that vanishes from counting: its size on other states."""
        if len({len(each) for each in found}) > 1:
            return float(np.abs(np.concatenate(found)).max())
        return np.tile(np.abs(found).max(axis=0), len(found))

    def numbers(self, *numbers: float) -> Array:
        return np.array([[number, abs(number)] for number in numbers]).reshape(-1, 2)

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
        text = self.text(expression) if self.equation.clock.drives([expression]) else ""
        return text if re.search(r"\b(t|long_\w+)\b", text) else ""

    def text(self, expression: Expr, **symbols: Expr) -> str:
        symbols |= {"t": self.equation.clock.constant, **self.equation.stand_ins}

        @cache
        def numbers_of(leaf: Leaf) -> Sequence[float]:
            is_symbol = any(leaf.source is symbol for symbol in symbols.values())
            return [] if is_symbol else self._numbers_of(leaf)

        # A coefficient of the density has its unit, so none is too small to count.
        tiny = 0.0 if symbols.keys() & {DENSITY, f"{PART}0"} else self._tiny
        return self._text(formula_of(expression, symbols), numbers_of, tiny)

    def _text(
        self, formula: Formula, numbers_of: Callable[[Leaf], Sequence[float]], tiny: float
    ) -> str:
        def size_of(leaf: Leaf) -> float:
            if leaf.name.startswith("x_"):
                return float(np.abs(self._quadrature.box)[:, int(leaf.name[2:])].max())
            return self.duration if leaf.name == "t" else [*numbers_of(leaf), math.nan][0]

        return text_of(canonical(formula, size_of, tiny), numbers_of, squash=_at_any_scale)

    def _numbers_of(self, leaf: Leaf) -> Sequence[float]:
        """A Function gives its largest value and some numbers of order one."""
        source = leaf.source
        if is_called_in_time(source):
            return self.remembered(
                (source.call.function, source.part), lambda: self._in_time(source)
            )
        if not isinstance(leaf.source, (fd.Function, fd.Interpolate)):
            return []
        values = self._quadrature.try_to_evaluate(leaf.expression)
        if values is None:
            return []
        peak, *rows = self.own_scale(values, most=1.0)
        return [peak[0], *(3 + np.array(rows)[:, :-1].ravel() / np.maximum(1, rows[-1][0]))]

    def _in_time(self, source: Called) -> Sequence[float]:
        """It has no formula, so it is called often at some points, and a few times at all."""
        quadrature, shares = self._quadrature, (np.arange(_TIMES) + 0.5) / _TIMES
        some = quadrature.scattered(_POINTS)(quadrature.points)
        often = source.over(self.duration * shares, some).ravel()
        seldom = source.over(self.duration * shares[_TIMES // 8 :: _TIMES // 4], quadrature.points)
        if source.call.coordinates:
            sums = total(self._comm, self.functions @ seldom.T / self._count).ravel()
        else:
            sums = np.zeros(0)
        waves = np.cos(np.outer(WAVES[:, 0], np.linspace(0, 1, len(often))) + 0.7)
        peak = max(np.abs(often).max(), largest(self._comm, np.abs(seldom)))
        means = np.append(waves @ often / len(often), sums)
        return [float(peak), *(3 + means / (peak or 1.0))]


def _at_any_scale(numbers: Sequence[float]) -> Array:
    sizes = np.abs(numbers)
    return np.asarray(np.arcsinh(numbers) + np.sin(np.log(np.where(sizes > 0, sizes, 1.0))))
