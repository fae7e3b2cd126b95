"""The exact increments and areas of an Ornstein–Uhlenbeck process's integral, from white draws.

The process at a step is a function of the earlier draws. So a path that starts late, as from a
checkpoint, works out its state anew, and no file needs to hold that. Stored results rely on this
stream, so it must never change.
"""

import math
from collections.abc import Callable
from functools import cache

import mpmath
import numpy as np

from ..support.types import Array

#: Of the white draws: for a step's increment, area and end, for those of a bridge, and the start.
_STEP, _BRIDGE, _START = (0, 2, 5), (1, 3, 6), 7
#: In correlation times. What lies further back is below round-off.
_MEMORY = 38


class ColouredDraws:
    """``ratio`` is a step of the ``white`` draws over the correlation time.

    It gives increments and areas as the white ones' streams do; if ``halved``, at half the step.
    """

    def __init__(self, white: Callable[[int, int], Array], ratio: float, halved: bool) -> None:
        ratio = float(np.clip(ratio, 1e-300, 1e300))  # beyond, nothing changes in a double
        self._white, self._parts = white, 1 + halved
        self._streams = _STEP + _BRIDGE * halved
        self._matrix = (_two_halves if halved else _one_step)(ratio)
        self._memory, self._step = math.ceil(min(_MEMORY / ratio, 2.0**62)), -(2**63)

    def __call__(self, step: int, stream: int) -> Array:
        step, part = divmod(step, self._parts)
        if not self._step <= step <= self._step + self._memory:
            self._step = max(step - self._memory, 0) - 1
            self._values = self._white(0, _START)[None]
        while self._step < step:
            self._step += 1
            draws = [self._values[-1], *(self._white(self._step, s) for s in self._streams)]
            self._values = np.tensordot(self._matrix, draws, 1)
        return self._values[2 * part + _STEP.index(stream)]


def _law(x: mpmath.mpf) -> mpmath.matrix:
    """From the process at the start and three draws, to the increment, the area and the end.

    The step has the length 1. The process has the variance 1, and so would white increments and
    areas. The sums cancel badly for a small x, and need many digits.
    """
    fade, root = mpmath.exp(-x), mpmath.sqrt(12)
    mean, moment = (1 - fade) / x, (1 - fade * (1 + x)) / x**2
    # Each is an integral over dB, of a sum of 1, t and exp(-xt), for the time t before the end.
    products = [
        [1, 0.5, mean],
        [0.5, mpmath.mpf(1) / 3, moment],
        [mean, moment, (1 - fade**2) / (2 * x)],
    ]
    offset = root * (1 / x + 0.5)
    kernels = mpmath.matrix([[1, 0, -1], [-offset, root, offset], [0, 0, mpmath.sqrt(2 * x)]])
    law = mpmath.zeros(3, 4)
    law[:, 1:] = mpmath.cholesky(kernels * mpmath.matrix(products) * kernels.T)
    size = mpmath.sqrt(x / 2)
    law[:, 0] = mpmath.matrix([size * mean, size * root * (mean / 2 - moment), fade])
    return law


def _as_array(matrix: mpmath.matrix) -> Array:
    return np.array(matrix.tolist(), dtype=float)


def _digits(ratio: float) -> int:
    """Enough for sums that cancel like the sixth power of the ratio, or of its inverse."""
    return 200 + math.ceil(6 * abs(math.log10(ratio)))


@cache
def _one_step(ratio: float) -> Array:
    with mpmath.workdps(_digits(ratio)):
        return _as_array(_law(mpmath.mpf(ratio)))


@cache
def _two_halves(ratio: float) -> Array:
    """Both halves' increments and areas, and the end, given the whole step's draws and a bridge."""
    with mpmath.workdps(_digits(ratio)):
        half, whole = _law(mpmath.mpf(ratio) / 2), _law(mpmath.mpf(ratio))
        halves = mpmath.zeros(5, 7)
        halves[:2, :4], halves[2:, 4:] = half[:2, :], half[:, 1:]
        halves[2:, :4] = half[:, 0] * half[2, :]
        two, three = mpmath.sqrt(2), mpmath.sqrt(3)
        joined = mpmath.matrix([[2, 0, 2, 0, 0], [three, 1, -three, 1, 0], [0, 0, 0, 0, 2 * two]])
        known = whole[:, 1:] ** -1 * (joined * halves / (2 * two))[:, 1:]
        free = (mpmath.eye(6) - known.T * known)[:, :3]
        draws = mpmath.eye(7)
        draws[1:, 1:4], draws[1:, 4:] = known.T, free * mpmath.cholesky(free[:3, :]).T ** -1
        return _as_array(halves * draws)
