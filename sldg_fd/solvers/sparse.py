"""A distributed real matrix that multiplies batched complex vectors."""

from __future__ import annotations

import ctypes
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..arguments import Array, Indices
from ..matrices import owned_rows
from ..native import Kernels, aligned_zeros

SOURCE = Path(__file__).with_suffix(".c")


class Halo:
    """Fetches the entries of a batched vector that other ranks own."""

    def __init__(self, wanted: Indices, ranges: Indices, comm: MPI.Intracomm, batch: int) -> None:
        self.values = aligned_zeros(len(wanted), 2, batch)
        self._forest, self._bytes = None, 16 * batch
        if comm.size > 1:
            owners = np.searchsorted(ranges, wanted, side="right") - 1
            remote = np.stack([owners, wanted - ranges[owners]], axis=1).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(ranges[comm.rank + 1] - ranges[comm.rank], None, remote.ravel())
            self._unit = _row_type(batch)

    def fetch(self, x: Array) -> Array:
        if self._forest is not None:
            self._forest.bcastBegin(self._unit, x, self.values, MPI.REPLACE)
            self._forest.bcastEnd(self._unit, x, self.values, MPI.REPLACE)
        return self.values


_row_types: dict[int, MPI.Datatype] = {}


def _row_type(batch: int) -> MPI.Datatype:
    if batch not in _row_types:
        _row_types[batch] = MPI.DOUBLE.Create_contiguous(2 * batch).Commit()
    return _row_types[batch]


class Rows:
    """SciPy matrices as the C array of ``struct csr`` that the kernels take."""

    def __init__(self, *matrices: Any) -> None:
        self._arrays = [
            np.ascontiguousarray(array, dtype)
            for m in matrices
            for array, dtype in ((m.indptr, np.int64), (m.indices, np.int32), (m.data, float))
        ]
        self._as_parameter_ = (ctypes.c_void_p * len(self._arrays))(
            *(array.ctypes.data for array in self._arrays)
        )


class BatchMatrix:
    """The action of a PETSc matrix, whose cells have ``block`` unknowns, on a batch."""

    def __init__(self, matrix: Any, block: int, batch: int) -> None:
        comm, rows = matrix.comm.tompi4py(), owned_rows(matrix)
        first, last = matrix.getOwnershipRangeColumn()
        foreign = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])
        self.size = rows.shape[0]
        self._rows = Rows(rows[:, first:last], rows[:, foreign])
        self._halo = Halo(foreign, matrix.getOwnershipRangesColumn(), comm, batch)
        self._kernels = Kernels(SOURCE, comm, batch, NB=block)
        self._cells, self._batch = self.size // block, batch

    def multiply(self, x: Array, y: Array, add: bool = False) -> None:
        """y = A x, or y += A x."""
        self._kernels.multiply(self.size, self._rows, x, self._halo.fetch(x), int(add), y)

    def shifted(self, blocks: Array | None, x: Array, y: Array, rhs: Array | None = None) -> None:
        """y = (I + i(A + blocks)) x, or the residual of that against ``rhs``."""
        self._kernels.shifted(self._cells, self._rows, blocks, x, self._halo.fetch(x), rhs, y)

    def products(self, x: Array) -> Array:
        """This rank's share of |Ax|², Re(x*Ax) and Im(x*Ax): (3, samples)."""
        sums = np.zeros((3, self._batch))
        self._kernels.products(self.size, self._rows, x, self._halo.fetch(x), sums)
        return sums
