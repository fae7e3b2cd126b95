"""Assemble the forms once, and eliminate p and q.

Everything is expressed in a basis that is orthonormal on each cell. The mass matrix is then
the identity, the charge is a sum of squares, and K = DᵀD. Unknowns run cell after cell.
"""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np

from .. import forms
from ..mesh import spaces
from ..problem import Problem
from ..support.firedrake_types import Form, Function, Mat, Space
from ..support.types import Array, Sparse
from .matrices import block_diagonal, drop_roundoff, from_rows, symmetrised


class Operators:
    """The matrices of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.space, self.comm = problem.space, problem.mesh.comm
        nodes = spaces.cell_nodes(self.space)
        self.cells, self.block = nodes.shape
        self.size = nodes.size
        self._nodes = nodes.ravel()
        self.weights = problem.quadrature.weights
        self._reference_points = problem.quadrature.reference_points
        u, v = fd.TrialFunction(self.space), fd.TestFunction(self.space)

        factors = np.linalg.cholesky(self._cell_blocks(forms.mass(problem, u, v)))
        inverse = np.linalg.inv(factors).transpose(0, 2, 1)
        self._to_nodes = block_diagonal(inverse)
        self._from_nodes = block_diagonal(factors.transpose(0, 2, 1))
        #: √weight times the basis at the quadrature points; one cell's if all are affine.
        self.basis = self._weighted_basis(problem, inverse)

        change = from_rows(self._to_nodes[np.argsort(self._nodes)], self.comm)

        def orthonormal(form: Form) -> Mat:
            return drop_roundoff(drop_roundoff(_assemble(form)).ptap(change))

        # One component at a time, which keeps the peak memory low and compiles one form.
        axis = fd.Constant(np.zeros(problem.dimension))
        component = forms.gradient(problem, u, axis * v)
        self.gradient = []
        for unit in np.eye(problem.dimension):
            axis.assign(unit)
            self.gradient.append(orthonormal(component))
        penalty = forms.penalty(problem, u, v)
        self.penalty = None if isinstance(penalty, int) else orthonormal(penalty)

        terms = [d.transposeMatMult(d) for d in self.gradient]
        for term in terms[1:] + ([] if self.penalty is None else [self.penalty]):
            terms[0].axpy(1.0, term)
        # Any asymmetry, even of round-off, would make the charge drift steadily.
        self.stiffness = symmetrised(drop_roundoff(terms[0]))

    def _cell_blocks(self, form: Form) -> Array:
        matrix = _assemble(form)
        dense = matrix.getValuesCSR()[2].reshape(self.cells, self.block, self.block)
        matrix.destroy()
        # A cell's nodes are consecutive, but the element may list them in another order.
        local = (self._nodes % self.block).reshape(self.cells, self.block)
        rows = dense.reshape(self.size, self.block)[self._nodes].reshape(dense.shape)
        return np.take_along_axis(rows, local[:, None, :], axis=2)

    def _weighted_basis(self, problem: Problem, inverse: Array) -> Array:
        table = spaces.tabulate(self.space, problem.quadrature.reference_points)
        weights = self.weights.reshape(self.cells, len(table))
        shares = weights / weights.sum(axis=1, keepdims=True)
        distinct = 1 if np.allclose(shares, shares[:1], rtol=1e-12, atol=0) else self.cells
        return np.ascontiguousarray(
            np.sqrt(weights[:distinct, :, None]) * (table @ inverse[:distinct])
        )

    def project(self, values: Array) -> Array:
        """The L² projection of values at the quadrature points: (points, n) to (unknowns, n)."""
        points, count = self.basis.shape[1], values.shape[1]
        weighted = (np.sqrt(self.weights)[:, None] * values).reshape(self.cells, points, count)
        return (self.basis.transpose(0, 2, 1) @ weighted).reshape(self.size, count)

    def hamiltonian(self, weight: float) -> Mat:
        """A new matrix, -weight K."""
        matrix = self.stiffness.copy()
        matrix.scale(-weight)
        return matrix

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


def _assemble(form: Form) -> Mat:
    return fd.assemble(form, mat_type="aij").petscmat


def _apply(matrix: Sparse, array: Array) -> Array:
    columns = int(np.prod(array.shape[1:]))
    return np.asarray(matrix @ array.reshape(len(array), columns)).reshape(array.shape)
