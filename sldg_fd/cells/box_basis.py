"""The basis and the kernels of cells that are boxes, where every table is a product of 1D ones.

The nodes are the Gauss points, so the nodal basis is orthogonal and only needs scaling. If they are
also the quadrature points, a local flow acts on each node by itself.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial, reduce

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..kernels.compiler import Kernels
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.types import Array
from .basis import CellBasis
from .kernels import CellKernels
from .laws import DensityLaw, LawKernels


def _gauss_rule(count: int) -> tuple[Array, Array]:
    """On [-1, 1], with weights that add up to 1."""
    points, weights = legendre.leggauss(count)
    return points, weights / 2


class BoxBasis(CellBasis):
    def _orthonormalise(self) -> None:
        self._dimension = spaces.dimension(self.space.mesh())
        #: The nodes along an axis of a cell, and the quadrature points.
        self.side = self.space.ufl_element().degree() + 1
        self.points_a_side = self.quadrature.points_a_side
        nodes, self._node_weights = _gauss_rule(self.side)
        #: Legendre's polynomials in the basis of an axis, as orthonormal columns.
        self.modes = np.sqrt(self._node_weights)[:, None] * self._legendre(nodes)
        points, weights = _gauss_rule(self.points_a_side)
        #: The ``table`` of one axis.
        self.line = np.sqrt(weights)[:, None] * self.line_at(points)
        self.is_pointwise = self.points == self.block
        if self.is_pointwise:
            self.groups = self.size, 1, 1
        shares = self._for_all_axes(self._node_weights)
        roots = np.sqrt(np.outer(self.volumes, shares)).ravel()
        self._to_nodes, self._from_nodes = (sp.diags_array(d).tocsr() for d in (1 / roots, roots))
        sizes = {"SIDE": self.side, "DIMENSION": self._dimension, "NB": self.block}
        #: From a number of lanes to the functions of boxes.c.
        self.kernels = cache(partial(Kernels, "boxes.c", self.comm, **sizes))

    def beyond_the_nodes(self) -> BoxBasis:
        if not self.is_pointwise:
            return self
        # One more point along each axis. The weights are known, so no form is compiled for them.
        rule = Quadrature(self.space.mesh(), 2 * self.points_a_side, lazy=True)
        shares = self._for_all_axes(_gauss_rule(rule.points_a_side)[1])
        rule.weights = np.outer(self.volumes, shares).ravel()
        return BoxBasis(self.space, rule)

    def _legendre(self, points: Array) -> Array:
        return legendre.legvander(points, self.side - 1) * np.sqrt(2 * np.arange(self.side) + 1)

    def line_at(self, points: Array) -> Array:
        """The basis of an axis of unit length, at points of [-1, 1]: (points, side)."""
        return self._legendre(points) @ self.modes.T

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        if self.is_pointwise:
            return np.ones((1, 1, 1))
        return self._for_all_axes(self.line)[None]

    def _for_all_axes(self, factor: Array) -> Array:
        return reduce(lambda a, b: np.asarray(np.kron(a, b)), [factor] * self._dimension)

    def _along_each_axis(self, matrix: Array, values: Array) -> Array:
        """Of each cell, for (rows, n). Each product moves its axis to the front."""
        (rows, columns), count = matrix.shape, values.shape[1]
        cells = values.T
        for _ in range(self._dimension):
            cells = matrix @ cells.reshape(-1, columns).T
        by_cell = cells.reshape(rows**self._dimension, count, self.cells).transpose(2, 0, 1)
        return by_cell.reshape(self.cells * rows**self._dimension, count)

    def project(self, values: Array) -> Array:
        weighted = self._roots * values
        return weighted if self.is_pointwise else self._along_each_axis(self.line.T, weighted)

    def weighted_values(self, coefficients: Array) -> Array:
        """The values at the points, times the roots of their weights."""
        return coefficients if self.is_pointwise else self._along_each_axis(self.line, coefficients)

    def at_points(self, coefficients: Array) -> Array:
        return self.weighted_values(coefficients) / self._roots

    def multiplied(self, values: Array, u: Array) -> Array:
        if self.is_pointwise:
            return np.asarray(values.reshape(-1, *[1] * (u.ndim - 1)) * u)
        return super().multiplied(values, u)

    def in_top_degree(self, coefficients: Array) -> Array:
        squares = np.square(self._along_each_axis(self.modes.T, coefficients)).sum(axis=1)
        degrees = np.indices([self.side] * self._dimension).max(axis=0).ravel()
        return squares.reshape(self.cells, self.block) @ (degrees == self.side - 1)


class BoxKernels(CellKernels):
    basis: BoxBasis

    def primitive(self, law: DensityLaw, u: Array) -> Array:
        """The values at the points come axis by axis, far sooner than from a cell's table."""
        basis = self.basis
        if basis.is_pointwise:
            return super().primitive(law, u)
        kernels = self.kept(
            BoxKernels, law.code.text, partial(LawKernels, basis, self.lanes, law, True)
        )
        values = basis.weighted_values(u.reshape(len(u), 2 * self.lanes))
        return kernels.taking(law).primitive(np.ascontiguousarray(values))

    def peaks(self, u: Array) -> Array:
        basis, most = self.basis, np.zeros(self.lanes)
        line = basis.line_at(np.linspace(-1, 1, 2 * basis.side - 1))
        basis.kernels(self.lanes).peaks(basis.cells, line, basis.volumes, u, most)
        return most

    @cached_property
    def _step_readings(self) -> Callable[..., None]:
        basis, top = self.basis, self.basis.modes[:, -1].copy()
        return basis.kernels(self.lanes).bound("box_readings", basis.cells, top)
