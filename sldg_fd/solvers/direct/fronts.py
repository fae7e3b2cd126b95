"""The numbers of the kept factors, front by front in the order of a dissection."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from ...kernels.compiler import Kernels
from ...space.dissection import Dissection, Tier
from ...space.trace_basis import TraceBasis
from ...support.blocks import packed_positions
from ...support.types import Array, Comm, Sparse

#: Small fronts go together, up to so many entries, which stay in the cache.
_CHUNK = 2**15


def factorise(basis: TraceBasis, weight: float, blocks: Array, out: np.ndarray) -> np.ndarray:
    """Fill ``out``, and give the inverse of what is left on the unknowns between ranks."""
    order, matrix = basis.dissection, _matrix(basis, weight, blocks)
    kernels = Kernels("fronts.c", basis.comm, 1)
    csr = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    slots = np.zeros(order.rows, dtype=np.int64)
    assemble = kernels.bound("assemble_fronts", kernels.structs("complex_rows", [csr]), slots)
    # The tiers take turns with two arrays, since fresh memory costs as much as the arithmetic.
    room = [np.empty(order.updates, dtype=complex) for _ in range(2)]
    halves, updates, filled = None, np.zeros((0, 0, 0), dtype=complex), 0
    for level, tier in enumerate(order.tiers):
        (p, b), count = tier.shape, len(tier.pivots)
        parts = kernels.structs(
            "tier", [(tier.starts, tier.pivots, tier.borders, tier.keys % tier.rows)]
        )
        inputs = parts, halves, updates, updates.shape[1]
        updates, size = room[level % 2][: count * b * b].reshape(count, b, b), _chunk_size(tier)
        for first in range(0, count, size):
            tails = updates[chosen := slice(first, first + size)]
            heads = np.empty((len(tails), p, p + b), dtype=complex)
            assemble(*inputs, first, len(tails), p, b, heads, tails)
            _eliminate(heads, tails)
            is_pivot = np.arange(p) < tier.pivots[chosen, None]
            is_column = np.c_[is_pivot, np.arange(b) < tier.borders[chosen, None]]
            kept = heads[is_pivot[:, :, None] & is_column[:, None, :]]
            out[filled : filled + len(kept)], filled = kept, filled + len(kept)
        halves = parts
    return _inverse_between_ranks(matrix, order, updates[0], basis.comm)


def _chunk_size(tier: Tier) -> int:
    return 1 + _CHUNK // (1 + sum(tier.shape)) ** 2


def _eliminate(heads: np.ndarray, tails: np.ndarray) -> None:
    """In place: [P C] becomes [P⁻¹ -P⁻¹C], and the tail loses CᵀP⁻¹C."""
    pivots, coupling = np.split(heads, [heads.shape[1]], axis=2)
    pivots[...] = _symmetric(np.linalg.inv(pivots))
    minus_g = -pivots @ coupling
    tails += coupling.swapaxes(1, 2) @ minus_g
    coupling[...] = minus_g


def _inverse_between_ranks(
    matrix: Sparse, order: Dissection, update: np.ndarray, comm: Comm
) -> np.ndarray:
    if comm.size == 1:
        return np.zeros((0, 0), dtype=complex)
    top = matrix[order.inner :, order.inner :].toarray()
    border = order.tiers[-1].border_rows()[2] - order.inner
    top[np.ix_(border, border)] += update
    comm.Allreduce(MPI.IN_PLACE, top)
    # Each rank solves for some rows of the inverse.
    own, inverse = slice(comm.rank, None, comm.size), np.zeros_like(top)
    inverse[own] = np.linalg.solve(np.triu(top) + np.triu(top, 1).T, np.eye(len(top))[:, own]).T
    comm.Allreduce(MPI.IN_PLACE, inverse)
    return _symmetric(inverse)


def _matrix(basis: TraceBasis, weight: float, blocks: Array) -> Sparse:
    """This rank's rows in the trace basis, with rows and columns in the order of elimination."""
    cells, block, order = basis.cells, basis.block, basis.dissection
    diagonal = np.eye(block) + 1j * blocks[:, packed_positions(block)]
    diagonal = basis.change.transpose(0, 2, 1) @ diagonal @ basis.change
    cell, i, j = np.indices((cells, block, block)).reshape(3, -1)
    where = cell * block + i, basis.first + cell * block + j
    rows = (
        sp.csr_array((diagonal.ravel(), where), basis.stiffness.shape)
        - 1j * weight * basis.stiffness
    )
    rows = rows.tocoo()
    # An entry in another rank's inner column is that rank's, by symmetry.
    ours = (columns := order.rows_of(rows.col)) >= 0
    where = order.own_rows[rows.row[ours]], columns[ours]
    return sp.csr_array((rows.data[ours], where), (order.rows, order.rows))


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    """Any asymmetry, even of round-off, would make the charge drift steadily."""
    return np.asarray((matrices + matrices.swapaxes(-1, -2)) / 2)
