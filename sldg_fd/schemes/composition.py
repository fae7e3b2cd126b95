"""A splitting as a table of numbers."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arguments import positive_number, real_array
from ..support.types import Array

_SUM_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Composition:
    """A splitting, as the shares of a step that its drifts and its kicks take in turn.

    A *drift* applies the kinetic operator, and a *kick* applies the other terms. A step begins and
    ends with a drift, whose share may be 0. As ``scheme=`` it chooses its space as "auto" does.

    Args:
        drifts, kicks: their shares. Each list adds up to 1, and there is one more drift than kicks.
        areas: for each kick, the multiple of a noise's Lévy area that it adds to its share of the
            increment. The area is scaled to the increment's variance. By default there are none.
        order: that of the splitting without a noise.
        noisy_order: that of its paths under white noises that commute.

    Example:
        >>> strang = sl.Composition(drifts=(1 / 2, 1 / 2), kicks=(1,))
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=strang)
    """

    drifts: Sequence[float]
    kicks: Sequence[float]
    areas: Sequence[float] = ()
    order: float = 2.0
    noisy_order: float = 1.0

    def __post_init__(self) -> None:
        for name in ("drifts", "kicks", "areas"):
            shares = real_array(name, getattr(self, name)).ravel()
            object.__setattr__(self, name, tuple(shares.tolist()))
        positive_number("order", self.order)
        positive_number("noisy_order", self.noisy_order)
        if len(self.drifts) != len(self.kicks) + 1 or 0.0 in self.kicks:
            raise ValueError(
                "A Composition needs one more drift than kicks, and no kick of 0. To begin or end "
                "with a kick, give that drift the share 0."
            )
        if self.areas and len(self.areas) != len(self.kicks):
            raise ValueError("A Composition needs one entry of areas for each kick, or none.")
        for name, wanted in [("drifts", 1), ("kicks", 1), ("areas", 0)]:
            found = math.fsum(getattr(self, name))
            if abs(found - wanted) > _SUM_TOLERANCE:
                raise ValueError(
                    f"The {name} of a Composition must add up to {wanted}, not {found}."
                )

    @cached_property
    def kick_times(self) -> tuple[float, ...]:
        """The share of the step that the drifts have covered at each kick."""
        return tuple(itertools.accumulate(self.drifts[:-1]))

    @property
    def goes_backwards(self) -> bool:
        return min(*self.drifts, *self.kicks) < 0

    @property
    def __essentials__(self) -> Array:
        return np.array([*self.drifts, *self.kicks, *self.areas])

    @property
    def line_order(self) -> float:
        """The order with which ``line_through`` follows a term that depends on time."""
        for power in (1, 2, 3):
            moment = sum(share * t**power for share, t in zip(self.kicks, self.kick_times))
            if abs(moment - 1 / (power + 1)) > _SUM_TOLERANCE:
                return float(power)
        return 4.0

    def line_through(self, values: Sequence[Any]) -> tuple[Any, Any]:
        """Fit a straight line to values at the kicks. It gives the line's start and its slope."""
        centre = sum(share * t for share, t in zip(self.kicks, self.kick_times))
        offsets = [t - centre for t in self.kick_times]
        spread = sum(share * offset**2 for share, offset in zip(self.kicks, offsets))
        mean = sum(share * value for share, value in zip(self.kicks, values))
        moment = sum(
            s * offset * (value - mean) for s, offset, value in zip(self.kicks, offsets, values)
        )
        slope = moment / (spread or 1.0)
        return mean - centre * slope, slope


_SHORT, _LONG = (3 - math.sqrt(3)) / 6, 1 / math.sqrt(3)

#: The high-order Strang splitting of Foster, dos Reis and Strange (arXiv:2210.17543).
HIGH_ORDER_STRANG = Composition(
    drifts=(_SHORT, _LONG, _SHORT), kicks=(0.5, 0.5), areas=(0.5, -0.5), noisy_order=2.0
)


_A = 0.0792036964311957, 0.353172906049774, -0.0420650803577195
_B = 0.209515106613362, -0.143851773179818

#: The six stages of Blanes and Moan (J. Comput. Appl. Math. 142, 313).
BLANES_MOAN = Composition(
    drifts=(*_A, 1 - 2 * sum(_A), *_A[::-1]),
    kicks=(*_B, 0.5 - sum(_B), 0.5 - sum(_B), *_B[::-1]),
    order=4.0,
)

BY_ORDER = {2: HIGH_ORDER_STRANG, 4: BLANES_MOAN}
