"""Rational functions of modulus 1 that stand in for a drift's exponential.

Each is a product of factors (conj(z) + x) / (z - x), for its roots z and the exponent x = iτH. One
such factor costs one solve, and keeps the charge whichever side of the imaginary axis z lies on.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

#: Beyond this degree the cap itself is the larger error, and the phase would no longer stay level.
_HIGHEST_SATURATING = 3


def pade_roots(degree: int) -> list[complex]:
    """The roots of Padé's approximant to exp(x). The last is the nearest to real."""
    terms = [(-1) ** j * math.comb(degree, j) / math.perm(2 * degree, j) for j in range(degree + 1)]
    return _in_order(Polynomial(terms).roots())


def saturating_roots(degree: int, top: float, sign: float) -> list[complex]:
    """The roots of a function of that Padé ``degree``'s order, whose phase levels off at ``top``.

    The phase is that of ``sign`` times x, and counts from its value at x = 0. It never exceeds the
    top, and beyond it stays above 0.7 of it. This takes twice as many roots as Padé's.

    With w for the exact phase over the top, the gap below the top is 2 arg(B + iA). Here A is a
    square, so the gap never changes its sign. It closes at the roots of A, which spread over all w
    above 1. B is such that B / A begins like the series of the exact gap's cotangent.
    """
    degree = min(degree, _HIGHEST_SATURATING)
    closings = (degree / (np.arange(degree) + 0.5)) ** 2
    square = Polynomial.fromroots(closings) ** 2
    start = 1 / math.tan(top / 2)
    cotangent = Polynomial([start])
    for _ in range(2 * degree):  # each pass of c' = (top / 2)(1 + c²) gives one more term
        cotangent = (top / 2 * (1 + cotangent**2)).integ(k=start).cutdeg(2 * degree)
    gap = (square * cotangent).cutdeg(2 * degree) - 1j * square
    return _in_order(top * complex(w.imag, sign * w.real) for w in map(complex, gap.roots()))


def phase_at_zero(roots: list[complex]) -> float:
    """The angle by which the product of the factors turns a wave without energy."""
    return float(-2 * np.angle(roots).sum())


def relative_speed(roots: list[complex], phases: np.ndarray) -> np.ndarray:
    """The slope of the product's phase, at some exact phases. It is a packet's relative speed."""
    return np.sum([2 * z.real / (z.real**2 + (phases - z.imag) ** 2) for z in roots], axis=0)


def _in_order(roots: Iterable[Any]) -> list[complex]:
    return sorted(map(complex, roots), key=lambda z: (-round(abs(z.imag), 9), z.imag))
