"""The density that white noise in the initial value brings."""

import numpy as np

from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..problem import Problem, check_problem
from ..support.agreement import collective, ranks_of
from ..support.firedrake_types import Function


@collective(ranks_of("problem"))
def vacuum_density(problem: Problem) -> Function:
    """The mean density of half a quantum in each mode, which ``WhiteNoise(0.5)`` adds at the start.

    Subtract it from a mean density of the truncated Wigner method. It is not uniform: at degree 3
    in 1D it is seven times higher at a cell's edge than in its middle.

    Args:
        problem: it gives the mesh and the degree. For a system, you get the share of one component.

    Returns:
        A Function in the space of ``result.mean_density``.

    Example:
        >>> atoms = result.mean_density - sl.vacuum_density(problem)
    """
    space, mesh = check_problem(problem).space, problem.mesh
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
