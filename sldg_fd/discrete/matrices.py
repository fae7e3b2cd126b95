"""Conversions between PETSc's distributed matrices and SciPy's rows of them."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..support.firedrake_types import Mat
from ..support.types import Comm, Sparse

_ROUNDOFF = 5e-14
_CHUNK = 2**14  # rows filtered at once, so that the temporaries stay small


def owned_rows(matrix: Mat) -> Sparse:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_owned_rows(rows: Sparse, sizes: tuple[object, ...], comm: Comm, offset: int = 0) -> Mat:
    """The inverse of ``owned_rows``; ``offset`` is added to the column numbers.

    On one rank, the matrix takes over the arrays of ``rows``.
    """
    rows.sort_indices()
    starts, columns = (np.asarray(a, PETSc.IntType) for a in (rows.indptr, rows.indices))
    csr = starts, columns + offset if offset else columns, rows.data
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def from_rows(block: Sparse, comm: Comm) -> Mat:
    """The matrix whose diagonal block on each rank is that rank's square ``block``."""
    size = block.shape[0]
    return from_owned_rows(block.tocsr(), ((size, None),) * 2, comm, comm.exscan(size) or 0)


def drop_roundoff(matrix: Mat, share: float = _ROUNDOFF, keep: bool = False) -> Mat:
    """Replace ``matrix`` by one without the entries that are round-off beside their row."""
    rows, sizes, comm = owned_rows(matrix), matrix.getSizes(), matrix.comm
    if not keep:
        matrix.destroy()
    for first in range(0, rows.shape[0], _CHUNK):
        starts = rows.indptr[first : first + _CHUNK + 1]
        values = rows.data[starts[0] : starts[-1]]
        lengths, magnitudes = np.diff(starts), np.abs(values)
        filled = lengths > 0
        scale = np.maximum.reduceat(magnitudes, starts[:-1][filled] - starts[0])
        values[magnitudes < share * np.repeat(scale, lengths[filled])] = 0.0
    rows.eliminate_zeros()
    return from_owned_rows(rows, sizes, comm)


def symmetrised(matrix: Mat) -> Mat:
    """Replace ``matrix`` by its symmetric part, which is symmetric to the last bit."""
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN)
    result.scale(0.5)
    matrix.destroy()
    return result


def block_diagonal(blocks: np.ndarray) -> Sparse:
    """A SciPy matrix from its blocks (cells, n, n), without their round-off entries."""
    cells, block, _ = blocks.shape
    # On boxes the nodal basis is orthogonal already; keeping its zeros keeps K sparse.
    sizes = np.abs(blocks).reshape(cells, block * block)
    kept = np.flatnonzero(sizes > 1e-14 * sizes.max(axis=1, keepdims=True))
    del sizes
    columns = np.tile(np.arange(cells * block, dtype=np.int32).reshape(cells, 1, block), (block, 1))
    starts = np.searchsorted(kept, block * np.arange(cells * block + 1)).astype(np.int32)
    return sp.csr_array((blocks.take(kept), columns.take(kept), starts), (cells * block,) * 2)
