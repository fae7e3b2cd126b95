"""The modes of one axis."""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp

from ..support.types import Array, Sparse
from .passes import Blocks

#: Up to so many nodes, one dense product is quicker than an FFT and the blocks.
_MOST_DENSE = 40
#: Beside the kinetic energy of the shortest waves.
_INFINITE_WALL = 1e6


class AxisModes:
    """An axis has equal parts, and a mode is a wave over those times a column of the wave's block.

    The parts of a long, uniform and periodic axis are its cells. Any other axis is a single part.

    Args:
        values: a number for each mode, such as its energy, as (waves, columns).
        blocks: (waves, nodes of a part, columns).
    """

    def __init__(self, values: Array, blocks: np.ndarray) -> None:
        self.values, self.blocks = values, blocks
        self.nodes, self.size = blocks.shape[0] * blocks.shape[1], values.size
        self.is_real = np.isrealobj(blocks)
        # FFTW leaves the scale of its transforms out, so the blocks take it.
        scaled = blocks / np.sqrt(len(blocks))
        self.to_modes, self.to_nodes = Blocks(scaled.conj().swapaxes(1, 2)), Blocks(scaled)

    def with_values(self, values: Array) -> AxisModes:
        other = copy.copy(self)
        other.values = values
        return other

    def columns(self, wanted: np.ndarray) -> AxisModes:
        """Only the marked columns of each block."""
        return AxisModes(self.values[:, wanted], self.blocks[..., wanted])


def is_quicker_by_waves(nodes: int) -> bool:
    """Whether a uniform periodic axis of that length should have its cells as parts."""
    return nodes > _MOST_DENSE


def modes_of(operator: Sparse, potential: Sparse, periods: int = 1) -> AxisModes:
    """The eigenvectors of the sum of two real symmetric matrices, which repeats so many times."""
    nodes = operator.shape[0]
    if periods > 1 and is_quicker_by_waves(nodes):
        side = nodes // periods
        rows = sp.csr_array(operator + potential)[:side].toarray().reshape(side, periods, side)
        energies, blocks = np.linalg.eigh(np.fft.fft(rows, axis=1).conj().swapaxes(0, 1))
        return AxisModes(energies, _orthogonalised(blocks))
    # The nodes inside a very high wall stay apart, since it would drown the others in round-off.
    energies, vectors = potential.diagonal(), np.eye(nodes)
    is_open = energies - energies.min() <= _INFINITE_WALL * abs(operator).max()
    both = np.ix_(is_open, is_open)
    energies[is_open], vectors[both] = np.linalg.eigh((operator + potential).toarray()[both])
    return AxisModes(energies[None], _orthogonalised(vectors[None]))


def _orthogonalised(vectors: np.ndarray) -> np.ndarray:
    """Take a Newton step towards the nearest unitary matrices, so that no charge is lost."""
    products = vectors.conj().swapaxes(-1, -2) @ vectors
    return np.asarray(vectors + vectors @ (np.eye(vectors.shape[-1]) - products) / 2)
