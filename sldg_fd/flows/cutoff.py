"""Keeps the wave in the modes below a cut-off."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from ..cells.kernels import CellKernels
from ..support.types import Array
from .base import LocalFlow, Portion, StandIn
from .thermal import Thermal

#: It gives a new batch, which holds only the modes below the cut-off.
Projection: TypeAlias = Callable[[Array], Array]


class Projected(StandIn):
    """Some flows, whose effect on u is projected below the cut-off.

    Halfway, the part that has left is reflected, so that the second half brings it back. That is of
    order 2, and never gains charge.
    """

    def __init__(self, flows: Sequence[LocalFlow], project: Projection) -> None:
        super().__init__(flows[0])
        self._flows, self._project, self.is_exact = flows, project, False

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        half = portion._replace(share=portion.share / 2, scale=portion.scale / 2)
        for flow in self._flows:
            flow.move(cells, half, u)
        u[...] = 2 * self._project(u) - u
        for flow in reversed(self._flows):
            flow.move(cells, half, u)
        u[...] = self._project(u)


def cutoff_in(effects: Any) -> Thermal | None:
    """The bath among some ``Effects``, if it has a cut-off."""
    bath: Thermal | None = effects.the(Thermal)
    return bath if bath and bath.needs_axes else None
