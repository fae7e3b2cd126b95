"""A problem's outline: integrals of its data against fixed probe functions.

It is all that format 1 knows of a problem, so it must never change. Each row is compared beside
its largest part; ``fingerprint.py`` sees what that hides.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..expressions.data import terminals
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..noise.base import mix_modes
from ..problem import Problem
from ..support.parallel import total
from ..support.pieces import pieces
from ..support.types import Array, Fingerprint

# Slow probes see smooth changes, and fast ones see the position of every quadrature point.
_WAVES = np.array([[1.3, 2.9, 4.7], [7.1, -5.3, 3.7], [61.7, 43.1, -79.3], [997.3, -641.9, 829.1]])
_MOST_TIMES = 128


def probe_functions(quadrature: Quadrature) -> Array:
    """Their values at the quadrature points: (probes, points)."""
    lower, upper = quadrature.box
    values = np.empty((len(_WAVES), quadrature.size))
    for some in pieces(quadrature.size, len(_WAVES)):
        shares = (quadrature.points[some] - lower) / (upper - lower)
        values[:, some] = np.cos(_WAVES[:, : len(lower)] @ shares.T + 0.7)
    return values


def exactly(*numbers: float) -> Array:
    return np.array([[number, abs(number)] for number in numbers]).reshape(-1, 2)


def outline(problem: Problem, dt: float, steps: int, probes: Array) -> Fingerprint:
    """``probes`` are those of ``probe_functions``."""
    quadrature, discrete = problem.quadrature, discretise(problem)
    coefficients, initial_values = discrete.coefficients, discrete.initial_values
    lower, upper = quadrature.box

    def integrals(values: Array | None) -> Array:
        values = np.c_[np.zeros(quadrature.size) if values is None else values]
        rows = np.vstack(
            [probes @ (quadrature.weights[:, None] * values), quadrature.weights @ np.abs(values)]
        )
        return total(problem.mesh.comm, rows.T)

    with problem.clock.at(0.0):
        initial, start = integrals(initial_values()), coefficients()
    initial[:, -1] = initial[:, -1].sum()
    driven = problem.potential is not None and problem.clock.drives([problem.potential])
    count, potentials = min(steps, _MOST_TIMES) * driven, [integrals(start.potential)]
    for step in np.arange(count) * steps // max(count, 1):
        with problem.clock.at((step + 0.5) * dt):
            potentials.append(integrals(coefficients().potential))
    constants = terminals([problem.potential], fd.Constant) if 0 < count < steps else []
    parameters = [v for c in constants if c is not problem.time for v in c.values()]
    noise = None if start.noise is None else mix_modes(start.noise, problem.modes, quadrature.size)

    return {
        "mesh": np.vstack([integrals(np.ones(quadrature.size)), _corners(lower, upper)]),
        "degree": exactly(problem.degree, quadrature.degree),
        "flux_direction": np.array([[*problem.flux_direction, 1.0]]),
        "boundary": _walls(problem, lower, upper),
        "initial": initial,
        "potential": np.vstack(potentials),
        "potential_constants": exactly(*sorted(parameters)),
        "noise": integrals(noise),
        "modes": exactly(problem.modes),
        "nonlinearity": exactly(start.cubic or 0.0),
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
    everywhere = fd.assemble(probe * fd.ds(domain=mesh, degree=4))
    dirichlet = problem.walls.over_dirichlet(probe, 4)
    values = everywhere, 0.0 if isinstance(dirichlet, int) else fd.assemble(dirichlet)
    return np.array([[value, everywhere] for value in values])
