"""A basis of the DG space that is orthonormal on each cell.

In it the mass matrix is the identity, and the charge is a sum of squares. Unknowns run cell after
cell. Nothing here couples two cells.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Function, FunctionSpace
from ..support.types import Array, Sparse
from .densities import Densities


class CellBasis:
    def __init__(self, space: FunctionSpace, quadrature: Quadrature) -> None:
        self.space, self.quadrature = space, quadrature
        self.comm = space.mesh().comm
        self.weights = quadrature.weights
        self._roots = np.sqrt(self.weights)[:, None]
        nodes = spaces.cell_nodes(space)
        #: This rank's cells, and the unknowns and the quadrature points in one.
        self.cells, self.block, self.points = *nodes.shape, len(quadrature.reference_points)
        self.size = nodes.size
        self._nodes = nodes.ravel()
        #: Indexes a Function's values; most spaces have them in our order.
        self._places = self._nodes if (np.diff(self._nodes) != 1).any() else slice(self.size)
        self.volumes = self.weights.reshape(self.cells, self.points).sum(axis=1)
        #: The groups of unknowns that a local flow mixes, and a group's unknowns and points.
        self.groups = self.cells, self.block, self.points
        self._orthonormalise()

    def _orthonormalise(self) -> None:
        # Affine cells differ by a factor, and share the first one's work.
        weights = self.weights.reshape(self.cells, self.points, 1)[: self.quadrature.distinct_cells]
        nodal = np.sqrt(weights) * self._tabulated(self.space)
        self._factors, self._inverse = _cholesky_factors(nodal.transpose(0, 2, 1) @ nodal)
        #: √weight times the basis at a group's points; one group's if all cells are affine.
        self.table = np.ascontiguousarray(nodal @ self._inverse)
        self._to_nodes = self._in_each_cell(self._inverse, -0.5)
        self._from_nodes = self._in_each_cell(self._factors.transpose(0, 2, 1), 0.5)

    def beyond_the_nodes(self) -> "CellBasis":
        """This basis, on a rule that can see what the space cannot hold."""
        return self

    def _tabulated(self, space: FunctionSpace) -> Array:
        return spaces.tabulate(space, self.quadrature.reference_points)

    def _in_each_cell(self, blocks: Array, power: float) -> Sparse:
        """``blocks`` go with that power of a cell's volume."""
        if len(blocks) != 1 or not self.cells:
            return block_diagonal(blocks)
        scales = sp.diags_array((self.volumes / self.volumes[0]) ** power)
        return sp.csr_array(sp.kron(scales, block_diagonal(blocks), format="csr"))

    def to_dofs(self) -> Sparse:
        """Takes coefficients to a Function's values, in Firedrake's order."""
        return self._to_nodes[np.argsort(self._nodes)]

    def from_dofs(self) -> Sparse:
        return self._from_nodes[:, np.argsort(self._nodes)]

    def of_nodal_blocks(self, blocks: Array) -> Array:
        """Each cell's matrix of a form, from the nodal basis to this one."""
        scales = self.volumes[: len(self.table)] / self.volumes
        return scales[:, None, None] * (self._inverse.transpose(0, 2, 1) @ blocks @ self._inverse)

    def project(self, values: Array) -> Array:
        """The L² projection of values at the quadrature points: (points, n) to (unknowns, n)."""
        points, count = self.points, values.shape[1]
        weighted = (self._roots * values).reshape(self.cells, points, count)
        return (self.table.transpose(0, 2, 1) @ weighted).reshape(self.size, count)

    def at_points(self, coefficients: Array) -> Array:
        """The values at the quadrature points: (unknowns, n) to (points, n)."""
        count = coefficients.shape[1]
        weighted = self.table @ coefficients.reshape(self.cells, self.block, count)
        return weighted.reshape(len(self.weights), count) / self._roots

    def multiplied(self, values: Array, u: Array) -> Array:
        """The projection of u times values at the points. u has the unknowns on its first axis."""
        columns = self.at_points(u.reshape(len(u), math.prod(u.shape[1:])))
        return self.project(values[:, None] * columns).reshape(u.shape)

    def weighted_blocks(self, values: Array) -> Array:
        """The mass matrices weighted by values at the quadrature points: one for each group."""
        by_group = values.reshape(self.groups[0], 1, self.groups[2])
        return np.asarray(self.table.transpose(0, 2, 1) * by_group @ self.table)

    def table_at(self, points: Array) -> tuple[Array, Array]:
        """At reference points: (cells as in ``table``, points, block), and for each cell the square
        of the factor by which its own differs from that.
        """
        table = np.ascontiguousarray(spaces.tabulate(self.space, points) @ self._inverse)
        return table, self.volumes[: len(table)] / self.volumes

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
        real.dat.data_wo[self._places], imag.dat.data_wo[self._places] = values.T

    def read(self, real: Function, imag: Function) -> Array:
        return self.from_nodes(np.stack([f.dat.data_ro[self._places] for f in (real, imag)], 1))

    def in_top_degree(self, coefficients: Array) -> Array:
        """For (unknowns, n): each cell's sum of squares beyond one degree less."""
        by_cell = coefficients.reshape(self.cells, self.block, coefficients.shape[1])
        whole, lower = (
            np.square(c).sum(axis=(1, 2)) for c in (by_cell, self.lower_degrees @ by_cell)
        )
        return np.asarray(whole - lower)

    @cached_property
    def nodal_density(self) -> Densities:
        return Densities(self.space)

    @property
    def density_space(self) -> FunctionSpace:
        return self.nodal_density.space

    @cached_property
    def lower_degrees(self) -> Array:
        """Orthonormal rows that span one degree less: (cells as in ``table``, rows, block)."""
        degree = self.space.ufl_element().degree()
        if not degree:
            return np.zeros((1, 0, 1))
        columns = self.cellwise_basis(spaces.dg_space(self.space.mesh(), degree - 1))
        return np.ascontiguousarray(np.linalg.qr(columns)[0].transpose(0, 2, 1))

    def cellwise_basis(self, space: FunctionSpace) -> Array:
        """Another DG space's basis in ours: (cells as in ``table``, block, its functions)."""
        distinct, points, _ = self.table.shape
        roots = np.sqrt(self.weights[: distinct * points]).reshape(distinct, points, 1)
        return np.asarray(self.table.transpose(0, 2, 1) @ (roots * self._tabulated(space)))


def _cholesky_factors(blocks: Array) -> tuple[Array, Array]:
    """L with LLᵀ = blocks, and the inverse of Lᵀ."""
    factors = np.linalg.cholesky(blocks)
    return np.asarray(factors, float), np.asarray(np.linalg.inv(factors), float).transpose(0, 2, 1)


def _apply(matrix: Sparse, array: Array) -> Array:
    columns = math.prod(array.shape[1:])
    return np.asarray(matrix @ array.reshape(len(array), columns)).reshape(array.shape)
