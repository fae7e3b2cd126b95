"""Whether a stationary state is a minimum of the energy, or only a saddle."""

import math
from collections.abc import Callable

import numpy as np

from ..cells.sources import white_probes
from ..support.types import Array
from .landscape import Landscape, Map
from .relaxation import Descent, Goal
from .translations import SMALL_STEP

#: Beside the state's energy scale, a weaker curvature is that of a free motion on the mesh.
_FLAT = 1e-4
#: An unstable direction stays unseen only if it has less than this share of a random one.
_UNSEEN = 1e-5
#: Beside the state, the length of the way off a saddle.
_ESCAPE = 0.05
#: Beside the size of the energy. A way off that gains no more was a free motion.
_LEAST_GAIN = 1e-10


def stable_below(
    landscape: Landscape,
    found: Descent,
    goal: Goal,
    descend: Callable[[Array], Descent],
    inverse: Map | None = None,
) -> Descent:
    """Descend from each saddle in turn, until a minimum is reached."""
    while found.settled:
        start = _off_a_saddle(landscape, found.u, goal, inverse)
        if start is None:
            break
        lower = descend(start)
        if gain(landscape, found.u, lower.u) < _LEAST_GAIN:
            break
        found = lower._replace(saddle=found.u)
    return found


def gain(landscape: Landscape, old: Array, new: Array) -> float:
    """By how much the new state lies lower, beside the size of the energy."""
    size = landscape.charges.sum() * landscape.slope(old).scale
    return float((landscape.energy(old) - landscape.energy(new)) / size)


def _off_a_saddle(landscape: Landscape, u: Array, goal: Goal, inverse: Map | None) -> Array | None:
    """A wave near u along which the energy curves downwards, or None if there is none.

    Conjugate gradients solve an equation with the energy's second derivative, from a random right
    side. They cannot converge without meeting every direction of negative curvature.
    """
    dot, slope = landscape.dot, landscape.slope(u)
    inverse = inverse or landscape.inverse_near(u, slope)
    is_filled = landscape.charges[:, None, None] > 0

    def tangent(v: Array) -> Array:
        """Without any change of the charge."""
        return np.asarray(is_filled * (v - landscape.along(u, v) * u))

    probes = white_probes(landscape.parts[0].basis, len(u) * u.shape[2])
    residual = tangent(np.array(np.hsplit(probes, len(u))))
    direction = tangent(inverse(residual))
    size = first = dot(residual, direction)
    for _ in range(goal.iterations):
        if not size > _UNSEEN**2 * first:
            break
        goal.progress.step("testing the stability")
        length = math.sqrt(dot(u, u) / dot(direction, direction))
        step = SMALL_STEP * length
        change = landscape.slope(u + step * direction).defect - slope.defect
        force = tangent(change) / step + _FLAT * slope.scale * direction
        curvature = dot(direction, force)
        if curvature < 0:
            return u + _ESCAPE * length * direction
        residual = residual - size / curvature * force
        smoothed = tangent(inverse(residual))
        before, size = size, dot(residual, smoothed)
        direction = smoothed + size / before * direction
    return None
