"""The two things that errors are measured against: a finer run, or an exact solution."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..equation.problem import Problem
from ..kernels.layout import BatchState, StateLayout
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..space import discretise
from ..space.axes import AxisKinetic
from ..storage.fingerprints.probe import Probe
from ..support.firedrake_types import Constant, Data, Expr
from ..support.parallel import guarded, total
from ..support.types import Array, Fingerprint
from ..terms import MultiplicativeNoise
from .box_distance import BoxDistance, share_a_box
from .distance import Distance

#: Gives the squared L² error of each lane, from a state and that of the reference run, if any.
SquaredErrors = Callable[[BatchState, BatchState], Array]
#: ``(x, t, beta) -> (real, imag)`` in UFL, for the Brownian motions β at time t. For a system
#: it gives a dict of those by component.
Exact = Callable[[Expr, float, Constant], Sequence[Data] | Expr]


def against_run(problem: Problem, reference: Problem) -> SquaredErrors:
    if problem is reference:
        return lambda a, b: total(problem.mesh.comm, StateLayout.charges(a.u - b.u))
    if problem.names:
        return _summed(list(map(against_run, problem.parts, reference.parts)))
    first, second = discretise(problem).kinetic, discretise(reference).kinetic
    if (
        isinstance(first, AxisKinetic)
        and isinstance(second, AxisKinetic)
        and share_a_box(first, second)
    ):
        on_boxes = BoxDistance(first, second)
        return lambda a, b: on_boxes.squared(a.u, b.u)
    ours, theirs = first.basis, second.basis
    if problem.mesh is reference.mesh:
        return _on_one_mesh(problem, reference)
    distance = Distance(problem.space, reference.space)
    return lambda a, b: distance.squared(ours.to_nodes(a.u), theirs.to_nodes(b.u))


def _on_one_mesh(*both: Problem) -> SquaredErrors:
    rule = max(both, key=lambda problem: problem.degree).quadrature
    tables = [spaces.tabulate(problem.space, rule.reference_points) for problem in both]

    def measure(*states: BatchState) -> Array:
        lanes = states[0].u.shape[-1]
        ours, theirs = (
            table @ discretise(problem).to_nodes(state.u).reshape(-1, table.shape[1], 2 * lanes)
            for table, problem, state in zip(tables, both, states)
        )
        return rule.integrate(np.square(ours - theirs).reshape(-1, 2, lanes).sum(axis=1))

    return measure


def _summed(measures: list[SquaredErrors]) -> SquaredErrors:
    """Over the components of a system."""

    def split(state: BatchState) -> list[BatchState]:
        return [replace(state, u=u) for u in np.split(state.u, len(measures))]

    return lambda a, b: np.sum([m(*both) for m, *both in zip(measures, split(a), split(b))], axis=0)


def _exact_parts(problem: Problem, exact: Exact, t_end: float) -> tuple[list[object], Constant]:
    """For each component."""
    if any(
        d.name != MultiplicativeNoise.keyword for d in problem.drivers + problem.initial_drivers
    ):
        raise ValueError(
            "An exact solution gets the Brownian motions of W alone, so it cannot follow a forcing "
            "or any other noise. Use a finer run as the reference."
        )
    beta = fd.Constant(np.zeros(max(problem.modes, 1)))
    with guarded(problem.mesh.comm):
        parts = exact(fd.SpatialCoordinate(problem.mesh), t_end, beta)
    if problem.names:
        if not (isinstance(parts, Mapping) and set(parts) == set(problem.names)):
            raise TypeError(f"The exact solution must return a dict by {list(problem.names)}.")
        return [parts[name] for name in problem.names], beta
    if not (len(parts) == 2 if isinstance(parts, (tuple, list)) else hasattr(parts, "ufl_shape")):
        raise TypeError("The exact solution must return UFL, or a (real, imaginary) pair of it.")
    return [parts], beta


def exact_marks(exact: Exact, t_end: float, probe: Probe) -> Fingerprint:
    parts, beta = _exact_parts(problem := probe.problem, exact, t_end)
    pairs = (
        problem.read.pair("The exact solution", p, problem.space, problem.quadrature) for p in parts
    )
    return {"reference": "; ".join(probe.text(part, beta=beta) for pair in pairs for part in pair)}


def against_exact(
    problem: Problem, exact: Exact, t_end: float, seed: int, finest_dt: float
) -> SquaredErrors:
    mesh, (parts, beta) = problem.mesh, _exact_parts(problem, exact, t_end)
    # Finer than the method's own rule, at whose points the error is unusually small.
    rule = Quadrature(mesh, 2 * problem.degree + 4)
    name = "The exact solution"
    evaluate = rule.evaluator(
        name,
        [part for each in parts for part in problem.read.pair(name, each, problem.space, rule)],
    )
    table = spaces.tabulate(problem.space, rule.reference_points)

    def measure(state: BatchState, _: BatchState) -> Array:
        motions = np.zeros((0, len(state.samples)))
        for driver in problem.drivers:
            path = driver.path(seed, state.samples, mesh.comm, False, finest_dt)
            motions = math.sqrt(finest_dt) * path.sum(0, round(t_end / finest_dt))
        nodal = discretise(problem).to_nodes(state.u)
        errors, width = np.zeros(state.u.shape[-1]), nodal.shape[1]
        for lane, motion in enumerate(motions.T):
            if problem.modes:
                beta.assign(motion)
            ours = (table @ nodal[..., lane].reshape(-1, table.shape[1], width)).reshape(-1, width)
            errors[lane] = rule.integrate(np.square(ours - evaluate()).sum(axis=1))
        return errors

    return measure
