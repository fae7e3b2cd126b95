"""The flows that add something to the wave: a noise, or a source."""

import math
from functools import partial

import numpy as np

from ..cells.kernels import CellKernels
from ..cells.sources import Source
from ..noise.base import Synthesis
from ..noise.drivers import Driver
from ..support.types import Array, Comm
from .base import LocalFlow, Portion


class Push(LocalFlow):
    """du = Σ h_m (dB_m + i dB'_m)/√2, for a complex noise with the modes h.

    With a ``phase`` it is exp(i phase) Σ h_m dB_m.
    """

    keeps_charge, is_additive, place = False, True, 4

    def __init__(self, driver: Driver, synthesis: Synthesis, phase: float | None = None) -> None:
        self._driver, self.noises, self._phase = driver, {driver: synthesis}, phase
        self._source: Source | None = None
        self.is_balanced = self.is_rough

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self._source = self._source or Source(self.noises[self._driver], cells.basis)
        draws, scale = portion.draws[self._driver.name], portion.scale / math.sqrt(2)
        if self._phase is not None:
            direction = np.c_[[math.cos(self._phase), math.sin(self._phase)]]
            draws, scale = (draws[::2, None] * direction).reshape(draws.shape), portion.scale
        self._source.add(cells, scale, draws, u)

    def commutes_with_all(self, comm: Comm) -> bool:
        return True

    def may_overflow(self, comm: Comm) -> bool:
        return False


class Feed(LocalFlow):
    """du = S dt. ``values`` has the real and the imaginary part of S at the quadrature points."""

    keeps_charge, is_additive, is_balanced, place = False, True, False, 4

    def __init__(self, values: Array) -> None:
        self.values = values

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        projected = cells.kept(self, None, partial(cells.basis.project, self.values))
        u += portion.duration * projected[..., None]

    def may_overflow(self, comm: Comm) -> bool:
        return False
