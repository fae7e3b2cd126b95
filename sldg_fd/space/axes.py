"""The kinetic operator of a box: a sum of 1D operators, each from the forms on its own interval.

Nothing is assembled on the box itself.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..cells.basis import CellBasis
from ..cells.box_basis import BoxBasis
from ..equation.problem import Problem
from ..kernels.layout import StateLayout
from ..mesh import spaces
from ..mesh.box import Axis, NotABox
from ..mesh.fluxes import PARALLEL
from ..mesh.lines import Lines
from ..mesh.quadrature import Quadrature
from ..support.blocks import block_diagonal
from ..support.parallel import largest
from ..support.types import Array, Sparse
from .kinetic import Kinetic
from .matrices import largest_in_rows, owned_rows

#: The nodes of an axis, beyond which its eigenvectors take too long.
MOST_DIAGONALISED = 2048
#: Beside the kinetic energy of the shortest waves.
_INFINITE_WALL = 1e6


class AxisMatrices(NamedTuple):
    """For a dispersion of 1, in the orthonormal basis, with the nodes from left to right."""

    derivative: Sparse
    penalty: Sparse
    #: Whether a shift by one cell leaves them the same.
    is_circulant: bool

    @property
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
    line = Problem(mesh, degree, 0.0, potential, boundary=boundary, flux_direction=direction)
    line = line.with_quadrature(rule)
    (derivative,), penalty, _ = Kinetic(line, CellBasis(space, rule), None).squares
    found = [owned_rows(m)[order][:, order] for m in (derivative, penalty) if m is not None]
    is_circulant = axis.is_uniform and penalty is None and not axis.walls
    return AxisMatrices(found[0], 0 * found[0] if penalty is None else found[1], is_circulant)


class AxisKinetic(Kinetic):
    """``still`` is the potential that stands still, if it has hard walls."""

    basis: BoxBasis

    def __init__(
        self,
        problem: Problem,
        basis: BoxBasis,
        dispersion: Array | None,
        gauge: Array | None,
        still: Array | None,
    ) -> None:
        super().__init__(problem, basis, dispersion, gauge)
        assert problem.box is not None
        self.box, self._still = problem.box, still
        self.is_long = max(axis.cells for axis in self.box.axes) * basis.side > MOST_DIAGONALISED
        #: |a| along each axis.
        self.sizes = np.full(len(self.box.axes), self.dispersion_size)
        if dispersion is not None and dispersion.ndim == 2:
            self.sizes = np.abs(np.diag(dispersion))
            if np.abs(np.triu(dispersion, 1)).max() > 1e-14 * self.sizes.min():
                raise NotABox("the dispersion is not a diagonal matrix")
        elif dispersion is not None:
            self.sizes[:] = most = largest(self.comm, np.abs(dispersion))
            if most + largest(self.comm, -np.abs(dispersion)) > 1e-14 * most:
                raise NotABox("the dispersion varies with position")

    @property
    def _assembled(self) -> tuple:
        raise TypeError("A box's kinetic operator has no global matrix; use its axes.")

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """Of each node, along each axis."""
        return self.box.positions(self.basis.side)

    @cached_property
    def lines(self) -> list[Lines]:
        shape = [self.basis.side * axis.cells for axis in self.box.axes]
        return [Lines(self.positions, shape, axis, self.comm) for axis in range(len(shape))]

    @cached_property
    def phases(self) -> list[np.ndarray | None]:
        """For each axis, exp(iχ) at the nodes, with which its ∂ - iA is exp(iχ) ∂ exp(-iχ)."""
        found: list[np.ndarray | None] = [None] * len(self.sizes)
        for index, a in enumerate(() if self.gauge is None else self.gauge.T):
            if not (most := largest(self.comm, np.abs(a))):
                continue
            axis, lines = self.box.axes[index], self.lines[index]
            spread = largest(self.comm, np.ptp(lines.fetched(a)[lines.table], axis=1))
            if not axis.walls or spread > 1e-12 * most:
                raise NotABox(
                    "a component of the vector potential varies along its own axis, or lies along "
                    "a periodic one"
                )
            x = axis.points(self.basis.side)[self.positions[index]]
            found[index] = np.exp(1j * a * (x - axis.ticks[[0, -1]].mean()))
        return found

    @cached_property
    def matrices(self) -> list[AxisMatrices]:
        heights: list[Array | None] = [None] * len(self.sizes)
        if self._still is not None:
            potential = -self.sign * self._still / self.dispersion_size
            heights = [*self.box.separable_part(potential, self.basis.points_a_side)[0]]
        found, known = [], dict[object, AxisMatrices]()
        for axis, flux, walls in zip(self.box.axes, self._problem.flux_direction, heights):
            direction = -1.0 if flux < -PARALLEL else 1.0
            key = axis.ticks.tobytes(), axis.walls, direction, walls is None or walls.tobytes()
            if key not in known:
                known[key] = axis_matrices(axis, self.basis.side - 1, direction, walls)
            found.append(known[key])
        return found

    @cached_property
    def operators(self) -> list[Sparse]:
        """Each axis's part of ±K, which is positive."""
        return [size * matrices.stiffness for size, matrices in zip(self.sizes, self.matrices)]

    @cached_property
    def roots(self) -> list[Sparse]:
        """For a dispersion of 1."""
        return [matrices.root(self.basis.side) for matrices in self.matrices]

    @cached_property
    def cell_stiffness(self) -> Array:
        means = (k.diagonal().reshape(-1, self.basis.side).mean(axis=1) for k in self.operators)
        return np.sum([mean[place] for mean, place in zip(means, self.box.places.T)], axis=0)

    @property
    def fastest(self) -> float:
        return self._with_gauge(sum(abs(k).sum(axis=1).max() for k in self.operators))

    def times(self, u: Array) -> Array:
        return np.sum([lines.times(k, u) for lines, k in zip(self.lines, self.operators)], axis=0)

    def gauge_times(self, u: Array) -> Array:
        result = np.zeros_like(u)
        assert self.gauge is not None
        for lines, matrices, size, a in zip(self.lines, self.matrices, self.sizes, self.gauge.T):
            product, slope = self.basis.multiplied(a, u), lines.times(matrices.derivative, u)
            result += size * self.basis.multiplied(a, product + StateLayout.times_i(slope))
            result -= size * StateLayout.times_i(lines.times(matrices.derivative.T, product))
        return result

    def slopes(self, u: Array, weighted: bool = False) -> list[Array]:
        parts = zip(self.lines, self.matrices, np.sqrt(self.sizes) ** weighted)
        return [lines.times(factor * matrices.derivative, u) for lines, matrices, factor in parts]

    def _inverse(self, shift: float, is_singular: bool) -> Callable[[Array], Array]:
        spectra = [np.linalg.eigh(m.stiffness.toarray()) for m in self.matrices]
        return SumInverse(self, spectra, shift, is_singular)


def spectrum_with(operator: Array, potential: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the sum of two matrices of an axis.

    The nodes inside a very high wall stay apart, since it would drown the others in round-off.
    """
    energies, vectors = potential.diagonal().copy(), np.eye(len(potential))
    is_open = energies - energies.min() <= _INFINITE_WALL * np.abs(operator).max()
    both = np.ix_(is_open, is_open)
    energies[is_open], vectors[both] = np.linalg.eigh((operator + potential)[both])
    return energies, vectors


class SumInverse:
    """The inverse of a shift plus a symmetric matrix along each axis, from their ``spectra``.

    If it ``is_singular``, the lowest mode is left out.
    """

    def __init__(
        self,
        kinetic: AxisKinetic,
        spectra: Sequence[tuple[Array, Array]],
        shift: float = 0.0,
        is_singular: bool = False,
    ) -> None:
        values, self._vectors = zip(*spectra)
        self._lines = kinetic.lines
        self._values = shift + np.sum([v[at] for v, at in zip(values, kinetic.positions)], axis=0)
        if is_singular:
            self._values[~np.any(kinetic.positions, axis=0)] = np.inf

    def __call__(self, x: Array) -> Array:
        for lines, vectors in zip(self._lines, self._vectors):
            x = lines.times(vectors.T, x)
        x = (x.T / self._values).T
        for lines, vectors in zip(self._lines, self._vectors):
            x = lines.times(vectors, x)
        return x
