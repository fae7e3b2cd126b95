"""Add a complex noise, projected onto the DG space, to a batch."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.layout import aligned_zeros
from ..noise.base import Synthesis
from ..noise.labelled import LabelledDraws
from ..noise.synthesis import TableSum
from ..noise.table import Table
from ..noise.white import WhiteNoise, WhiteSum
from ..problem import Problem
from ..support.types import Array
from .cell_kernels import CellKernels
from .operators import Operators

# A synthesis belongs to one discretisation, whose runs share the work of preparing its table.
_PROJECTIONS: WeakKeyDictionary[TableSum, Table] = WeakKeyDictionary()


def _projected(synthesis: TableSum, operators: Operators) -> Table:
    if synthesis not in _PROJECTIONS:
        if (along := synthesis.along) is not None:
            along = np.repeat(along[:: operators.basis.shape[1]], operators.block)
        _PROJECTIONS[synthesis] = Table(operators.project(synthesis.table), operators.comm, along)
    return _PROJECTIONS[synthesis]


class Source:
    """Σ h_m (ξ_m + iξ'_m) √(duration / 2), for the modes h of ``synthesis``."""

    def __init__(
        self, synthesis: Synthesis, duration: float, operators: Operators, kernels: CellKernels
    ) -> None:
        self.synthesis, self._operators, self._kernels = synthesis, operators, kernels
        self._values: Array | None = None
        matrices, self._scale = operators.basis.transpose(0, 2, 1), math.sqrt(duration / 2)
        if isinstance(synthesis, WhiteSum):
            matrices = matrices @ synthesis.weighted_modes
        if isinstance(synthesis, TableSum):
            self._table = _projected(synthesis, operators)
        else:
            self._matrices = np.ascontiguousarray(self._scale * matrices)

    def add(self, draws: Array, u: Array | None, out: Array) -> None:
        """``draws`` are those of ``LabelledDraws``, for all lanes. ``out`` may be ``u``."""
        draws, weights = np.ascontiguousarray(draws), self._operators.weights
        if isinstance(self.synthesis, TableSum):
            self._table.multiply(self._scale * draws.reshape(len(draws) // 2, -1), u, out)
            return
        if not isinstance(self.synthesis, WhiteSum):
            if self._values is None:
                self._values = aligned_zeros(len(weights), 2 * draws.shape[1])
            self.synthesis(draws.reshape(len(draws) // 2, -1), self._values)
            draws = np.multiply(self._values, np.sqrt(weights)[:, None], out=self._values)
        self._kernels.cell_products(self._matrices, draws, u, out)


def white_probes(problem: Problem, operators: Operators, count: int) -> Array:
    """Fixed samples of white noise, which overlap with every state: (unknowns, count)."""
    noise = WhiteNoise().on(problem.mesh, problem.degree)
    synthesis, draws = (
        noise.synthesis(problem.quadrature),
        LabelledDraws(0, [0], noise.labels, operators.comm),
    )
    assert isinstance(synthesis, WhiteSum)
    modes = operators.basis.transpose(0, 2, 1) @ synthesis.weighted_modes
    values = np.hstack([draws(step, 0)[::2] for step in range(count)])
    return (modes @ values.reshape(operators.cells, operators.block, count)).reshape(
        operators.size, count
    )
