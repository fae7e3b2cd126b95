"""A fingerprint of a problem, to tell whether stored work belongs to it.

It is made of integrals against fixed probe functions, compared to a tolerance. A hash would
change with the partition's round-off, and a UFL signature with the version of UFL. Stored
files hold these numbers, so their definition is part of the file format.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import firedrake as fd
import numpy as np

from ..discrete.coefficients import data_of
from ..mesh import geometry, spaces
from ..mesh.expressions import terminals
from ..noise import normals
from ..problem import Problem
from ..support.parallel import total
from ..support.types import Array

# Slow probes see smooth changes, and fast ones see the position of every quadrature point.
_WAVES = np.array([[1.3, 2.9, 4.7], [7.1, -5.3, 3.7], [61.7, 43.1, -79.3], [997.3, -641.9, 829.1]])
_MOST_TIMES = 128
_TOLERANCE = 1e-9


def fingerprint(problem: Problem, dt: float, steps: int) -> dict[str, Array]:
    """Rows of numbers by name. The last number in a row is the scale for comparing it."""
    quadrature, data, comm = problem.quadrature, data_of(problem), problem.mesh.comm
    lower, upper = geometry.bounding_box(problem.mesh)

    def probes_at(points: Array) -> Array:
        return np.cos(_WAVES[:, : len(lower)] @ ((points - lower) / (upper - lower)).T + 0.7)

    probes = probes_at(quadrature.points) * quadrature.weights

    def integrals(values: Array) -> Array:
        return total(comm, np.vstack([probes @ values, quadrature.weights @ np.abs(values)]).T)

    def exactly(*numbers: float) -> Array:
        return np.array([[number, abs(number)] for number in numbers]).reshape(-1, 2)

    time_before = float(problem.time)
    problem.set_time(0.0)
    initial = integrals(problem.evaluate_initial())
    initial[:, -1] = initial[:, -1].sum()
    count = min(steps, _MOST_TIMES) if problem.is_time_dependent else 0
    potentials = [integrals(data.potential()[:, None])]
    for step in np.arange(count) * steps // max(count, 1):
        problem.set_time((step + 0.5) * dt)
        potentials.append(integrals(data.potential()[:, None]))
    problem.set_time(time_before)
    # A short pulse can fall between those times, but not its parameters.
    constants = terminals([problem.potential], fd.Constant) if count < steps and count else []
    parameters = [v for c in constants if c is not problem.time for v in c.values()]

    noise = np.zeros((quadrature.size, 1))
    if (synthesis := data.synthesis()) is not None:
        synthesis(normals(0, 0, 1, problem.modes).T.copy(), noise)

    return {
        "mesh": np.vstack([integrals(np.ones((quadrature.size, 1))), _corners(lower, upper)]),
        "degree": exactly(problem.degree, quadrature.degree),
        "flux_direction": np.array([[*problem.flux_direction, 1.0]]),
        "boundary": _walls(problem, lower, upper),
        "initial": initial,
        "potential": np.vstack(potentials),
        "potential_constants": exactly(*sorted(parameters)),
        "noise": integrals(noise),
        "modes": exactly(problem.modes),
        "nonlinearity": exactly(data.nonlinearity()),
    }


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
