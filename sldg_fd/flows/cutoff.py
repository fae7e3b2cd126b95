"""Keeps the wave in the modes below a cut-off.

A drift projects on those modes, but the flows of a kick lead out of them. So in the middle of a
kick the part that has left is reflected, and the second half brings it back. That is of order 2.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from ..cells.kernels import CellKernels
from ..cells.operators import BoxOperators
from ..modes import BoxModes
from ..support.types import Array
from .base import Effect, LocalFlow, Portion, StandIn


class Cutoff(Effect):
    """Only the modes with a kinetic energy below ``limit`` count."""

    needs_axes = True

    def __init__(self, limit: float) -> None:
        self.limit = limit


def cutoff_in(effects: Any) -> float:
    """The cut-off among some ``Effects``. It is infinite if there is none."""
    cutoff: Cutoff | None = effects.the(Cutoff)
    return math.inf if cutoff is None else cutoff.limit


def modes_below(cutoff: float, cells: CellKernels) -> BoxModes:
    make = partial(cast("BoxOperators", cells.operators).kinetic_modes, cutoff)
    return cells.kept(Cutoff, cutoff, make)


def projection(cutoff: float, cells: CellKernels, beyond: float = 0.0) -> Callable[[Array], Array]:
    """The map that multiplies a batch's part above the cut-off by ``beyond``."""
    make = partial(modes_below(cutoff, cells).combination, np.ones_like, rest=beyond)
    return cells.kept(Cutoff, (cutoff, beyond), make)


def reflection_between(early: float, late: float) -> float:
    """The factor on what has left in a kick's ``early`` share, with which it all comes back."""
    return -(early**2 + late**2) / (2 * early * late)


class Reflection(LocalFlow):
    """It multiplies the part above the cut-off by ``beyond``, whatever its portion is."""

    keeps_charge = False

    def __init__(self, cutoff: float, beyond: float) -> None:
        self._cutoff, self._beyond = cutoff, beyond

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        u[...] = projection(self._cutoff, cells, self._beyond)(u)


class ProjectedPush(StandIn):
    """An additive flow, of which only the part below the cut-off counts."""

    def __init__(self, flow: LocalFlow, cutoff: float) -> None:
        super().__init__(flow)
        self._cutoff = cutoff

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self.flow.move(cells, portion, added := np.zeros_like(u))
        u += projection(self._cutoff, cells)(added)
