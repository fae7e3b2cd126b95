"""The density that white noise in the initial value brings."""

from functools import partial
from typing import cast

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..equation import AnyProblem, check_problem, equation_of, problems_of
from ..mesh import spaces
from ..mesh.box import Axis
from ..mesh.products import ProductPoints
from ..mesh.quadrature import Quadrature
from ..modes import AxisModes
from ..schemes import Tensor
from ..space import BoxSpace
from ..support.agreement import collective, ranks_of
from ..support.firedrake_types import Function
from ..support.types import Array
from ..terms import CutoffTerm


@collective(ranks_of("problem"))
def vacuum_density(problem: AnyProblem) -> Function:
    """The mean density of half a quantum in each mode, which ``WhiteNoise(0.5)`` adds at the start.

    Subtract it from a mean density of the truncated Wigner method. It is not uniform: at degree 3
    in 1D it is seven times higher at a cell's edge than in its middle. With a cut-off, only
    the modes below that count.

    Args:
        problem: it gives the mesh, the degree and any cut-off. For a system, you get the share of
            one component.

    Returns:
        A Function in the space of ``result.mean_density``.

    Example:
        >>> atoms = result.mean_density - sl.vacuum_density(problem)
    """
    space, mesh = check_problem(problem).space, problem.mesh
    terms = (each.term(CutoffTerm) for each in equation_of(problem).components)
    cutoffs = {term and term.limit for term in terms}
    if len(cutoffs) > 1:
        raise ValueError("The components have different cut-offs; give vacuum_density one of them.")
    if cutoff := cutoffs.pop():
        return _below(cutoff, cast("BoxSpace", Tensor().discretise(problems_of(problem)[0]).space))
    rule, doubled = (
        Quadrature(mesh, 2 * problem.degree + 2),
        spaces.dg_space(mesh, 2 * problem.degree),
    )
    inside = spaces.tabulate(space, rule.reference_points)
    at_nodes = spaces.tabulate(space, spaces.reference_nodes(doubled))
    weights = rule.weights.reshape(-1, len(inside))
    volumes = weights.sum(axis=1, keepdims=True)
    sums = [
        (at_nodes.T * np.linalg.solve((inside.T * shares) @ inside, at_nodes.T)).sum(axis=0)
        for shares in (weights / volumes)[: rule.distinct_cells]
    ]
    values = np.reshape(sums, (-1, len(at_nodes))) / (2 * volumes)
    return spaces.nodal_function(doubled, values, "vacuum density")


def _below(cutoff: float, space: BoxSpace) -> Function:
    problem, (waves, kept) = space.equation, space.waves_below(cutoff)
    doubled = spaces.dg_space(problem.mesh, 2 * problem.degree)
    nodes = spaces.physical_points(problem.mesh, spaces.reference_nodes(doubled))
    starts = np.array([axis.ticks[0] for axis in space.box.axes])
    # The square of a mode is the same in each of an axis's equal parts.
    periods = [np.ptp(axis.ticks) / len(m.blocks) for axis, m in zip(space.box.axes, waves)]
    points = starts + (nodes.reshape(-1, problem.dimension) - starts) % periods
    tables = [partial(_squares, axis, modes) for axis, modes in zip(space.box.axes, waves)]
    values = ProductPoints(points).values(kept / 2, tables)
    return spaces.nodal_function(doubled, values, "vacuum density")


def _squares(axis: Axis, modes: AxisModes, x: Array) -> Array:
    """Of an axis's modes, which are given in the orthonormal basis of its Gauss points."""
    count, widths = modes.nodes // axis.cells, np.diff(axis.ticks)
    nodes, weights = legendre.leggauss(count)
    cells = np.searchsorted(axis.ticks, x) - 1
    inside = 2 * (x - axis.ticks[cells]) / widths[cells] - 1
    table = legendre.legvander(inside, count - 1) @ np.linalg.inv(
        legendre.legvander(nodes, count - 1)
    )
    table /= np.sqrt(np.outer(widths[cells], weights / 2))
    rows = np.repeat(np.arange(len(x)), count)
    columns = np.ravel(count * cells[:, None] + np.arange(count))
    parts, inside_a_part, _ = modes.blocks.shape
    at_points = sp.csr_array((table.ravel(), (rows, columns)), (len(x), inside_a_part))
    vectors = modes.blocks.swapaxes(0, 1).reshape(inside_a_part, modes.size)
    return np.abs(at_points @ vectors) ** 2 / parts
