"""Whether stationary states are sought on the axes of a box, with no matrix of the whole mesh."""

from contextlib import suppress
from typing import cast

import numpy as np

from ..equation import AnyProblem, Component, equation_of
from ..mesh import spaces
from ..mesh.box import NotABox
from ..space import BoxSpace, DiscreteComponent, Discretisation, discretise, discretise_by_axes
from ..space.axes import MOST_DIAGONALISED
from ..support.parallel import largest

#: By dimension: up to so many unknowns times those of a cell, assembling is as quick.
_MOST_ASSEMBLED = {1: np.inf, 2: 1e6, 3: 1e5}
#: Beside the kinetic energy of the shortest waves: what does not separate, and a rise in one cell.
_LARGEST_REST, _STEEPEST = 10.0, 1e4
#: The same, where the rest might be a hard wall, whose flux the axes could not hold.
_LARGEST_REST_BESIDE_WALLS = 0.1


def on_axes_if_quicker(problem: AnyProblem) -> Discretisation:
    """Either way it has the problem's own quadrature, so the states are the same."""
    equation = equation_of(problem)
    work = equation.components[0].unknowns * spaces.cell_nodes(problem.space).shape[1]
    if equation.terms or any(each.gauge is not None for each in equation.components):
        work *= 10  # a search among vortices or domains takes ten times the steps
    if work > _MOST_ASSEMBLED[problem.dimension]:
        with suppress(NotABox), equation.clock.at(0.0):
            discrete = discretise_by_axes(problem, at_nodes=False)
            if all(map(_nearly_separates, discrete.components, equation.components)):
                return discrete
    return discretise(problem)


def _nearly_separates(component: DiscreteComponent, given: Component) -> bool:
    space, values = cast("BoxSpace", component.space), component.coefficients().potential
    is_long = max(space.shape) > MOST_DIAGONALISED
    if is_long or values is None:
        return not is_long
    count, potential = space.basis.points_a_side, -space.sign * values
    parts, rest = space.box.separable_part(potential, count)
    if max(np.ptp(p.reshape(-1, count), axis=1).max() for p in parts) > _STEEPEST * space.fastest:
        return False
    # Inside the walls of the axes, the rest matters only beside those.
    heights = potential - rest + largest(space.comm, -potential)
    most = _LARGEST_REST if given.hard_walls is None else _LARGEST_REST_BESIDE_WALLS
    return largest(space.comm, rest - heights) <= most * space.fastest
