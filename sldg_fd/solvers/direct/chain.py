"""The direct solver for one dimension, where neighbouring cells couple with rank one."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from ...kernels.compiler import Kernels
from ...kernels.layout import LANES, aligned_zeros
from ...space.matrices import owned_rows
from ...support.firedrake_types import Mat
from ...support.types import Array


class NotAChain(Exception):
    """The matrix is not that of a row or a ring of cells on one rank."""


class Chain:
    """Block elimination along the cells, redone for every sample and step."""

    def __init__(self, hamiltonian: Mat, block: int, lanes: int) -> None:
        cells = hamiltonian.getSize()[0] // block
        if hamiltonian.comm.size > 1 or hamiltonian.getInfo()["nz_used"] > 3 * cells * block**2:
            raise NotAChain
        matrix = owned_rows(hamiltonian).tobsr((block, block))
        links = sp.csr_array(
            (1 + np.arange(len(matrix.data)), matrix.indices, matrix.indptr), shape=(cells, cells)
        )
        neighbours = np.diff(links.indptr) - (links.diagonal() > 0)
        order = depth_first_order(links, int(np.argmin(neighbours)), return_predecessors=False)
        if neighbours.max() > 2 or len(order) < cells:
            raise NotAChain
        padded = np.concatenate([np.zeros((1, block, block)), matrix.data])
        diagonal, ahead = padded[links[order, order]], padded[links[order, np.roll(order, -1)]]
        ring = cells > 2 and ahead[-1].any()
        if not ring:
            ahead[-1] = 0.0

        left, strengths, right = np.linalg.svd(ahead)
        if (strengths[:, 1:] > 1e-12 * strengths[:, :1]).any():
            raise NotAChain
        #: The block from a cell to the next is ahead[cell] behind[next]ᵀ.
        self._ahead = np.ascontiguousarray(left[:, :, 0] * np.sqrt(strengths[:, :1]))
        self._behind = np.roll(right[:, 0] * np.sqrt(strengths[:, :1]), 1, axis=0)
        # The ring's last link, a bᵀ + b aᵀ, is written as -(a - b)(a - b)ᵀ + a aᵀ + b bᵀ. The
        # kernel solves the open chain with the last two terms and corrects for the first.
        diagonal[-1] += np.outer(self._ahead[-1], self._ahead[-1])
        diagonal[0] += np.outer(self._behind[0], self._behind[0])
        self._diagonal = np.ascontiguousarray(diagonal[:, *np.tril_indices(block)])
        self._order = order.astype(np.int64)
        self._work = aligned_zeros(cells, 6 * block, LANES)
        self._kernels = Kernels("chain.c", hamiltonian.comm.tompi4py(), lanes, NB=block)

    def solve(self, blocks: Array, x: Array, y: Array) -> None:
        self._kernels.solve_chain(
            len(self._order),
            self._order,
            self._diagonal,
            self._ahead,
            self._behind,
            blocks,
            x,
            self._work,
            y,
        )
