"""A fingerprint of a problem, to tell whether stored work belongs to it.

It is made of integrals against fixed probe functions, compared to a tolerance. A hash would
change with the partition's round-off, and a UFL signature with the version of UFL. Stored
files hold these numbers, so their definition is part of the file format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..mesh import geometry, spaces
from ..mesh.expressions import terminals
from ..problem import Problem
from ..support.firedrake_types import Expr
from ..support.parallel import total
from ..support.types import Array, Fingerprint

# Slow probes see smooth changes, and fast ones see the position of every quadrature point.
_WAVES = np.array([[1.3, 2.9, 4.7], [7.1, -5.3, 3.7], [61.7, 43.1, -79.3], [997.3, -641.9, 829.1]])
_MOST_TIMES = 128
_TOLERANCE = 1e-9


class _Probe:
    """Integrates data against the probe functions, for a run of ``steps`` steps of ``dt``."""

    def __init__(self, problem: Problem, dt: float, steps: int) -> None:
        self._quadrature, self._clock = problem.quadrature, problem.clock
        self._dt, self._steps, self.points = dt, steps, problem.quadrature.size
        self.box = lower, upper = geometry.bounding_box(problem.mesh)
        shares = (self._quadrature.points - lower) / (upper - lower)
        self._probes = np.cos(_WAVES[:, : len(lower)] @ shares.T + 0.7) * self._quadrature.weights

    def numbers(self, *numbers: float) -> Array:
        return np.array([[number, abs(number)] for number in numbers]).reshape(-1, 2)

    def field(self, values: Array) -> Array:
        rows = np.vstack([self._probes @ values, self._quadrature.weights @ np.abs(values)])
        return total(self._quadrature.mesh.comm, rows.T)

    def over_time(self, values: Callable[[], Array], expression: Expr) -> Array:
        count = min(self._steps, _MOST_TIMES) if self._clock.drives([expression]) else 0
        rows = [self.field(values())]
        for step in np.arange(count) * self._steps // max(count, 1):
            with self._clock.at((step + 0.5) * self._dt):
                rows.append(self.field(values()))
        return np.vstack(rows)

    def unseen_constants(self, expression: Expr) -> Array:
        # A short pulse can fall between the times that are probed, but not its parameters.
        if self._steps <= _MOST_TIMES or not self._clock.drives([expression]):
            return self.numbers()
        constants = [
            c for c in terminals([expression], fd.Constant) if c is not self._clock.constant
        ]
        return self.numbers(*sorted(value for c in constants for value in c.values()))


def fingerprint(problem: Problem, dt: float, steps: int) -> Fingerprint:
    discrete, probe = discretise(problem), _Probe(problem, dt, steps)
    with problem.clock.at(0.0):
        initial = probe.field(discrete.initial_values())
        initial[:, -1] = initial[:, -1].sum()
        marks = {
            "mesh": np.vstack([probe.field(np.ones((probe.points, 1))), _corners(*probe.box)]),
            "degree": probe.numbers(problem.degree, problem.quadrature.degree),
            "flux_direction": np.array([[*problem.flux_direction, 1.0]]),
            "boundary": _walls(problem, *probe.box),
            "initial": initial,
            # Files hold these rows also where their terms are absent.
            "potential": np.zeros((1, 5)),
            "potential_constants": probe.numbers(),
            "noise": np.zeros((1, 5)),
            "modes": probe.numbers(0),
            "nonlinearity": probe.numbers(0.0),
        }
        for term, values in discrete.coefficients.by_term.items():
            marks |= term.fingerprint(values, probe)
    return marks


def _corners(lower: Array, upper: Array) -> Array:
    return np.array([[a, b, 0.0, 0.0, abs(a) + abs(b)] for a, b in zip(lower, upper)])


def _walls(problem: Problem, lower: Array, upper: Array) -> Array:
    """Integrals over all walls and over the Dirichlet ones."""
    if not problem.has_walls:
        return np.zeros((2, 2))
    mesh = problem.mesh
    wave = _WAVES[1, : spaces.dimension(mesh)] / (upper - lower)
    probe = 2 + fd.cos(fd.dot(fd.Constant(wave), fd.SpatialCoordinate(mesh) - fd.Constant(lower)))
    values = [
        fd.assemble(probe * fd.ds(markers, domain=mesh, degree=4)) if markers else 0.0
        for markers in ("everywhere", problem.dirichlet_markers)
    ]
    return np.array([[value, values[0]] for value in values])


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
    return type(a) is type(b) and bool(a == b)
