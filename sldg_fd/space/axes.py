"""The 1D operators of a box's axes. Each comes from the forms, on an interval of its own."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..cells.basis import CellBasis
from ..equation import equation_of
from ..equation.problem import Problem
from ..mesh import spaces
from ..mesh.box import Axis
from ..mesh.quadrature import Quadrature
from ..modes import AxisModes, modes_of
from ..support.blocks import block_diagonal
from ..support.types import Array, Sparse
from .kinetic import assemble_kinetic
from .matrices import largest_in_rows, owned_rows

#: The nodes of an axis, beyond which its eigenvectors take too long.
MOST_DIAGONALISED = 2048


@dataclass(frozen=True, eq=False)
class AxisMatrices:
    """The matrices of a dispersion of 1, in the orthonormal basis, from left to right."""

    derivative: Sparse
    penalty: Sparse
    #: Its cells, if a shift by one of them leaves the matrices the same, and else 1.
    periods: int

    @cached_property
    def modes(self) -> AxisModes:
        return modes_of(self.stiffness, 0 * self.penalty, self.periods)

    @cached_property
    def stiffness(self) -> Sparse:
        whole = self.derivative.T @ self.derivative + self.penalty
        return sp.csr_array(whole + whole.T) / 2

    def root(self, side: int) -> Sparse:
        """R with RᵀR = ``stiffness``, and a third of the derivative's entries."""
        rows, cells = self.derivative.tocoo(), self.derivative.shape[0] // side
        # A cell's rows read at most two traces of its neighbours. The others become a triangle.
        shift = (rows.col // side - rows.row // side + 1) % max(cells, 3)
        blocks = np.zeros((cells * side, 3, side))
        blocks[rows.row, shift, rows.col % side] = rows.data
        blocks = blocks.reshape(cells, side, 3, side)
        turns, sizes, _ = np.linalg.svd(blocks[:, :, ::2].reshape(cells, side, 2 * side))
        traces = np.count_nonzero(sizes > 1e-12 * sizes[:, :1], axis=1).max()
        if traces < side:
            inner = turns[:, :, traces:]
            inner[...] = inner @ np.linalg.qr(inner.swapaxes(1, 2) @ blocks[:, :, 1])[0]
        root = block_diagonal(turns.swapaxes(1, 2)) @ self.derivative
        largest = np.repeat(largest_in_rows(root), np.diff(root.indptr))
        root.data[np.abs(root.data) < 1e-13 * largest] = 0
        root.eliminate_zeros()
        touched = np.unique(self.penalty.nonzero()[0])
        values, vectors = np.linalg.eigh(self.penalty[touched][:, touched].toarray())
        jumps = (np.sqrt(np.abs(values)) * vectors)[:, values > 1e-13 * values.max(initial=0)]
        return sp.vstack(
            [root, sp.csr_array(jumps.T) @ sp.eye_array(cells * side, format="csr")[touched]],
            format="csr",
        )


def axis_matrices(axis: Axis, degree: int, direction: float, heights: Array | None) -> AxisMatrices:
    """``heights`` is a potential at Gauss points, whose hard walls are to take the flux over."""
    make = fd.IntervalMesh if axis.walls else fd.PeriodicIntervalMesh
    mesh = make(axis.cells, axis.cells, comm=fd.COMM_SELF)
    coordinates = mesh.coordinates.dat.data
    coordinates[...] = (axis.ticks - axis.ticks[0])[np.rint(coordinates).astype(int)]
    rule, space = Quadrature(mesh, 2 * degree + 1), spaces.dg_space(mesh, degree)
    order, potential = np.argsort(rule.points[:, 0]), None
    if heights is not None:
        rule = Quadrature(mesh, 2 * (len(heights) // axis.cells) - 1)
        values = -heights[np.argsort(np.argsort(rule.points[:, 0]))]
        potential = spaces.nodal_function(spaces.dg_space(mesh, rule.degree // 2), values, "walls")
    boundary: dict[int | str, str] | None = dict(zip((1, 2), axis.walls)) if axis.walls else None
    problem = Problem(mesh, degree, 0.0, potential, boundary=boundary, flux_direction=direction)
    (line,) = equation_of(problem).with_quadrature(rule).components
    (derivative,), penalty, _ = assemble_kinetic(line, CellBasis(space, rule), None, 1.0).plain
    found = [owned_rows(m)[order][:, order] for m in (derivative, penalty) if m is not None]
    is_circulant = axis.is_uniform and penalty is None and not axis.walls
    jumps = 0 * found[0] if penalty is None else found[1]
    return AxisMatrices(found[0], jumps, axis.cells if is_circulant else 1)
