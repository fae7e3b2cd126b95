"""Conversions between PETSc's distributed matrices and SciPy's rows of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..support.firedrake_types import Mat
from ..support.halo import Halo
from ..support.types import Array, Comm, Sparse

_ROUNDOFF = 5e-14


def owned_rows(matrix: Mat) -> Sparse:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))


class SplitRows(NamedTuple):
    """A rank's rows of a matrix, split by who owns their columns."""

    #: The columns that this rank owns, numbered from 0.
    own: Sparse
    #: The rest, with global column numbers.
    other: Sparse

    @classmethod
    def of(cls, matrix: Mat) -> SplitRows:
        rows = owned_rows(matrix)
        if matrix.comm.size == 1:
            return cls(rows, sp.csr_array(rows.shape))
        first, last = matrix.getOwnershipRangeColumn()
        foreign = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
        other = rows.data[foreign], rows.indices[foreign], np.searchsorted(foreign, rows.indptr)
        return cls(rows[:, first:last], sp.csr_array(other, rows.shape))

    def as_matrix(self, comm: Comm) -> Mat:
        """A matrix that takes over the arrays."""
        for part in self:
            part.sort_indices()
        own, other = (
            (*(np.asarray(a, PETSc.IntType) for a in (p.indptr, p.indices)), p.data) for p in self
        )
        sizes = tuple((size, None) for size in self.own.shape)
        arrays = own if comm.size == 1 else (own, other)
        return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)


def with_halo(
    matrix: Mat, zeros: Callable[[int], np.ndarray], run: int = 1, rows: SplitRows | None = None
) -> tuple[list[Sparse], Halo]:
    """Give a matrix's ``rows``, with other ranks' columns numbered as in a halo, and that halo.

    ``zeros`` makes a batched vector with so many rows. The halo has whole runs of ``run`` rows.
    """
    own, other = rows or SplitRows.of(matrix)
    wanted = (run * np.unique(other.indices // run)[:, None] + np.arange(run)).ravel()
    places = np.searchsorted(wanted, other.indices).astype(other.indptr.dtype)
    other = sp.csr_array((other.data, places, other.indptr), (own.shape[0], len(wanted)))
    ranges, comm = matrix.getOwnershipRangesColumn(), matrix.comm.tompi4py()
    return [own, other], Halo(wanted, ranges, comm, zeros(len(wanted)))


def multiplier(matrix: Mat) -> Callable[[Array], Array]:
    """Give the product of a matrix with any real array whose first axis is the unknowns."""
    known = dict[int, tuple[list[Sparse], Halo]]()

    def times(x: Array) -> Array:
        width = math.prod(x.shape[1:])
        if width not in known:
            known[width] = with_halo(matrix, lambda rows: np.zeros((rows, width)))
        (own, other), halo = known[width]
        columns = np.ascontiguousarray(x).reshape(len(x), width)
        result, theirs = own @ columns, halo.fetch(columns)
        return np.reshape(result + other @ theirs if other.nnz else result, x.shape)

    return times


def as_real(real: Mat, imag: Mat, blocks: Sparse | None = None) -> Mat:
    """A new matrix that acts as real + i imag on real and imaginary parts in turn.

    ``blocks`` is added to this rank's diagonal block of that.
    """
    turn, one = sp.csr_array([[0.0, -1.0], [1.0, 0.0]]), sp.eye_array(2)
    own, other = (
        sp.csr_array(sp.kron(a, one, "csr") + sp.kron(b, turn, "csr"))
        for a, b in zip(SplitRows.of(real), SplitRows.of(imag))
    )
    return SplitRows(own if blocks is None else own + blocks, other).as_matrix(real.comm)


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
    least = share * np.maximum(*map(largest_in_rows, parts))
    for part in parts:
        # Written so that a NaN stays, and is noticed.
        part.data[np.abs(part.data) < np.repeat(least, np.diff(part.indptr))] = 0.0
        part.eliminate_zeros()
    result = parts.as_matrix(matrix.comm)
    if not keep:
        matrix.destroy()
    return result


def largest_in_rows(rows: Sparse) -> Array:
    largest, filled = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1][filled])
    return largest


def symmetrised(matrix: Mat) -> Mat:
    """Replace ``matrix`` by its symmetric part, which is symmetric to the last bit."""
    result = matrix.transpose(PETSc.Mat())
    result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN)
    result.scale(0.5)
    matrix.destroy()
    return result
