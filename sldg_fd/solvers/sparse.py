"""A distributed real matrix that multiplies batched complex vectors."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete.matrices import owned_rows
from ..kernels.compiler import Kernels, aligned_zeros
from ..support.firedrake_types import Mat
from ..support.types import Array, Comm, Indices, Sparse


@cache
def _row_type(words: int) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(words).Commit()


class Halo:
    """Fetches the rows of a batched vector that other ranks own, into ``values``."""

    def __init__(self, wanted: Indices, ranges: Indices, comm: Comm, values: np.ndarray) -> None:
        self.values, self._forest = values, None
        if comm.size > 1:
            owners = np.searchsorted(ranges, wanted, side="right") - 1
            remote = np.stack([owners, wanted - ranges[owners]], axis=1).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(ranges[comm.rank + 1] - ranges[comm.rank], None, remote.ravel())
            self._unit = _row_type(values.itemsize * int(np.prod(values.shape[1:])) // 8)

    def fetch(self, x: np.ndarray) -> np.ndarray:
        if self._forest is not None:
            self._forest.bcastBegin(self._unit, x, self.values, MPI.REPLACE)
            self._forest.bcastEnd(self._unit, x, self.values, MPI.REPLACE)
        return self.values


class Rows:
    """SciPy matrices as the C array of ``struct csr`` that the kernels take."""

    def __init__(self, matrices: list[Sparse], real: type = float) -> None:
        self._arrays: list[np.ndarray] = [
            np.ascontiguousarray(array, dtype)
            for m in matrices
            for array, dtype in ((m.indptr, np.int64), (m.indices, np.int32), (m.data, real))
        ]
        self.pointers = np.array([array.ctypes.data for array in self._arrays], dtype=np.uintp)


def split_columns(
    matrix: Mat, rows: Sparse, real: type = float, run: int = 1
) -> tuple[Rows, Indices]:
    """This rank's ``rows``, split into its own columns and the others, and those others.

    Each ``run`` rows share their columns, with zeros where need be.
    """
    parts, foreign = [rows, sp.csr_array((rows.shape[0], 1))], np.zeros(0, dtype=int)
    if matrix.comm.size > 1:
        first, last = matrix.getOwnershipRangeColumn()
        foreign = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)])
        parts = [rows[:, first:last], rows[:, foreign]]
    return Rows([part.tobsr((run, 1)) for part in parts] if run > 1 else parts, real), foreign


class SquaredNorm:
    """|Ax|² on a batch, for a matrix whose rows come in dense bands of ``run``, or 1."""

    def __init__(self, matrix: Mat, run: int, batch: int) -> None:
        comm, count = matrix.comm.tompi4py(), matrix.getLocalSize()[0] // run
        self._rows, foreign = split_columns(matrix, owned_rows(matrix), run=run)
        values = aligned_zeros(len(foreign), 2, batch)
        self._halo = Halo(foreign, matrix.getOwnershipRangesColumn(), comm, values)
        kernels = Kernels("squares.c", comm, batch, RUN=run)
        self._add = kernels.bound("squared_product", count, self._rows.pointers, values)

    def add(self, x: Array, sums: Array) -> None:
        """This rank's share."""
        self._halo.fetch(x)
        self._add(x, sums)


class BatchMatrix:
    """The action of a PETSc matrix, whose cells have ``block`` unknowns, on a batch."""

    def __init__(self, matrix: Mat, block: int, batch: int) -> None:
        comm, self.size = matrix.comm.tompi4py(), matrix.getLocalSize()[0]
        self._rows, foreign = split_columns(matrix, owned_rows(matrix))
        values = aligned_zeros(len(foreign), 2, batch)
        self._halo = Halo(foreign, matrix.getOwnershipRangesColumn(), comm, values)
        self._kernels = Kernels("sparse.c", comm, batch, NB=block)
        self._cells, self._batch = self.size // block, batch

    def shifted(self, blocks: Array | None, x: Array, y: Array, start: Array | None = None) -> None:
        """y = (I + i(A + blocks)) x; or ``start``, which may be y, minus that."""
        halo = self._halo.fetch(x)
        self._kernels.shifted(self._cells, self._rows.pointers, blocks, x, halo, start, y)

    def products(self, x: Array) -> Array:
        """This rank's share of |Ax|², Re(x*Ax) and Im(x*Ax): (3, samples)."""
        sums = np.zeros((3, self._batch))
        self._kernels.products(self.size, self._rows.pointers, x, self._halo.fetch(x), sums)
        return sums
