"""The term u ∘ dG, for a real noise G."""

import math
from collections.abc import Callable

import numpy as np

from ..cells.kernels import CellKernels
from ..flows.base import LocalFlow, Portion
from ..flows.turns import Turn
from ..mesh.quadrature import Quadrature
from ..noise.base import Synthesis
from ..noise.drivers import Driver
from ..support.types import Array
from .noises import NoiseTerm

#: A step that spreads the gain this far across a cell is beyond any mesh.
_WIDEST = 100.0


class Gain(LocalFlow):
    """u ← exp(M) u, for each cell's mass matrix M weighted by the increment of G."""

    keeps_charge, is_linear, family = False, True, "scaling"

    def __init__(self, driver: Driver, synthesis: Synthesis) -> None:
        self.noises = {driver: synthesis}
        self._increment = Turn(noises=self.noises).noise

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        (groups, block, points), table = cells.basis.groups, cells.basis.table
        gain = np.asarray(self._increment(cells, portion)).reshape(groups, points, 1, cells.lanes)
        mean, by_cell = gain.mean(axis=1, keepdims=True), u.reshape(groups, block, 2, cells.lanes)
        rest = np.clip(gain - mean, -_WIDEST, _WIDEST)
        spread = np.abs(rest).max(initial=0.0)
        for _ in range(parts := math.ceil(spread)):
            term, order = by_cell, 1
            while (spread / parts) ** order / math.factorial(order) > 1e-17:
                values = table @ term.reshape(groups, block, -1)
                values = values.reshape(groups, points, 2, -1) * (rest / (parts * order))
                term = table.swapaxes(1, 2) @ values.reshape(groups, points, -1)
                by_cell += term.reshape(by_cell.shape)
                order += 1
        with np.errstate(over="ignore", invalid="ignore"):  # the step's end reports an overflow
            by_cell *= np.exp(mean)


class GainNoise(NoiseTerm):
    keyword = "gain_noise"

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Gain]:
        return lambda: Gain(self.driver, self.noise.synthesis(quadrature))
