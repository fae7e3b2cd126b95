"""Add a complex noise, projected onto the DG space, to a batch."""

from functools import partial

import numpy as np

from ..kernels.layout import aligned_zeros
from ..noise.base import Synthesis
from ..noise.labelled import LabelledDraws
from ..noise.synthesis import TableSum
from ..noise.table import Table
from ..noise.white import WhiteNoise, WhiteSum
from ..support.types import Array
from .basis import CellBasis
from .kernels import CellKernels


class Source:
    """Σ h_m (ξ_m + iξ'_m), for the modes h of ``synthesis``."""

    def __init__(self, synthesis: Synthesis, basis: CellBasis) -> None:
        self._synthesis, matrices = synthesis, basis.table.transpose(0, 2, 1)
        if isinstance(synthesis, TableSum):
            self._table = Table(basis.project(synthesis.table), basis.comm)
        elif isinstance(synthesis, WhiteSum):
            self._matrices = matrices @ synthesis.weighted_modes
        else:
            self._matrices = np.ascontiguousarray(matrices)

    def add(self, cells: CellKernels, scale: float, draws: Array, u: Array) -> None:
        """``draws`` are those of ``LabelledDraws``, for all lanes."""
        pairs = np.ascontiguousarray(draws).reshape(len(draws) // 2, 2 * cells.lanes)
        if isinstance(self._synthesis, TableSum):
            self._table.multiply(scale * pairs, u, u)
            return
        if not isinstance(self._synthesis, WhiteSum):
            weights = cells.basis.weights
            values = cells.kept(self, None, partial(aligned_zeros, len(weights), 2 * cells.lanes))
            self._synthesis(pairs, values)
            pairs = np.multiply(values, np.sqrt(weights)[:, None], out=values)
        cells.products(self._matrices, scale, pairs, u, u)


def white_probes(basis: CellBasis, count: int) -> Array:
    """Fixed samples of white noise, which overlap with every state: (unknowns, count)."""
    noise = WhiteNoise().on(basis.space.mesh(), basis.space.ufl_element().degree())
    synthesis = noise.synthesis(basis.quadrature)
    assert isinstance(synthesis, WhiteSum)
    draws = LabelledDraws(0, [0], noise.labels, basis.comm)
    modes = basis.table.transpose(0, 2, 1) @ synthesis.weighted_modes
    values = np.hstack([draws(step, 0)[::2] for step in range(count)])
    return (modes @ values.reshape(*basis.groups[:2], count)).reshape(basis.size, count)
