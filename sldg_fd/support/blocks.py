"""Block diagonal matrices."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .pieces import pieces
from .types import Indices, Sparse


def block_diagonal(blocks: np.ndarray, positions: Indices | None = None) -> Sparse:
    """A SciPy matrix from its blocks (cells, n, n), without their round-off entries.

    With ``positions`` (n, n), the blocks are packed, and each entry is at its position.
    """
    block, found = blocks.shape[1] if positions is None else len(positions), []
    for cells in pieces(len(blocks), block**2):
        some = blocks[cells] if positions is None else blocks[cells].take(positions, axis=1)
        some = some.reshape(-1, block**2)
        # On boxes the nodal basis is orthogonal already; keeping its zeros keeps K sparse.
        sizes = np.abs(some)
        kept = np.flatnonzero(sizes > 1e-14 * sizes.max(axis=1, keepdims=True))
        rows, columns = np.divmod(kept.astype(np.int32), block)
        columns += block * (cells.start + rows // block)
        found.append((some.take(kept), columns, np.bincount(rows, minlength=block * len(some))))
    values, columns, lengths = map(np.concatenate, zip(*found))
    starts = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    return sp.csr_array((values, columns, starts), (len(lengths),) * 2)


def packed_positions(block: int) -> np.ndarray:
    """For each entry of a symmetric block, its place in the packed lower triangle."""
    i, j = np.indices((block, block))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return np.asarray(high * (high + 1) // 2 + low)
