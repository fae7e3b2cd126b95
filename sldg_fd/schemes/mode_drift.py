"""A drift in the modes of a whole box, whose energies are the sums of those of its axes."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..modes import BoxModes
from ..space import BoxSpace
from ..support.types import Array
from .axis_drift import AxisFlow

#: The factors of so many drifts stay prepared.
_MOST_KEPT = 8


class Span(NamedTuple):
    """A drift turns a mode by its ``length`` times the energy.

    But it turns none by more than the ``top`` beyond a mode whose energy is the cap's origin.
    """

    length: float
    top: float


class ModeDrift:
    """All modes above the ``ceiling`` must reach the top of each span, and are not transformed.

    Those above the ``cutoff`` are projected away.
    """

    def __init__(
        self,
        space: BoxSpace,
        flows: Sequence[AxisFlow],
        origin: float,
        ceiling: float,
        cutoff: float = math.inf,
    ) -> None:
        self._space, self._origin, self._cutoff = space, origin, cutoff
        self._flows, self._ceiling = flows, ceiling if cutoff == math.inf else math.inf
        self._factors = dict[tuple[Span, ...], tuple[np.ndarray, complex]]()

    @cached_property
    def _every_mode(self) -> BoxModes:
        if self._cutoff < math.inf:
            return self._space.kinetic_modes(self._cutoff)
        return BoxModes([flow.modes for flow in self._flows], self._space.slabs)

    @cached_property
    def _slow_modes(self) -> BoxModes:
        if self._ceiling == math.inf:
            return self._every_mode
        axes = [flow.modes for flow in self._flows]
        room = max(self._ceiling - sum(axis.values.min() for axis in axes), 0.0)
        slow = [a.columns((a.values <= a.values.min() + room).any(axis=0)) for a in axes]
        return BoxModes(slow, self._space.slabs)

    def _angles(self, energies: Array, span: Span) -> Array:
        size, sign = abs(span.length), math.copysign(1, self._space.sign * span.length)
        return sign * np.minimum(size * energies, size * self._origin + span.top)

    def move(self, spans: tuple[Span, ...], u: Array, out: Array) -> None:
        """Take some drifts in one. ``out`` may be u."""
        if spans not in self._factors:
            if len(self._factors) >= _MOST_KEPT:
                del self._factors[next(iter(self._factors))]
            self._factors[spans] = self._factors_of(spans)
        factors, of_the_fast = self._factors[spans]
        self._slow_modes.multiply(factors, u, out, of_the_fast)

    def _factors_of(self, spans: Sequence[Span]) -> tuple[np.ndarray, complex]:
        """All fast modes get one turn. The slow ones get that too, and then what they lack."""
        modes = self._slow_modes
        if all(span.top == math.inf for span in spans):  # the axes' turns multiply, and are few
            length = self._space.sign * sum(span.length for span in spans)
            return modes.kept * modes.exponential(1j * length), 0

        def turns(energies: Array) -> np.ndarray:
            return np.exp(1j * sum(self._angles(energies, span) for span in spans))

        shared = 0 if self._ceiling == math.inf else complex(turns(np.array(self._ceiling)))
        return modes.kept * turns(modes.values) - shared, shared

    def responses(self, spans: Sequence[Span], lines: Array) -> Array:
        """What a source adds in each of some drifts: (unknowns, 2, drifts).

        ``lines`` has the source times the drift's duration: at each one's start, and then its
        change over each one. A mode takes the part of its response that follows the source exactly,
        and the cap acts on the rest. So no cap moves a stationary state.
        """
        modes = self._every_mode
        starts, changes = np.split(modes.amplitudes(lines), 2, axis=1)
        found = np.empty(starts.shape, complex)
        for index, span in enumerate(spans):
            exponents = 1j * self._angles(modes.values, span._replace(top=math.inf))
            steady, rising = _weights(exponents, np.exp(1j * self._angles(modes.values, span)))
            found[:, index] = steady * starts[:, index] + rising * changes[:, index]
        return modes.batch(found)


def _weights(x: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(turn - 1) / x, and that less 1 over x again. Near 0, where they cancel, by their series."""
    is_small = np.abs(x) < 0.01
    divisors = np.where(is_small, 1.0, x)
    steady = (turns - 1) / divisors
    rising = (steady - 1) / divisors
    small = x[is_small]
    rising[is_small] = sum(small**n / math.factorial(n + 2) for n in range(6))
    steady[is_small] = 1 + small * rising[is_small]
    return steady, rising
