"""A rank's rows of a PETSc matrix, split by who owns their columns, without a copy of the bulk.

petsc4py hands out only copies, which it merges row by row, and those were much of a set-up.
"""

from __future__ import annotations

import ctypes
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..support.firedrake_types import Mat
from ..support.types import Comm, Sparse

# Through petsc4py's library, which finds the very PETSc that it is linked to.
_PETSC = ctypes.PyDLL(PETSc.__file__)


class SplitRows(NamedTuple):
    #: The columns that this rank owns, numbered from 0.
    own: Sparse
    #: The rest, with global column numbers.
    other: Sparse

    @classmethod
    def of(cls, matrix: Mat) -> SplitRows:
        """``own`` is a view: the matrix may be destroyed while that is in use, but not changed."""
        if not matrix.assembled or matrix.getType() not in ("seqaij", "mpiaij"):
            raise ValueError(f"An assembled AIJ matrix is needed; this is {matrix.getType()}.")
        block, (rows, columns) = matrix.getDiagonalBlock(), matrix.getLocalSize()
        own = sp.csr_array(_stored(block.handle, rows, block), (rows, columns))
        shape = rows, matrix.getSize()[1]
        if matrix.getType() == "seqaij":
            return cls(own, sp.csr_array(shape))
        _, handle, numbers = _addresses("MatMPIAIJGetSeqAIJ", matrix.handle, 3)
        values, places, starts = _stored(handle, rows, None)
        names = _view(numbers, places.max(initial=-1) + 1, PETSc.IntType, None)
        return cls(own, sp.csr_array((values.copy(), names[places], starts.copy()), shape))

    def as_matrix(self, comm: Comm) -> Mat:
        """A matrix that takes over the arrays, which must not be views of another."""
        own, other = (_arrays(part) for part in self)
        sizes = tuple((size, None) for size in self.own.shape)
        matrix = PETSc.Mat().createAIJWithArrays(
            sizes, own if comm.size == 1 else (own, other), comm=comm
        )
        matrix.getDiagonalBlock().setAttr("arrays", own)  # a view holds on to this block alone
        return matrix


def _arrays(rows: Sparse) -> tuple[np.ndarray, ...]:
    rows.sort_indices()
    return *(np.asarray(a, PETSc.IntType) for a in (rows.indptr, rows.indices)), rows.data


def _addresses(function: str, handle: int, count: int, *more: None) -> list[int]:
    """What a C function of a matrix gives back through its next arguments."""
    found = [ctypes.c_void_p() for _ in range(count)]
    if code := getattr(_PETSC, function)(ctypes.c_void_p(handle), *map(ctypes.byref, found), *more):
        raise PETSc.Error(code)
    return [each.value or 0 for each in found]


def _stored(handle: int, rows: int, owner: Mat | None) -> tuple[np.ndarray, ...]:
    """The values, columns and row starts of a sequential matrix."""
    i, j, a = _addresses("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    starts = _view(i, rows + 1, PETSc.IntType, owner)
    return _view(a, starts[-1], float, owner), _view(j, starts[-1], PETSc.IntType, owner), starts


def _view(address: int, count: int, dtype: type, owner: Mat | None) -> np.ndarray:
    if not count:
        return np.zeros(0, dtype)
    memory = (ctypes.c_char * (int(count) * np.dtype(dtype).itemsize)).from_address(address)
    memory.owner = owner  # type: ignore[attr-defined]
    return np.frombuffer(memoryview(memory).toreadonly(), dtype)
