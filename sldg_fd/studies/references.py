"""The two things that errors are measured against: a finer run, or an exact solution."""

import math
from collections.abc import Callable, Mapping, Sequence

import firedrake as fd
import numpy as np

from ..equation import Equation
from ..kernels.layout import BatchState, StateLayout
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..space import BoxSpace, Discretisation, Space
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


def against_run(ours: Discretisation, reference: Discretisation) -> SquaredErrors:
    if ours is reference:
        return lambda a, b: total(ours.equation.mesh.comm, StateLayout.charges(a.u - b.u))
    measures = [_distance(a.space, b.space) for a, b in zip(ours.components, reference.components)]

    def summed(a: BatchState, b: BatchState) -> Array:
        each = zip(measures, ours.by_component(a.u), reference.by_component(b.u))
        return np.sum([measure(u, v) for measure, u, v in each], axis=0)

    return summed


def _distance(first: Space, second: Space) -> Callable[[Array, Array], Array]:
    """The squared distance between a batch in one space and a batch in another."""
    if isinstance(first, BoxSpace) and isinstance(second, BoxSpace) and share_a_box(first, second):
        return BoxDistance(first, second).squared
    if first.equation.mesh is second.equation.mesh:
        return _on_one_mesh(first, second)
    distance = Distance(first.equation.function_space, second.equation.function_space)
    return lambda u, v: distance.squared(first.basis.to_nodes(u), second.basis.to_nodes(v))


def _on_one_mesh(*both: Space) -> Callable[[Array, Array], Array]:
    rule = max((space.equation for space in both), key=lambda each: each.degree).quadrature
    tables = [
        spaces.tabulate(space.equation.function_space, rule.reference_points) for space in both
    ]

    def measure(*batches: Array) -> Array:
        lanes = batches[0].shape[-1]
        ours, theirs = (
            table @ space.basis.to_nodes(u).reshape(-1, table.shape[1], 2 * lanes)
            for table, space, u in zip(tables, both, batches)
        )
        return rule.integrate(np.square(ours - theirs).reshape(-1, 2, lanes).sum(axis=1))

    return measure


def _exact_parts(equation: Equation, exact: Exact, t_end: float) -> tuple[list[object], Constant]:
    """For each component."""
    if any(d.name != MultiplicativeNoise.keyword for d in equation.all_drivers):
        raise ValueError(
            "An exact solution gets the Brownian motions of W alone, so it cannot follow a forcing "
            "or any other noise. Use a finer run as the reference."
        )
    beta = fd.Constant(np.zeros(max(equation.modes, 1)))
    with guarded(equation.mesh.comm):
        parts = exact(fd.SpatialCoordinate(equation.mesh), t_end, beta)
    if equation.names:
        if not (isinstance(parts, Mapping) and set(parts) == set(equation.names)):
            raise TypeError(f"The exact solution must return a dict by {list(equation.names)}.")
        return [parts[name] for name in equation.names], beta
    if not (len(parts) == 2 if isinstance(parts, (tuple, list)) else hasattr(parts, "ufl_shape")):
        raise TypeError("The exact solution must return UFL, or a (real, imaginary) pair of it.")
    return [parts], beta


def exact_marks(exact: Exact, t_end: float, probe: Probe) -> Fingerprint:
    parts, beta = _exact_parts(equation := probe.equation, exact, t_end)
    pairs = (
        equation.read.pair("The exact solution", p, equation.function_space, equation.quadrature)
        for p in parts
    )
    return {"reference": "; ".join(probe.text(part, beta=beta) for pair in pairs for part in pair)}


def against_exact(
    discrete: Discretisation, exact: Exact, t_end: float, seed: int, finest_dt: float
) -> SquaredErrors:
    equation = discrete.equation
    mesh, (parts, beta) = equation.mesh, _exact_parts(equation, exact, t_end)
    # Finer than the method's own rule, at whose points the error is unusually small.
    rule = Quadrature(mesh, 2 * equation.degree + 4)
    name = "The exact solution"
    evaluate = rule.evaluator(
        name,
        [
            part
            for each in parts
            for part in equation.read.pair(name, each, equation.function_space, rule)
        ],
    )
    table = spaces.tabulate(equation.function_space, rule.reference_points)

    def measure(state: BatchState, _: BatchState) -> Array:
        motions = np.zeros((0, len(state.samples)))
        for driver in equation.drivers:
            path = driver.path(seed, state.samples, mesh.comm, False, finest_dt)
            motions = math.sqrt(finest_dt) * path.sum(0, round(t_end / finest_dt))
        nodal = discrete.to_nodes(state.u)
        errors, width = np.zeros(state.u.shape[-1]), nodal.shape[1]
        for lane, motion in enumerate(motions.T):
            if equation.modes:
                beta.assign(motion)
            ours = (table @ nodal[..., lane].reshape(-1, table.shape[1], width)).reshape(-1, width)
            errors[lane] = rule.integrate(np.square(ours - evaluate()).sum(axis=1))
        return errors

    return measure
