"""K in a basis with nodes on the facets, where cells couple through those nodes alone.

A cut through the mesh then crosses only the traces on its facets, not whole layers of cells,
which makes the factors several times smaller.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..cells.basis import CellBasis
from ..mesh import spaces
from ..mesh.geometry import joined_centres
from ..support.blocks import block_diagonal
from ..support.types import Sparse
from .dissection import Dissection
from .kinetic import Squares
from .matrices import drop_roundoff, from_rows, owned_rows, symmetrised

_ROUNDOFF = 1e-12  # that of the matrices, after one more change of basis


class TraceBasis:
    def __init__(self, basis: CellBasis, squares: Squares) -> None:
        roots, penalty, sign = squares
        self.comm, self.cells, self.block = basis.comm, basis.cells, basis.block
        mesh, degree = basis.space.mesh(), basis.space.ufl_element().degree()
        columns = basis.cellwise_basis(spaces.dg_space(mesh, degree, "gll" if degree else None))
        #: Takes a cell's values in this basis to the orthonormal one; shared by affine cells.
        self.change = np.ascontiguousarray(columns / np.linalg.norm(columns, axis=1, keepdims=True))
        every = np.broadcast_to(self.change, (self.cells, self.block, self.block))
        change = from_rows(block_diagonal(every), self.comm)
        roots = [drop_roundoff(d.matMult(change), _ROUNDOFF) for d in roots]
        if penalty is not None:
            penalty = symmetrised(drop_roundoff(penalty.ptap(change), _ROUNDOFF))
        self._squares = Squares(roots, penalty, sign)
        self.first, size = change.getOwnershipRange()[0], basis.size
        reads = sp.eye_array(size, change.getSize()[0], k=min(self.first, change.getSize()[0]))
        for matrix in roots if penalty is None else [*roots, penalty]:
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
        rows = owned_rows(symmetrised(self._squares.summed()))
        rows.eliminate_zeros()
        return rows
