"""The limit at the origin of a function that has no value there."""

from collections.abc import Callable

import numpy as np

from ..support.types import Array

_HALVINGS, _ORDER = 60, 6
#: Beside the values nearby. An estimate that never settles this far belongs to an infinite limit.
_SETTLED = 1e-4


def mean_limit(function: Callable[[Array], np.ndarray], dimension: int, radius: float) -> float:
    """Averaged over directions, or 0 if it is infinite. ``function`` takes a row for each axis.

    Very near the origin 0/0 loses its digits. So the means over ever smaller spheres are
    extrapolated, after Richardson, for as long as that improves the estimate.
    """
    directions, weights = _sphere(dimension)
    values = np.real([function(radius / 2**n * directions) for n in range(2, _HALVINGS)])
    estimates = values @ weights
    with np.errstate(all="ignore"):
        for power in range(1, _ORDER):
            estimates = estimates[1:] + np.diff(estimates) / (2**power - 1)
        errors = np.nan_to_num(np.abs(np.diff(estimates)), nan=np.inf)
    has_settled = errors < _SETTLED * np.abs(values[:_ORDER]).max()
    has_turned = np.append(errors[1:] >= errors[:-1], True)
    best = np.flatnonzero(has_settled & has_turned)
    return float(estimates[best[0]]) if len(best) else 0.0


def _sphere(dimension: int) -> tuple[Array, Array]:
    """Unit vectors as columns, and weights that add up to 1."""
    if dimension == 1:
        return np.array([[-1.0, 1.0]]), np.full(2, 0.5)
    angles = 2 * np.pi * (np.arange(128) + 0.5) / 128
    heights, shares = np.polynomial.legendre.leggauss(32 if dimension == 3 else 1)
    ring = np.outer(np.sqrt(1 - heights**2), np.exp(1j * angles)).ravel()
    directions = np.array([ring.real, ring.imag, np.repeat(heights, len(angles))])
    return directions[:dimension], np.repeat(shares / (2 * len(angles)), len(angles))
