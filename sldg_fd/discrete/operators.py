"""Assemble the forms once, and eliminate p and q.

Everything is expressed in a basis that is orthonormal on each cell. The mass matrix is then
the identity, the charge is a sum of squares, and K = ±GᵀG, where G is the gradient D times the
root of the dispersion's size. Unknowns run cell after cell.
"""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np

from .. import forms
from ..mesh import spaces
from ..mesh.geometry import facets_facing_axes
from ..problem import Problem
from ..support.firedrake_types import Form, Function, Mat, Space
from ..support.parallel import anywhere, total
from ..support.types import Array, Sparse
from .assembly import Assembler
from .matrices import block_diagonal, drop_roundoff, from_rows, stacked, symmetrised


class Operators:
    """The matrices of one problem, whose dispersion has the given values."""

    def __init__(self, problem: Problem, dispersion: Array | None) -> None:
        self.space, self.comm = problem.space, problem.mesh.comm
        nodes = spaces.cell_nodes(self.space)
        self.cells, self.block = nodes.shape
        self.size = nodes.size
        self._nodes = nodes.ravel()
        self.weights = problem.quadrature.weights
        self._reference_points = problem.quadrature.reference_points
        u, v = fd.TrialFunction(self.space), fd.TestFunction(self.space)

        # A cell reads its upwind neighbours, which on a parallelepiped are half of them.
        self.hard_walls = problem.hard_walls
        is_box = problem.is_affine and not spaces.is_simplex(problem.mesh)
        is_box &= self.hard_walls is None
        neighbours = problem.dimension * (1 if is_box else 2)
        assembler = Assembler(self.space, forms.mass(problem, u, v), neighbours)
        (factors, inverse), flux_mass = _cholesky_factors(assembler.mass_blocks), None
        if dispersion is not None and dispersion.ndim == 1:
            flux_mass = assembler.cell_blocks(forms.flux_mass(problem, u, v))
        self._to_nodes = block_diagonal(inverse)
        self._from_nodes = block_diagonal(factors.transpose(0, 2, 1))
        #: √weight times the basis at the quadrature points; one cell's if all are affine.
        self.basis = self._weighted_basis(problem.quadrature.distinct_cells, inverse)
        self._inverse = inverse[: len(self.basis)].copy()

        change = from_rows(self._to_nodes[np.argsort(self._nodes)], self.comm)

        # On boxes the nodal basis is orthogonal already.
        only_scales = not anywhere(
            self.comm, self._to_nodes.nnz > self.size or (np.diff(self._nodes) != 1).any()
        )

        def orthonormal(form: Form, skipped: np.ndarray | None = None) -> Mat:
            matrix = assembler.sparse(form, skipped)
            if not only_scales:
                return drop_roundoff(matrix.ptap(change))
            scales = change.getDiagonal()
            matrix.diagonalScale(scales, scales)
            return matrix

        # One component at a time, which keeps the peak memory low and compiles one form.
        axis = fd.Constant(np.zeros(problem.dimension))
        # On affine cells the integrands are polynomials, and a smaller rule is exact.
        component = forms.gradient(
            problem, u, axis * v, 2 * problem.degree if problem.is_affine else None
        )
        self.gradient, facing = [], facets_facing_axes(problem.mesh)
        for unit in np.eye(problem.dimension):
            axis.assign(unit)
            # Nothing of this component crosses a facet that faces another axis.
            self.gradient.append(orthonormal(component, facing[unit == 0].any(axis=0)))

        def penalty(weighted: bool) -> Mat | None:
            form = forms.penalty(problem, u, v, weighted)
            return None if isinstance(form, int) else orthonormal(form)

        #: The sign of the dispersion, and its mean size.
        self.sign, self.dispersion_size = 1.0, 1.0
        #: K is ``sign`` times the sum of GᵀG over these, plus ``penalty``.
        self.roots, self.penalty = self.gradient, penalty(True)
        #: The penalty for a dispersion of 1.
        self.plain_penalty = self.penalty if dispersion is None else penalty(False)
        assembler.close()
        if dispersion is not None:
            self._weigh_by(dispersion, flux_mass, inverse)
        #: The kinetic energy of a wave as long as the domain, near enough.
        self.least_energy = self.dispersion_size / float(
            np.square(np.subtract(*problem.quadrature.box)).sum()
        )
        # Any asymmetry, even of round-off, would make the charge drift steadily.
        self.stiffness = symmetrised(drop_roundoff(self.sum_of_squares(self.roots, self.penalty)))

    def sum_of_squares(self, roots: list[Mat], penalty: Mat | None) -> Mat:
        """K from its parts, which may be in another basis."""
        rows = stacked(roots)
        whole = rows.transposeMatMult(rows)
        rows.destroy()
        whole.scale(self.sign)
        if penalty is not None:
            whole.axpy(1.0, penalty)
        return whole

    def _weigh_by(self, dispersion: Array, flux_mass: Array | None, inverse: Array) -> None:
        """Eliminate the flux from ``forms.flux_mass``."""
        if flux_mass is None:
            mean = float(np.trace(dispersion)) / len(dispersion)
            factor = np.linalg.cholesky(np.sign(mean) * dispersion)
            self.roots = [_combination(self.gradient, column) for column in factor.T]
        else:
            integral, volume = total(self.comm, [self.weights @ dispersion, self.weights.sum()])
            mean = integral / volume
            blocks = np.sign(mean) * flux_mass
            factors = np.linalg.cholesky(inverse.transpose(0, 2, 1) @ blocks @ inverse)
            root = from_rows(block_diagonal(np.linalg.inv(factors)), self.comm)
            self.roots = [drop_roundoff(root.matMult(d)) for d in self.gradient]
        self.sign, self.dispersion_size = float(np.sign(mean)), float(abs(mean))

    def _weighted_basis(self, distinct: int, inverse: Array) -> Array:
        table = spaces.tabulate(self.space, self._reference_points)
        weights = self.weights.reshape(self.cells, len(table))
        return np.ascontiguousarray(
            np.sqrt(weights[:distinct, :, None]) * (table @ inverse[:distinct])
        )

    def project(self, values: Array) -> Array:
        """The L² projection of values at the quadrature points: (points, n) to (unknowns, n)."""
        points, count = self.basis.shape[1], values.shape[1]
        weighted = (np.sqrt(self.weights)[:, None] * values).reshape(self.cells, points, count)
        return (self.basis.transpose(0, 2, 1) @ weighted).reshape(self.size, count)

    def at_points(self, coefficients: Array) -> Array:
        """The values at the quadrature points: (unknowns, n) to (points, n)."""
        count = coefficients.shape[1]
        weighted = self.basis @ coefficients.reshape(self.cells, self.block, count)
        return weighted.reshape(len(self.weights), count) / np.sqrt(self.weights)[:, None]

    def weighted_blocks(self, values: Array) -> Array:
        """The mass matrices weighted by values at the quadrature points: (cells, block, block)."""
        by_cell = values.reshape(self.cells, 1, self.basis.shape[1])
        return np.asarray(self.basis.transpose(0, 2, 1) * by_cell @ self.basis)

    def basis_at(self, points: Array) -> tuple[Array, Array]:
        """At reference points: (cells as in ``basis``, points, block), and for each cell the square
        of the factor by which its own differs from that.
        """
        volumes = self.weights.reshape(self.cells, self.basis.shape[1]).sum(axis=1)
        table = np.ascontiguousarray(spaces.tabulate(self.space, points) @ self._inverse)
        return table, volumes[: len(table)] / volumes

    @cached_property
    def cell_stiffness(self) -> Array:
        """The mean size of K's diagonal in each cell: about the energy of its shortest waves."""
        diagonal = self.stiffness.getDiagonal().array_r
        return np.asarray(np.abs(diagonal).reshape(self.cells, self.block).mean(axis=1))

    @cached_property
    def mean_stiffness(self) -> float:
        """The kinetic energy of a unit of white noise."""
        return float(np.divide(*total(self.comm, [self.cell_stiffness.sum(), self.cells])))

    def barriers(self, potential: Array) -> Array:
        """The part of a potential that adds to -K, and so keeps it definite."""
        return self.sign * np.minimum(self.sign * potential, 0.0)

    def hamiltonian(self, weight: float) -> Mat:
        """A new matrix, -weight K."""
        matrix = self.stiffness.copy()
        matrix.scale(-weight)
        return matrix

    def on_nodal_values(self, functionals: Sparse | np.ndarray) -> Sparse | np.ndarray:
        """Rows that act on nodal values, made to act on the coefficients."""
        return functionals @ self._to_nodes

    def to_nodes(self, coefficients: Array) -> Array:
        """Nodal values, in the order of ``spaces.cell_nodes``, along the first axis."""
        return _apply(self._to_nodes, coefficients)

    def from_nodes(self, values: Array) -> Array:
        return _apply(self._from_nodes, values)

    def write(self, coefficients: Array, real: Function, imag: Function) -> None:
        """Put one sample, (unknowns, 2), into two Functions."""
        values = self.to_nodes(coefficients)
        real.dat.data_wo[self._nodes], imag.dat.data_wo[self._nodes] = values.T

    def read(self, real: Function, imag: Function) -> Array:
        return self.from_nodes(np.stack([f.dat.data_ro[self._nodes] for f in (real, imag)], 1))

    @cached_property
    def lower_degrees(self) -> Array:
        """Orthonormal rows that span one degree less: (cells as in ``basis``, rows, block)."""
        if not (degree := self.space.ufl_element().degree()):
            return np.zeros((1, 0, 1))
        columns = self.cellwise_basis(spaces.dg_space(self.space.mesh(), degree - 1))
        return np.ascontiguousarray(np.linalg.qr(columns)[0].transpose(0, 2, 1))

    def cellwise_basis(self, space: Space) -> Array:
        """Another DG space's basis in ours: (cells as in ``basis``, block, its functions)."""
        distinct, points, _ = self.basis.shape
        roots = np.sqrt(self.weights[: distinct * points]).reshape(distinct, points, 1)
        table = spaces.tabulate(space, self._reference_points)
        return np.asarray(self.basis.transpose(0, 2, 1) @ (roots * table))

    @cached_property
    def continuous_subspace(self) -> Mat:
        """The matrix whose columns are the continuous hat functions; for degree 0, the cells."""
        change = from_rows(self._from_nodes[:, np.argsort(self._nodes)], self.comm)
        if self.block == 1:
            return change
        hats = fd.TrialFunction(fd.FunctionSpace(self.space.mesh(), "CG", 1))
        return drop_roundoff(change.matMult(fd.assemble(fd.interpolate(hats, self.space)).petscmat))


def _cholesky_factors(blocks: Array) -> tuple[Array, Array]:
    """L with LLᵀ = blocks, and the inverse of Lᵀ."""
    diagonal, identity = blocks.diagonal(axis1=1, axis2=2), np.eye(blocks.shape[1])
    others = np.abs(blocks).reshape(len(blocks), identity.size) @ (1 - identity).ravel()
    if (others <= 1e-14 * len(identity) * diagonal.min(axis=1)).all():  # as on boxes
        roots = np.sqrt(diagonal)[..., None]
        return roots * identity, identity / roots
    factors = np.linalg.cholesky(blocks)
    return np.asarray(factors, float), np.asarray(np.linalg.inv(factors), float).transpose(0, 2, 1)


def _combination(matrices: list[Mat], weights: Array) -> Mat:
    first, *rest = np.flatnonzero(weights)
    result = matrices[first].copy()
    result.scale(weights[first])
    for index in rest:
        result.axpy(weights[index], matrices[index])
    return result


def _apply(matrix: Sparse, array: Array) -> Array:
    columns = int(np.prod(array.shape[1:]))
    return np.asarray(matrix @ array.reshape(len(array), columns)).reshape(array.shape)
