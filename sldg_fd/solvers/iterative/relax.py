"""The building blocks of the preconditioners: residuals and incomplete factors of I + iH.

Their vectors are NumPy complex arrays (unknowns, samples), usually in single precision.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ...kernels.compiler import Kernels
from ...kernels.layout import aligned_zeros
from ...space.matrices import owned_rows, with_halo
from ...space.sparse import csr_structs
from ...support.firedrake_types import Mat
from ...support.types import Comm, Indices, Sparse

Vector = np.ndarray


@dataclass(frozen=True)
class Format:
    """The batch size and precision that the parts of one preconditioner share."""

    lanes: int
    double: bool

    @property
    def real(self) -> type:
        return np.float64 if self.double else np.float32

    def zeros(self, rows: int) -> Vector:
        words = aligned_zeros(rows, self.lanes * (1 + self.double))
        return words.view(np.complex128 if self.double else np.complex64)

    def kernels(self, comm: Comm, block: int) -> Kernels:
        real = "double" if self.double else "float"
        return Kernels("relax.c", comm, self.lanes, real=real, NB=block, DOUBLE=int(self.double))


class Operator:
    """A real matrix whose cells have ``block`` unknowns."""

    def __init__(self, matrix: Mat, block: int, form: Format) -> None:
        parts, self._halo = with_halo(matrix, form.zeros)
        self.size, self._norm = parts[0].shape[0], np.zeros(1)
        kernels = form.kernels(matrix.comm.tompi4py(), block)
        at_halo = np.flatnonzero(np.diff(parts[1].indptr[::block])).astype(np.int64)
        shared = csr_structs(kernels, parts, form.real), len(at_halo), at_halo, self._norm
        self._begin = kernels.bound("residual", *shared, self.size // block)
        self._finish = kernels.bound("finish_residual", *shared)

    def residual(self, blocks: Vector | None, x: Vector, rhs: Vector, r: Vector) -> float:
        """Set r = rhs - (I + i(A + blocks)) x, and return this rank's share of |r|²."""
        self._norm[0] = 0
        halo = self._halo.fetch(x, partial(self._begin, blocks, x, rhs, r))
        if len(halo):
            self._finish(halo, r)
        return float(self._norm[0])


class Transfer:
    """A prolongation and its transpose. Only coarse values pass between ranks."""

    def __init__(self, prolongation: Mat, form: Format) -> None:
        parts, self._halo = with_halo(prolongation, form.zeros)
        kernels = form.kernels(prolongation.comm.tompi4py(), 1)
        self._multiply, self.coarse_size = kernels.multiply, parts[0].shape[1]
        self._up = csr_structs(kernels, parts, form.real)
        self._down = [
            csr_structs(kernels, [part.T.tocsr(), sp.csr_array((part.shape[1], 0))], form.real)
            for part in parts
        ]

    def add_prolonged(self, coarse: Vector, fine: Vector) -> None:
        self._multiply(len(fine), self._up, coarse, self._halo.fetch(coarse), 1, fine)

    def restrict(self, fine: Vector, coarse: Vector) -> None:
        for rows, out in zip(self._down, (coarse, self._halo.values)):
            self._multiply(len(out), rows, fine, None, 0, out)
        self._halo.add_back(coarse)


class Level:
    """I + iH with a block ILU that changes only the diagonal blocks, so the others stay real.

    Under MPI each rank factorises its cells and one layer of its neighbours' (restricted
    additive Schwarz), which keeps the iteration count near that of one rank.
    """

    def __init__(self, hamiltonian: Mat, block: int, form: Format) -> None:
        self.operator = Operator(hamiltonian, block, form)
        (own, other), self._halo = with_halo(hamiltonian, form.zeros, block)
        border = _border(hamiltonian, other, self._halo.wanted)
        self._owned, self._cells = own.shape[0] // block, border.shape[0] // block
        #: Room for a residual, which a sweep then overwrites. The overlap follows it.
        self.work = form.zeros(border.shape[0])

        kernels = form.kernels(hamiltonian.comm.tompi4py(), block)
        given = csr_structs(kernels, [own, border], name="given")
        starts = np.zeros((2, border.shape[0] + 1), np.int64)
        kernels.count_sides(self._cells, self._owned, given, *starts)
        sides = kernels.structs(
            "csr", ((s, np.empty(s[-1], np.int32), np.empty(s[-1], form.real)) for s in starts)
        )
        self._pivots = np.empty((self._cells, block * (block + 1) // 2), self.work.dtype)
        kernels.factorise(self._cells, self._owned, given, sides, self._pivots)
        factors = sides, self._pivots, self.work, self._owned
        self._begin = kernels.bound("begin_sweep", *factors)
        self._end = kernels.bound("end_sweep", *factors, self._cells, self._halo.values)

    def sweep(self, r: Vector, x: Vector, add: bool) -> None:
        """Set x to the approximate solution for the right-hand side r, or add that."""
        self._halo.fetch(r, partial(self._begin, r))
        self._end(int(add), x)

    def cycle(self, blocks: Vector | None, rhs: Vector, x: Vector, first: bool) -> None:
        """Improve x, whose residual is in ``work``; if ``first``, start from zero."""
        self.sweep(rhs if first else self.work, x, add=not first)


def _border(matrix: Mat, other: Sparse, overlap: Indices) -> Sparse:
    """The square part on this rank's unknowns and then ``overlap``, less that among the former.

    ``other`` has this rank's entries in the columns of the overlap.
    """
    first, last = matrix.getOwnershipRange()
    size = last - first
    if matrix.comm.size == 1:
        return sp.csr_array((size, size))
    # PETSc is far quicker if it need not choose among the columns.
    index_sets = (
        PETSc.IS().createGeneral(overlap.astype(PETSc.IntType), comm=PETSc.COMM_SELF),
        PETSc.IS().createStride(matrix.getSize()[1], 0, 1, comm=PETSc.COMM_SELF),
    )
    theirs = owned_rows(matrix.createSubMatrices(*index_sets)[0])
    blocks = [[sp.csr_array((size, size)), other], [theirs[:, first:last], theirs[:, overlap]]]
    border = sp.block_array(blocks, format="csr")
    border.sort_indices()
    return border
