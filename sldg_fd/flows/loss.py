"""The flows of a damping, which is a gain where it is negative."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..cells.basis import CellBasis
from ..cells.kernels import CellKernels
from ..cells.laws import DensityLaw
from ..support.parallel import largest
from ..support.types import Array, Comm
from .base import LocalFlow, Portion

#: The largest γ dt that counts. A faster damping leaves nothing either, and the forcing that
#: balances it would overflow.
FASTEST_DECAY = 100.0


class Decay(LocalFlow):
    """du = -γ u dt. It projects u times ``forms.decay``."""

    keeps_charge, place = False, 3
    is_linear = commutes_with_turns = True

    def __init__(self, rates: Array) -> None:
        self.rates = rates
        self._extremes: tuple[float, float] | None = None

    def joined(self, other: Decay) -> Decay:
        return Decay(self.rates + other.rates)

    def extremes(self, comm: Comm) -> tuple[float, float]:
        """The least and the greatest γ. All ranks ask together."""
        self._extremes = self._extremes or (-largest(comm, -self.rates), largest(comm, self.rates))
        return self._extremes

    def uniform_rate(self, comm: Comm) -> float | None:
        least, most = self.extremes(comm)
        return most if least == most else None

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        make = partial(self._blocks, cells.basis, portion)
        cells.products(cells.kept(self, (portion.dt, portion.share), make), 1.0, u, None, u)

    def _blocks(self, basis: CellBasis, portion: Portion) -> Array:
        identity = np.eye(basis.groups[1])[None]
        with np.errstate(all="ignore"):  # the check of the charge reports an overflow
            rate = self.uniform_rate(basis.comm)
            if rate is not None:
                return np.exp(-portion.duration * min(rate, FASTEST_DECAY / portion.dt)) * identity
            # The identity is kept apart, so that round-off takes no charge where γ is 0.
            return identity + basis.weighted_blocks(np.exp(-portion.duration * self.rates) - 1)

    def commutes_with_all(self, comm: Comm) -> bool:
        return self.uniform_rate(comm) is not None

    def may_overflow(self, comm: Comm) -> bool:
        return self.extremes(comm)[0] < 0


class DensityDecay(LocalFlow):
    """du = -γ(|u|²) u dt."""

    keeps_charge, commutes_with_turns, place = False, True, 3

    def __init__(self, law: DensityLaw) -> None:
        self.law = law

    def joined(self, other: DensityDecay) -> DensityDecay:
        return DensityDecay(self.law + other.law)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        cells.for_law(self.law).decay(portion.duration, u)
