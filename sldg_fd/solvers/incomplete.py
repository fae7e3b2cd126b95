"""A block incomplete factorisation of I + iH, shared by all samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..arguments import Array
from ..matrices import owned_rows
from ..native import Kernels, aligned_zeros
from .sparse import SOURCE, Halo, Rows


class IncompleteFactors:
    """Block ILU that changes only the diagonal blocks, so the others stay real and sparse.

    Under MPI each rank factorises its cells and one layer of its neighbours' (restricted
    additive Schwarz), which keeps the iteration count near that of one rank.
    """

    def __init__(self, hamiltonian: Any, block: int, batch: int, share: int = 100) -> None:
        comm, rows = hamiltonian.comm.tompi4py(), owned_rows(hamiltonian)
        first, last = hamiltonian.getOwnershipRange()
        outside = np.unique(rows.indices[(rows.indices < first) | (rows.indices >= last)] // block)
        overlap = (outside[:, None] * block + np.arange(block)).ravel()
        self._halo = Halo(overlap, hamiltonian.getOwnershipRanges(), comm, batch)
        self._work = None
        if comm.size > 1:
            wanted = np.concatenate([np.arange(first, last), overlap]).astype(PETSc.IntType)
            index_set = PETSc.IS().createGeneral(np.sort(wanted), comm=PETSc.COMM_SELF)
            order = np.argsort(np.argsort(wanted))
            rows = owned_rows(hamiltonian.createSubMatrices(index_set)[0])[order][:, order]
            rows.sort_indices()
            self._work = aligned_zeros(len(wanted), 2, batch)
        self._owned, self._cells = (last - first) // block, rows.shape[0] // block

        row = np.repeat(np.arange(rows.shape[0], dtype=np.int32), np.diff(rows.indptr))
        side = np.sign(rows.indices // block - row // block)
        self._sides = Rows(*(_entries(rows, side == sign) for sign in (-1, 1)))
        self._pivots = np.zeros((self._cells, block, block), dtype=complex)
        inside = side == 0
        self._pivots.imag[row[inside] // block, row[inside] % block, rows.indices[inside] % block] = (
            rows.data[inside]
        )
        self._pivots += np.eye(block)
        self._kernels = Kernels(SOURCE, comm, batch, NB=block)
        self._kernels.factorise(self._cells, self._sides, share, self._pivots)

    def apply(self, x: Array, y: Array) -> None:
        out, halo = y if self._work is None else self._work, self._halo.fetch(x)
        self._kernels.sweep(self._cells, self._owned, self._sides, self._pivots, x, halo, out)
        if out is not y:
            y[...] = out[: len(y)]


def _entries(rows: Any, keep: np.ndarray) -> Any:
    part = sp.csr_array((rows.data * keep, rows.indices.copy(), rows.indptr.copy()), rows.shape)
    part.eliminate_zeros()
    return part.copy()  # releases the memory of the entries that went
