"""|u|² in the space of twice the degree, which holds it exactly."""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ..kernels.compiler import Kernels
from ..mesh import spaces
from ..support.firedrake_types import FunctionSpace
from ..support.types import Array


class Densities:
    """It takes nodal values (nodes, 2, samples) of ``space`` to those of the density."""

    def __init__(self, space: FunctionSpace) -> None:
        self._own, self._mesh = space, space.mesh()
        self._side, self._dimension = space.ufl_element().degree() + 1, spaces.dimension(self._mesh)
        self.space = spaces.dg_space(self._mesh, 2 * (self._side - 1))
        self._kernels = dict[int, Kernels]()

    def __call__(self, values: Array) -> Array:
        if spaces.is_simplex(self._mesh):
            parts = values.reshape(-1, self._table.shape[1], 2, values.shape[-1])
            density = (self._table @ parts[:, :, 0]) ** 2 + (self._table @ parts[:, :, 1]) ** 2
            return np.asarray(density).reshape(-1, values.shape[-1])
        count, block = values.shape[-1], self._side**self._dimension
        if count not in self._kernels:
            self._kernels[count] = Kernels(
                "boxes.c",
                self._mesh.comm,
                count,
                SIDE=self._side,
                DIMENSION=self._dimension,
                NB=block,
            )
        cells = len(values) // block
        density = np.empty((cells * len(self._line) ** self._dimension, count))
        self._kernels[count].densities(cells, self._line, np.ascontiguousarray(values), density)
        return density

    @cached_property
    def _table(self) -> Array:
        return spaces.tabulate(self._own, spaces.reference_nodes(self.space))

    @cached_property
    def _line(self) -> Array:
        """The same along one axis, where the nodes of both spaces are Gauss's points."""
        coarse, fine = (
            legendre.legvander(legendre.leggauss(count)[0], self._side - 1)
            for count in (self._side, 2 * self._side - 1)
        )
        return np.ascontiguousarray(fine @ np.linalg.inv(coarse))
