"""K in a basis with nodes on the facets, where cells couple through those nodes alone.

A cut through the mesh then crosses only the traces on its facets, not whole layers of cells,
which makes the factors several times smaller.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..mesh import spaces
from ..mesh.geometry import joined_centres
from ..support.types import Sparse
from .dissection import Dissection
from .matrices import block_diagonal, drop_roundoff, from_rows, owned_rows, symmetrised
from .operators import Operators

_ROUNDOFF = 1e-12  # that of the matrices, after one more change of basis


class TraceBasis:
    def __init__(self, operators: Operators) -> None:
        self.comm, self.cells, self.block = operators.comm, operators.cells, operators.block
        mesh, degree = operators.space.mesh(), operators.space.ufl_element().degree()
        columns = operators.cellwise_basis(spaces.dg_space(mesh, degree, "gll" if degree else None))
        #: Takes a cell's values in this basis to the orthonormal one; shared by affine cells.
        self.change = np.ascontiguousarray(columns / np.linalg.norm(columns, axis=1, keepdims=True))
        every = np.broadcast_to(self.change, (self.cells, self.block, self.block))
        change = from_rows(block_diagonal(every), self.comm)

        self._parts = [drop_roundoff(d.matMult(change), _ROUNDOFF) for d in operators.roots]
        self._operators = operators
        self._penalty = None
        if operators.penalty is not None:
            self._penalty = symmetrised(drop_roundoff(operators.penalty.ptap(change), _ROUNDOFF))
        self.first, size = change.getOwnershipRange()[0], operators.size
        reads = sp.eye_array(size, change.getSize()[0], k=min(self.first, change.getSize()[0]))
        for matrix in [*self._parts, *([] if self._penalty is None else [self._penalty])]:
            reads = reads + abs(owned_rows(matrix))
        by_cell = sp.csr_array(
            (np.ones(size), np.arange(size), self.block * np.arange(self.cells + 1)),
            (self.cells, size),
        )
        centres = joined_centres(mesh)
        self.dissection = Dissection(by_cell @ reads, self.first, self.block, centres, self.comm)

    @cached_property
    def stiffness(self) -> Sparse:
        """This rank's rows."""
        rows = owned_rows(symmetrised(self._operators.sum_of_squares(self._parts, self._penalty)))
        rows.eliminate_zeros()
        return rows
