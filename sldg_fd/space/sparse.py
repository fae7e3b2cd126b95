"""A distributed real matrix that multiplies batched complex vectors."""

import numpy as np
import scipy.sparse as sp

from ..kernels.compiler import Kernels
from ..kernels.layout import StateLayout
from ..support.firedrake_types import Mat
from ..support.types import Array, Sparse
from .matrices import SplitRows, with_halo


def csr_structs(
    kernels: Kernels, matrices: list[Sparse], real: type = float, name: str = "csr"
) -> object:
    """SciPy matrices as a C array."""
    # Columns that were shared would keep the values in double precision alive, too.
    convert = np.asarray if np.dtype(real) == float else np.array
    members: list[list[np.ndarray]] = [
        [convert(m.indptr, np.int64), convert(m.indices, np.int32), convert(m.data, real)]
        for m in matrices
    ]
    return kernels.structs(name, members)


def _split_off_blocks(matrix: Sparse, size: int) -> tuple[Array, Sparse]:
    """The diagonal blocks, and the rest."""
    entries, blocks = matrix.tocoo(), np.zeros((matrix.shape[0] // size, size, size))
    row, column, values = entries.row, entries.col, entries.data
    inside = row // size == column // size
    outside = ~inside
    blocks.reshape(-1, size)[row[inside], column[inside] % size] = values[inside]
    return blocks, sp.csr_array((values[outside], (row[outside], column[outside])), matrix.shape)


def _rotated(matrix: Mat, run: int) -> tuple[Array, SplitRows]:
    """The diagonal blocks, and a row for each with all its other entries. Each block's rows are
    rotated to make that so, which keeps |Ax|.
    """
    own, other = SplitRows.of(matrix)
    if run == 1:  # spares the largest matrices a search
        diagonal = own.diagonal() if own.shape[0] else np.zeros(0)
        size = np.arange(len(diagonal) + 1, dtype=own.indices.dtype)
        own = own - sp.csr_array((diagonal, size[:-1], size), own.shape)
        return diagonal, SplitRows(own.copy(), other)  # without the room for both operands
    count, (diagonal, own) = own.shape[0] // run, _split_off_blocks(own, run)
    others = sp.hstack([own, other], format="csr")
    products = _split_off_blocks(others @ others.T, run)[0]
    turn = np.linalg.eigh(products)[1][..., ::-1].transpose(0, 2, 1)
    leading = sp.csr_array(
        (turn[:, 0].ravel(), np.arange(count * run), run * np.arange(count + 1)),
        (count, count * run),
    )
    return np.ascontiguousarray(turn @ diagonal), SplitRows(leading @ own, leading @ other)


class SquaredNorm:
    """|Ax|² on a batch, where each ``run`` rows have rank one outside their diagonal block.

    With ``BatchMatrix`` instead, a 1D midpoint run that records every step takes 13 to 15% longer.
    """

    def __init__(self, matrix: Mat, run: int, layout: StateLayout) -> None:
        diagonal, others = _rotated(matrix, run)
        parts, self._halo = with_halo(matrix, layout.zeros, rows=others)
        kernels = Kernels("squares.c", matrix.comm.tompi4py(), layout.lanes, RUN=run)
        self._add = kernels.bound(
            "squared_product",
            len(diagonal),
            diagonal,
            csr_structs(kernels, parts),
            self._halo.values,
        )

    def add(self, x: Array, sums: Array) -> None:
        """This rank's share."""
        self._halo.fetch(x)
        self._add(x, sums)


class BatchMatrix:
    """The action of a PETSc matrix, whose cells have ``block`` unknowns, on a batch."""

    def __init__(self, matrix: Mat, block: int, layout: StateLayout, weight: float = 1.0) -> None:
        comm, self.size = matrix.comm.tompi4py(), matrix.getLocalSize()[0]
        parts, self._halo = with_halo(matrix, layout.zeros)
        self._kernels = Kernels("sparse.c", comm, layout.lanes, NB=block)
        self._rows = csr_structs(self._kernels, parts)
        self._cells, self._weight = self.size // block, weight

    def shifted(self, blocks: Array | None, x: Array, y: Array, start: Array | None = None) -> None:
        """y = (I + i(weight A + blocks)) x; or ``start``, which may be y, minus that."""
        halo = self._halo.fetch(x)
        self._kernels.shifted(self._cells, self._rows, self._weight, blocks, x, halo, start, y)

    def products(self, x: Array) -> Array:
        """This rank's share of |Ax|², Re(x*Ax) and Im(x*Ax): (3, samples)."""
        sums = np.zeros((3, self._kernels.lanes))
        self._kernels.products(self.size, self._rows, x, self._halo.fetch(x), sums)
        return sums
