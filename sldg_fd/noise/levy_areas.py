"""The space-time Lévy areas of the Brownian paths, for schemes of higher order.

Over a step of length h, ΔW = √h ξ, and H = ∫(W(s) - s ΔW/h) ds / h = √(h/12) ζ. ξ is the stream of
``brownian.py``, and ζ is standard normal and independent of it.
"""

import math

import numpy as np

from ..support.types import Array, Seed
from .brownian import BrownianPath, sample_draws

_AREAS, _AREA_BRIDGE = 2, 3  # streams; part of the stored format
_ROOT_3 = math.sqrt(3)


class PathWithAreas(BrownianPath):
    """Its ``normals`` are ξ above ζ: (2 modes, samples)."""

    def normals(self, step: int) -> Array:
        if self._halved:
            return self._half(*divmod(step, 2))
        count = self._coarsening
        if count == 1:
            return np.concatenate([self.underlying(step, 0), self.underlying(step, _AREAS)])
        xi, zeta = np.zeros((2, self.modes, len(self.samples)))
        for part in range(count):
            increment = self.underlying(step * count + part, 0)
            xi += increment
            # An early increment lifts the path above its chord for longer.
            zeta += (
                self.underlying(step * count + part, _AREAS)
                + _ROOT_3 * (count - 1 - 2 * part) * increment
            )
        return np.concatenate([xi, zeta / count]) / math.sqrt(count)

    def _half(self, step: int, which: int) -> Array:
        """Drawn from the exact distribution of the two halves, given the whole step's ξ and ζ."""
        xi, zeta, a, b = (self.underlying(step, stream) for stream in (0, _AREAS, 1, _AREA_BRIDGE))
        sign = 1 - 2 * which
        halves = xi + sign * (_ROOT_3 * zeta + a) / 2, (zeta - _ROOT_3 * a) / 2 + sign * b
        return np.concatenate(halves) / math.sqrt(2)


def areas(seed: Seed, sample: int, steps: int, modes: int) -> Array:
    """The N(0, 1) draws behind one sample's Lévy areas, as ``advance(areas=)`` takes them.

    Args:
        seed, sample: select the path, as in ``run_ensemble``.
        steps, modes: how many steps and modes of W to draw for.

    Returns:
        An array of the shape (steps, modes).

    Example:
        >>> draws = sl.areas(seed=1, sample=0, steps=10, modes=problem.modes)
    """
    return sample_draws(PathWithAreas, seed, sample, steps, modes)[:, modes:]
