"""Stationary states on a large box, with no matrix of the whole mesh.

The Hamiltonian's part that separates is inverted through the eigenvectors of each axis. That
inverse is the preconditioner for the whole.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from ..equation.problem import Problem
from ..mesh import spaces
from ..mesh.box import NotABox
from ..space import discretise
from ..space.axes import AxisKinetic, SumInverse, spectrum_with
from ..support.firedrake_types import Mat, Vec
from ..support.parallel import largest
from ..support.types import Array

#: By dimension: up to so many unknowns times those of a cell, assembling is as quick.
_MOST_ASSEMBLED = {1: np.inf, 2: 1e6, 3: 1e5}
#: Beside the kinetic energy of the shortest waves: what does not separate, and a rise in one cell.
_LARGEST_REST, _STEEPEST = 10.0, 1e4
#: The same, where the rest might be a hard wall, whose flux the axes could not hold.
_LARGEST_REST_BESIDE_WALLS = 0.1


def on_axes_if_quicker(problem: Problem) -> Problem:
    """The twin has the problem's own quadrature, so its states are the same."""
    block = spaces.cell_nodes(problem.space).shape[1]
    # A search among vortices or domains takes ten times the steps, and so repays the axes sooner.
    work = (
        problem.unknowns * block * (10 if problem.shared_terms or problem.gauge is not None else 1)
    )
    if work > _MOST_ASSEMBLED[problem.dimension]:
        with suppress(NotABox), problem.clock.at(0.0):
            if _nearly_separates(twin := problem.on_axes(collocated=False), problem):
                return twin
    return problem


def _nearly_separates(twin: Problem, problem: Problem) -> bool:
    kinetic, values = (discrete := discretise(twin)).kinetic, discrete.coefficients().potential
    assert isinstance(kinetic, AxisKinetic)
    if kinetic.is_long or values is None:
        return not kinetic.is_long
    count, potential = kinetic.basis.points_a_side, -kinetic.sign * values
    parts, rest = kinetic.box.separable_part(potential, count)
    if max(np.ptp(p.reshape(-1, count), axis=1).max() for p in parts) > _STEEPEST * kinetic.fastest:
        return False
    # Inside the walls of the axes, the rest matters only beside those.
    heights = potential - rest + largest(kinetic.comm, -potential)
    most = _LARGEST_REST if problem.hard_walls is None else _LARGEST_REST_BESIDE_WALLS
    return largest(kinetic.comm, rest - heights) <= most * kinetic.fastest


def separable_inverse(kinetic: AxisKinetic, potential: Array) -> SumInverse:
    """About the inverse of the kinetic operator plus a positive potential."""
    line, spectra = kinetic.basis.line, []
    for operator, part in zip(
        kinetic.operators, kinetic.box.separable_part(potential, len(line))[0]
    ):
        blocks = line.T * part.reshape(-1, 1, len(line)) @ line
        spectra.append(spectrum_with(operator.toarray(), scipy.linalg.block_diag(*blocks)))
    return SumInverse(kinetic, spectra)


class Shell:
    """A function of real vectors, as PETSc's Python matrices and preconditioners call it."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function, self._factor = function, 1.0

    def scale(self, _: object, factor: float) -> None:
        self._factor *= factor

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        y.array_w = self._factor * self._function(x.array_r)

    apply = mult


def shell_matrix(kinetic: AxisKinetic, potential: Array) -> Mat:
    """The kinetic operator plus a potential."""
    basis = kinetic.basis

    def times(u: Array) -> Array:
        values = potential[:, None] * basis.at_points(u[:, None])
        return np.asarray(kinetic.times(u) + basis.project(values)[:, 0])

    matrix = PETSc.Mat().createPython(((basis.size, None),) * 2, Shell(times), kinetic.comm)
    return matrix.setUp()
