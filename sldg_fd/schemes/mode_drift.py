"""A drift in the modes of a whole box, whose energies are the sums of those of its axes.

A cap on that sum needs them, and so do a source and a dispersion that changes.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..space import BoxSpace
from ..space.spectral import ByModes
from ..support.types import Array
from .axis_drift import AxisFlow


class ModeDrift:
    """A drift is given by its ``length`` and by its ``top``.

    It turns a mode by the length times its energy, but by no more than the top beyond a mode of the
    energy ``origin``. All modes above the ``ceiling`` must reach that, and are not transformed.
    """

    def __init__(
        self, space: BoxSpace, flows: Sequence[AxisFlow], origin: float, ceiling: float
    ) -> None:
        self._space, self._origin = space, origin
        self._flows, self._ceiling = flows, ceiling
        self._turns = dict[tuple[float, float], tuple[np.ndarray, np.ndarray]]()

    @cached_property
    def _every_mode(self) -> ByModes:
        axes = [flow.modes for flow in self._flows]
        return ByModes(axes, self._space.positions, self._space.comm)

    @cached_property
    def _slow_modes(self) -> ByModes:
        room = max(self._ceiling - sum(flow.modes[0].min() for flow in self._flows), 0.0)
        axes = []
        for energies, vectors in (flow.modes for flow in self._flows):
            is_slow = np.atleast_2d(energies <= energies.min() + room).any(axis=0)
            axes.append((energies[..., is_slow], vectors[..., is_slow]))
        return ByModes(axes, self._space.positions, self._space.comm)

    def _angles(self, energies: Array, length: float, top: float) -> Array:
        size, sign = abs(length), math.copysign(1, self._space.sign * length)
        return sign * np.minimum(size * energies, size * self._origin + top)

    def move(self, length: float, top: float, u: Array, out: Array) -> None:
        """``out`` may be u."""
        if self._ceiling == math.inf:
            modes = self._every_mode
            out[...] = modes.multiplied(np.exp(1j * self._angles(modes.values, length, top)), u)
            return
        modes = self._slow_modes
        if (length, top) not in self._turns:
            shared = self._angles(np.array(self._ceiling), length, top)
            lags = self._angles(modes.values, length, top) - shared
            self._turns[length, top] = np.expm1(1j * lags), np.full(len(u), np.exp(1j * shared))
        changes, shared_turn = self._turns[length, top]
        np.add(u, modes.multiplied(changes, u), out=out)
        self._space.basis.kernels(u.shape[-1]).rephase(len(u), shared_turn, 1.0, out, out)

    def responses(self, drifts: Sequence[tuple[float, float]], lines: Array) -> Array:
        """What a source adds in each of some drifts: (unknowns, 2, drifts).

        ``lines`` has the source times the drift's duration: at each one's start, and then its
        change over each one. A mode takes the part of its response that follows the source exactly,
        and the cap acts on the rest. So no cap moves a stationary state.
        """
        modes = self._every_mode
        real, imag = modes.forward(lines)
        starts, changes = np.split(real + 1j * imag, 2)
        found = np.empty_like(starts)
        for index, (length, top) in enumerate(drifts):
            exponents = 1j * self._angles(modes.values, length, math.inf)
            turns = np.exp(1j * self._angles(modes.values, length, top))
            steady, rising = _weights(exponents, turns)
            found[index] = steady * starts[index] + rising * changes[index]
        return modes.backward(np.array([found.real, found.imag]))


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
