"""Block diagonal matrices."""

import numpy as np
import scipy.sparse as sp

from .types import Indices, Sparse


def block_diagonal(blocks: np.ndarray, positions: Indices | None = None) -> Sparse:
    """A SciPy matrix from its blocks (cells, n, n), without their round-off entries.

    With ``positions`` (n, n), the blocks are packed, and each entry is at its position.
    """
    blocks = blocks if positions is None else blocks.take(positions, axis=1)
    # On boxes the nodal basis is orthogonal already; keeping its zeros keeps K sparse.
    (cells, block, _), sizes = blocks.shape, np.abs(blocks)
    kept = sizes > 1e-14 * sizes.max(axis=(1, 2), keepdims=True)
    columns = np.arange(cells * block, dtype=np.int32).reshape(cells, 1, block)
    starts = np.r_[0, np.cumsum(kept.sum(axis=2))].astype(np.int32)
    entries = blocks[kept], np.broadcast_to(columns, blocks.shape)[kept], starts
    return sp.csr_array(entries, (cells * block,) * 2)


def packed_positions(block: int) -> np.ndarray:
    """For each entry of a symmetric block, its place in the packed lower triangle."""
    i, j = np.indices((block, block))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return np.asarray(high * (high + 1) // 2 + low)
