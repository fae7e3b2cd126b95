"""Whether the steps sample a driven potential well, from its formula at a few points.

A scheme can miss a pulse altogether between two looks at Q, and then the solution shows nothing.
So the impulse ∫Q dt that the steps apply is compared with the true one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..equation import Component
from ..expressions.calls import is_called_in_time
from ..expressions.formula import (
    Evaluator,
    Formula,
    Leaf,
    apply,
    formula_of,
    parts_of,
)
from ..space import DiscreteComponent, Discretisation
from ..support.firedrake_types import Expr
from ..support.parallel import largest
from ..support.types import Array, Indices
from .figures import DRIVE_LIMIT

#: The steps that are scanned at once, and those whose error is judged together.
SCAN, _BLOCK = 1024, 32
_CANDIDATES, _FIXED, _CHOSEN, _MOST_EVENTS = 1024, 4, 8, 32
#: In radians. A drive weaker than this is judged as if it were this strong.
_LEAST_IMPULSE = 0.01
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_GRADING = np.outer([-1, 1], 0.5 ** np.arange(28)).ravel()
_SMOOTH = ("sum", "product", "sin", "cos")


@dataclass(frozen=True)
class Scan:
    """The figures of a drive in each of some consecutive steps."""

    #: The error in the impulse so far, beside the impulse in the steps around.
    missed: Array
    #: That step's own error, and the most that Q departs from its usual value.
    errors: Array
    strength: Array


class Drive:
    """The formula holds the present values of the Constants. All ranks get the same numbers.

    ``looks`` has the shares of a step at which the scheme looks at the terms, each with its weight.
    """

    def __init__(
        self, equation: Component, expression: Expr, looks: Sequence[tuple[float, float]]
    ) -> None:
        self._looks = looks
        self._formula = formula_of(expression, {"t": equation.clock.constant})
        self._evaluator = Evaluator(self._formula)
        quadrature = equation.quadrature
        chosen = quadrature.scattered(_CANDIDATES)
        self._points, self._fields = chosen(quadrature.points), dict[Leaf, Array]()
        for leaf in self._evaluator.leaves:
            if leaf.name.startswith("x_"):
                self._fields[leaf] = self._points[:, int(leaf.name[2:])]
            elif leaf.name != "t" and not is_called_in_time(leaf.source):
                values = quadrature.try_to_evaluate(leaf.expression)
                self._fields[leaf] = chosen(np.ones(quadrature.size) if values is None else values)

    def _leaf(self, leaf: Leaf, times: Array, points: Indices) -> Array:
        if is_called_in_time(leaf.source):
            return leaf.source.over(times, self._points[points])
        return times[:, None] if leaf.name == "t" else self._fields[leaf][points]

    def _values(self, times: Array, points: Indices) -> dict[Formula, Array]:
        """The values of each part, in a shape that broadcasts to (times, points)."""
        return self._evaluator.parts(lambda leaf: self._leaf(leaf, times, points))

    def _potential(self, times: np.ndarray, points: Indices) -> Array:
        values = np.asarray(self._values(times, points).get(self._formula, 0.0), dtype=float)
        return np.broadcast_to(
            np.where(np.isfinite(values), values, 0.0), (len(times), len(points))
        )

    def _events(self, times: Array, points: Indices) -> Array:
        """The times at which something changes sign inside a sharp function. Pulses sit there."""
        values, roots = self._values(times, points), [times[:1]]
        sharp = [p for p in self._evaluator.operations if p.name not in _SMOOTH]
        inside = {part for operation in sharp for o in operation.operands for part in parts_of(o)}
        watched = [value for part, value in values.items() if part in inside]
        for operation in sharp:
            if operation.name in ("less", "at_most", "min", "max"):
                a, b = (o if isinstance(o, float) else values[o] for o in operation.operands)
                watched.append(apply("sum", [a, -1.0 * b]))
        for signal in (w for w in watched if w.ndim == 2 and w.dtype == float):
            i, j = np.nonzero(
                (np.sign(signal[:-1]) * np.sign(signal[1:]) <= 0)
                & (signal[:-1] != 0)
                & (signal[:-1] != signal[1:])
            )
            with np.errstate(all="ignore"):
                roots.append(
                    times[i]
                    + (times[1] - times[0]) * signal[i, j] / (signal[i, j] - signal[i + 1, j])
                )
        for knots in (getattr(leaf.source, "knots", None) for leaf in self._evaluator.leaves):
            if knots is not None:
                roots.append(knots[(times[0] < knots) & (knots < times[-1])])
        events = np.unique(np.concatenate(roots))
        events = events[np.isfinite(events)]
        return events[:: -(-len(events) // _MOST_EVENTS)]

    def scan(self, dt: float, first: int, last: int, end: float) -> Scan:
        """Judge the steps from ``first`` to before ``last``, in a run of ``end`` steps."""
        start, stop = max(first - _BLOCK // 2, 0), int(min(last + _BLOCK // 2, end))
        edges, everywhere = dt * np.arange(start, stop + 1), np.arange(len(self._points))
        events = self._events(np.linspace(edges[0], edges[-1], 2 * len(edges)), everywhere[:_FIXED])
        close = (events[:, None] + dt * _GRADING).ravel()
        pieces: Array = np.union1d(edges, close[(close > edges[0]) & (close < edges[-1])])

        # The points where Q varies most join those at which the events were found.
        looks = np.concatenate([edges[:: 1 + len(edges) // 12], events + 1e-7 * dt])
        variation = np.ptp(self._potential(looks, everywhere), axis=0)
        ranking = np.argsort(-np.round(variation / (variation.max() or 1), 6), kind="stable")
        points = np.union1d(everywhere[:_FIXED], ranking[:_CHOSEN])

        halves = np.diff(pieces)[:, None] / 2
        nodes = self._potential(np.ravel(pieces[:-1, None] + halves * (1 + _NODES)), points)
        sampled = np.sum(
            [weight * self._potential(edges[:-1] + dt * t, points) for t, weight in self._looks], 0
        )
        # Taken out first, since a wall that stands still would drown the rest in its round-off.
        usual = np.median(sampled[:: 1 + len(sampled) // 64], axis=0)
        nodes = (nodes - usual).reshape(len(halves), len(_NODES), -1)
        firsts = np.searchsorted(pieces, edges[:-1])
        exact = np.add.reduceat(halves * (_WEIGHTS @ nodes), firsts)
        errors = exact - dt * (sampled - usual)
        strength = np.maximum.reduceat(np.abs(nodes).max(axis=(1, 2)), firsts)

        missed = []
        for block in range(first - start, last - start, _BLOCK):
            around = exact[max(block - _BLOCK // 2, 0) : block + 3 * _BLOCK // 2]
            impulse = np.ptp(np.cumsum(around - around.mean(axis=0), axis=0), axis=0)
            so_far = np.cumsum(errors[block : min(block + _BLOCK, last - start)], axis=0)
            missed.append(_size(so_far) / max(float(_size(impulse)), _LEAST_IMPULSE))
        asked = slice(first - start, last - start)
        return Scan(np.concatenate(missed), _size(errors[asked]), strength[asked])

    def divisor(self, dt: float, step: int, end: float, phase: float) -> float:
        """What to divide dt by, to sample the drive near ``step`` and turn by at most ``phase``."""
        passes, strongest = 0, 0.0
        for level in range(1, 30):
            first, last = max(2 * step - _BLOCK, 0), int(min(2 * step + _BLOCK, end * 2**level))
            scan = self.scan(dt / 2**level, first, last, end * 2**level)
            step, strongest = first + int(scan.errors.argmax()), max(strongest, scan.strength.max())
            # Twice in a row, since the steps can fit a pulse by luck.
            passes = (passes + 1) * (scan.missed.max() < DRIVE_LIMIT / 2)
            if passes == 2:
                break
        return float(max(2**level, dt * strongest / phase))


def drives_of(component: DiscreteComponent) -> list[Expr]:
    """The rates of its terms that depend on time, at the peak of its initial value."""
    equation, densities = component.equation, np.square(component.initial_values()).sum(axis=1)
    density = fd.Constant(largest(equation.mesh.comm, densities) or 1.0)
    rates = (
        rate for term in equation.terms + equation.shared_terms for rate in term.rates(density)
    )
    return [rate for rate in rates if equation.clock.drives([rate])]


def missed_impulse(
    discrete: Discretisation, looks: Sequence[tuple[float, float]], dt: float, steps: int
) -> tuple[float, float]:
    """The monitor's figure over a whole run, and the largest error in one step's impulse."""
    found = [(0.0, 0.0)]
    for part in discrete.components:
        for drive in (Drive(part.equation, rate, looks) for rate in drives_of(part)):
            for first in range(0, steps, SCAN):
                scan = drive.scan(dt, first, min(first + SCAN, steps), steps)
                found.append((scan.missed.max(), scan.errors.max()))
    relative, absolute = np.max(found, axis=0)
    return float(relative), float(absolute)


def _size(values: Array) -> Array:
    return np.asarray(np.sqrt(np.square(values).mean(axis=-1)))
