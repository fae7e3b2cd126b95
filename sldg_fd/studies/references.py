"""The two things that errors are measured against: a finer run, or an exact solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from ..discrete.operators import operators_of
from ..mesh import spaces
from ..mesh.expressions import real_scalar
from ..mesh.quadrature import Quadrature
from ..problem import Problem
from ..schemes.midpoint import Batch
from ..support.parallel import guarded, total
from ..support.types import Array
from .distance import Distance

#: Gives the squared L² error of each lane of a batch.
SquaredErrors = Callable[[Batch], Array]


def against_run(problem: Problem, reference: Batch) -> SquaredErrors:
    if problem is reference.problem:
        comm = problem.mesh.comm
        return lambda batch: total(comm, np.square(batch.state - reference.state).sum(axis=(0, 1)))
    distance = Distance(problem.space, reference.problem.space)
    return lambda batch: distance.squared(
        batch.operators.to_nodes(batch.state), reference.operators.to_nodes(reference.state)
    )


def against_exact(
    problem: Problem, exact: Callable[..., Any], t_end: float, seed: int, finest_dt: float
) -> SquaredErrors:
    """``exact(x, t, beta)`` gives (real, imag) in UFL, for the Brownian motions β at time t."""
    mesh = problem.mesh
    beta = fd.Constant(np.zeros(max(problem.modes, 1)))
    with guarded(mesh.comm):
        parts = exact(fd.SpatialCoordinate(mesh), t_end, beta)
    if not isinstance(parts, (tuple, list)) or len(parts) != 2:
        raise TypeError("The exact solution must return a (real, imaginary) pair of UFL values.")
    # Finer than the method's own rule, at whose points the error is unusually small.
    rule = Quadrature(mesh, 2 * problem.degree + 4)
    name = "The exact solution"
    evaluate = rule.evaluator(name, [real_scalar(name, part, mesh) for part in parts])
    table = spaces.tabulate(problem.space, rule.reference_points)

    def measure(batch: Batch) -> Array:
        motions = math.sqrt(finest_dt) * batch.path(seed).sum(0, round(t_end / finest_dt))
        nodal = operators_of(problem).to_nodes(batch.state)
        errors = np.zeros(batch.size)
        for lane, motion in enumerate(motions.T):
            if problem.modes:
                beta.assign(motion)
            ours = (table @ nodal[..., lane].reshape(-1, table.shape[1], 2)).reshape(-1, 2)
            errors[lane] = rule.integrate(np.square(ours - evaluate()).sum(axis=1))
        return errors

    return measure
