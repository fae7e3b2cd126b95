"""Conversions between PETSc's distributed matrices and SciPy's rows of them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..support.firedrake_types import Mat
from ..support.pieces import pieces
from ..support.types import Array, Comm, Indices, Sparse
from .split_rows import SplitRows

_ROUNDOFF = 5e-14


def owned_rows(matrix: Mat) -> Sparse:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


def from_rows(block: Sparse, comm: Comm) -> Mat:
    """The matrix whose diagonal block on each rank is that rank's square ``block``."""
    size = block.shape[0]
    return SplitRows(block.tocsr(), sp.csr_array((size, comm.allreduce(size)))).as_matrix(comm)


def stacked(matrices: list[Mat]) -> Mat:
    """A matrix with all the rows of these, each on the rank that has it."""
    parts = (sp.vstack(sides, format="csr") for sides in zip(*map(SplitRows.of, matrices)))
    return SplitRows(*parts).as_matrix(matrices[0].comm)


def plus_blocks(weight: float, matrix: Mat, blocks: Sparse) -> Mat:
    """A new matrix, weight × ``matrix`` + this rank's diagonal ``blocks``."""
    own, other = SplitRows.of(matrix)
    own = own + blocks / weight  # spares a scaled copy
    own.data *= weight
    return SplitRows(own, weight * other).as_matrix(matrix.comm)


def drop_roundoff(matrix: Mat, share: float = _ROUNDOFF, keep: bool = False) -> Mat:
    """Replace ``matrix`` by one without the entries that are round-off beside their row."""
    parts = SplitRows.of(matrix)
    least = share * np.maximum(*map(_largest_in_rows, parts))
    result = SplitRows(*(_at_least(part, least) for part in parts)).as_matrix(matrix.comm)
    if not keep:
        matrix.destroy()
    return result


def _few_rows(rows: Sparse) -> Iterator[tuple[slice, Indices, slice]]:
    """A few rows at a time: which, their starts from 0, and their entries."""
    for some in pieces(rows.shape[0], rows.nnz / max(rows.shape[0], 1)):
        starts = rows.indptr[some.start : some.stop + 1]
        yield some, starts - starts[0], slice(starts[0], starts[-1])


def _largest_in_rows(rows: Sparse) -> Array:
    largest = np.zeros(rows.shape[0])
    for some, starts, entries in _few_rows(rows):
        filled = np.diff(starts) > 0
        largest[some][filled] = np.maximum.reduceat(np.abs(rows.data[entries]), starts[:-1][filled])
    return largest


def _at_least(rows: Sparse, least: Array) -> Sparse:
    """Without the entries that are zero, or smaller than their row's ``least``."""
    values, columns = np.empty_like(rows.data), np.empty_like(rows.indices)
    ends, count = np.zeros_like(rows.indptr), 0
    for some, starts, entries in _few_rows(rows):
        sizes = np.abs(rows.data[entries])
        # Written so that a NaN stays, and is noticed.
        kept = np.flatnonzero(~(sizes < np.repeat(least[some], np.diff(starts))) & (sizes != 0))
        place = slice(count, count + len(kept))
        values[place], columns[place] = rows.data[entries][kept], rows.indices[entries][kept]
        ends[1:][some], count = count + np.searchsorted(kept, starts[1:]), place.stop
    for array in (values, columns):
        array.resize(count, refcheck=False)
    return sp.csr_array((values, columns, ends), rows.shape)


def symmetrised(matrix: Mat) -> Mat:
    """Replace ``matrix`` by its symmetric part, which is symmetric to the last bit."""
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN)
    result.scale(0.5)
    matrix.destroy()
    return result
