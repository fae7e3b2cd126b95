"""The building blocks of the preconditioners: residuals and incomplete factors of I + iH.

Their vectors are NumPy complex arrays (unknowns, samples), usually in single precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..discrete.matrices import owned_rows
from ..kernels.compiler import Kernels, aligned_zeros
from ..support.firedrake_types import Mat
from ..support.types import Comm, Indices, Sparse
from .sparse import Halo, Rows, split_columns

Vector = np.ndarray

# H is no M-matrix, and on unstructured meshes the full factors of stiff cells make the sweeps
# diverge. Above this diagonal entry a cell takes a smaller share of them, down to a half.
_SAFE_STIFFNESS = 3.0


@dataclass(frozen=True)
class Format:
    """The batch size and precision that the parts of one preconditioner share."""

    batch: int
    double: bool

    @property
    def real(self) -> type:
        return np.float64 if self.double else np.float32

    def zeros(self, rows: int) -> Vector:
        words = aligned_zeros(rows, self.batch * (1 + self.double))
        return words.view(np.complex128 if self.double else np.complex64)

    def kernels(self, comm: Comm, block: int) -> Kernels:
        return Kernels("relax.c", comm, self.batch, NB=block, DOUBLE=int(self.double))


class Operator:
    """A real matrix whose cells have ``block`` unknowns."""

    def __init__(self, matrix: Mat, block: int, form: Format, rows: Sparse) -> None:
        parts, self._halo = split_columns(matrix, rows, form.zeros)
        self._rows, self.size = Rows(parts, form.real), rows.shape[0]
        self._kernels, self._cells = form.kernels(matrix.comm.tompi4py(), block), self.size // block
        self._norm = np.zeros(1)

    def residual(self, blocks: Vector | None, x: Vector, rhs: Vector, r: Vector) -> float:
        """Set r = rhs - (I + i(A + blocks)) x, and return this rank's share of |r|²."""
        halo = self._halo.fetch(x)
        self._kernels.residual(
            self._cells, self._rows.pointers, blocks, x, halo, rhs, r, self._norm
        )
        return float(self._norm[0])


class Transfer:
    """A prolongation and its transpose. Only coarse values pass between ranks."""

    def __init__(self, prolongation: Mat, form: Format) -> None:
        parts, self._halo = split_columns(prolongation, owned_rows(prolongation), form.zeros)
        self._multiply = form.kernels(prolongation.comm.tompi4py(), 1).multiply
        self._up, self.coarse_size = Rows(parts, form.real), parts[0].shape[1]
        self._down = [
            Rows([part.T.tocsr(), sp.csr_array((part.shape[1], 0))], form.real) for part in parts
        ]

    def add_prolonged(self, coarse: Vector, fine: Vector) -> None:
        self._multiply(len(fine), self._up.pointers, coarse, self._halo.fetch(coarse), 1, fine)

    def restrict(self, fine: Vector, coarse: Vector) -> None:
        for rows, out in zip(self._down, (coarse, self._halo.values)):
            self._multiply(len(out), rows.pointers, fine, None, 0, out)
        self._halo.add_back(coarse)


class Level:
    """I + iH with a block ILU that changes only the diagonal blocks, so the others stay real.

    Under MPI each rank factorises its cells and one layer of its neighbours' (restricted
    additive Schwarz), which keeps the iteration count near that of one rank.
    """

    def __init__(self, hamiltonian: Mat, block: int, form: Format) -> None:
        comm, rows = hamiltonian.comm.tompi4py(), owned_rows(hamiltonian)
        self.operator = Operator(hamiltonian, block, form, rows)
        first, last = hamiltonian.getOwnershipRange()
        outside = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)] // block)
        overlap = (outside[:, None] * block + np.arange(block)).ravel()
        self._halo = Halo(overlap, hamiltonian.getOwnershipRanges(), comm, form.zeros(len(overlap)))
        if comm.size > 1:
            rows = _with_overlap(hamiltonian, rows, overlap)
        self._owned, self._cells = (last - first) // block, rows.shape[0] // block
        #: Room for a residual, which a sweep then overwrites. The overlap follows it.
        self.work = form.zeros(rows.shape[0])

        row = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        side = np.sign(rows.indices // block - row // block)
        self._sides = Rows([_entries(rows, side == sign) for sign in (-1, 1)], form.real)
        pivots = np.zeros((self._cells, block, block), dtype=complex) + np.eye(block)
        inside = np.flatnonzero(side == 0)
        pivots.reshape(-1, block).imag[row[inside], rows.indices[inside] % block] = rows.data[
            inside
        ]
        self._kernels = form.kernels(comm, block)
        stiffness = np.abs(pivots.diagonal(axis1=1, axis2=2)).mean(axis=1)
        shares = np.clip(_SAFE_STIFFNESS / stiffness, 0.5, 1.0)
        self._kernels.factorise(self._cells, self._sides.pointers, shares, pivots)
        self._pivots = np.ascontiguousarray(pivots[:, *np.tril_indices(block)], self.work.dtype)

    def sweep(self, r: Vector, x: Vector, add: bool) -> None:
        """Set x to the approximate solution for the right-hand side r, or add that."""
        self._kernels.sweep(
            self._cells,
            self._owned,
            self._sides.pointers,
            self._pivots,
            r,
            self._halo.fetch(r),
            self.work,
            int(add),
            x,
        )

    def cycle(self, blocks: Vector | None, rhs: Vector, x: Vector, first: bool) -> None:
        """Improve x, whose residual is in ``work``; if ``first``, start from zero."""
        self.sweep(rhs if first else self.work, x, add=not first)


def _with_overlap(matrix: Mat, rows: Sparse, overlap: Indices) -> Sparse:
    """The square part on this rank's unknowns, whose ``rows`` are given, and then ``overlap``."""
    first, last = matrix.getOwnershipRange()
    # PETSc is far quicker if it need not choose among the columns.
    index_sets = (
        PETSc.IS().createGeneral(overlap.astype(PETSc.IntType), comm=PETSc.COMM_SELF),
        PETSc.IS().createStride(matrix.getSize()[1], 0, 1, comm=PETSc.COMM_SELF),
    )
    theirs = owned_rows(matrix.createSubMatrices(*index_sets)[0])
    is_own = (first <= theirs.indices) & (theirs.indices < last)
    theirs = _entries(theirs, is_own | np.isin(theirs.indices, overlap))
    columns = np.concatenate([rows.indices, theirs.indices])
    foreign = np.flatnonzero((columns < first) | (columns >= last))
    places = last - first + np.searchsorted(overlap, columns[foreign])
    columns -= first
    columns[foreign] = places
    starts = np.concatenate([rows.indptr[:-1], rows.nnz + theirs.indptr])
    whole = sp.csr_array((np.r_[rows.data, theirs.data], columns, starts), (len(starts) - 1,) * 2)
    whole.sort_indices()
    return whole


def _entries(rows: Sparse, keep: np.ndarray) -> Sparse:
    kept = np.flatnonzero(keep)
    starts = np.searchsorted(kept, rows.indptr).astype(rows.indptr.dtype)
    return sp.csr_array((rows.data[kept], rows.indices[kept], starts), rows.shape)
