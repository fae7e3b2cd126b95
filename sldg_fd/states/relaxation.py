"""Descend a landscape by the limited-memory method of Broyden, Fletcher, Goldfarb and Shanno.

Vortices and domain walls move almost freely, and conjugate gradients would crawl along those modes.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..support.progress import Progress
from ..support.types import Array
from .landscape import Landscape

_MEMORY = 20
#: Beside the state. A longer step could leap over a barrier.
_LONGEST_STEP = 0.3
#: The mesh turns or pushes a free state with a tiny force. A search that stalls below this residual
#: for so many steps is only following that.
WEAKEST_FORCE, _PATIENCE = 1e-5, 60


class Goal(NamedTuple):
    residual: float
    iterations: int
    progress: Progress


def relax(
    landscape: Landscape, u: Array, inverse: Callable[[Array], Array], goal: Goal
) -> tuple[Array, bool]:
    """The state, and whether it reached the goal's residual or the least that there is."""
    dot, here = landscape.dot, landscape.slope(u := landscape.normalised(u))
    smoothed = inverse(here.defect)
    # Changes of u, of the defect and of its smoothed form, and the product of the first two.
    history = deque[tuple[Array, Array, Array, float]](maxlen=_MEMORY)
    best, nearest, mark, stalled = math.inf, u, math.inf, 0
    for _ in range(goal.iterations):
        goal.progress.step(f"residual {here.residual:.1e}")
        if here.residual < best:
            best, nearest = here.residual, u
        mark, stalled = (best, 0) if best < mark / 2 else (mark, stalled + 1)
        if best <= goal.residual or (stalled > _PATIENCE and best < WEAKEST_FORCE):
            return nearest, True
        if not math.isfinite(here.residual):
            raise ValueError(
                "The nonlinearity is not finite at a density that the search for the ground state "
                "reached. Make it finite at all densities."
            )
        if best < WEAKEST_FORCE < 1e-2 * here.residual:  # it has left a saddle
            best = mark = math.inf
        direction = -_times_inverse_hessian(history, here.defect, smoothed, dot)
        direction -= landscape.along(u, direction) * u
        if (start := dot(direction, here.defect)) >= 0:
            history.clear()
            direction = landscape.along(u, smoothed) * u - smoothed
            start = dot(direction, here.defect)
        step = min(1.0, _LONGEST_STEP * math.sqrt(dot(u, u) / dot(direction, direction)))
        # By the energy's slope, since its differences would drown in round-off.
        for _ in range(8):
            there = landscape.slope(new := landscape.normalised(u + step * direction))
            if (end := dot(direction, there.defect)) < -0.7 * start:
                break
            step *= max(0.1, start / (start - end))
        after, change = inverse(there.defect), there.defect - here.defect
        if (curvature := dot(new - u, change)) > 0:
            history.append((new - u, change, after - smoothed, curvature))
        u, here, smoothed = new, there, after
    return u, False


def _times_inverse_hessian(
    history: deque[tuple[Array, Array, Array, float]],
    defect: Array,
    smoothed: Array,
    dot: Callable[[Array, Array], float],
) -> Array:
    defect, result, weights = defect.copy(), smoothed.copy(), []
    for step, change, smoothed_change, curvature in reversed(history):
        weights.append(dot(step, defect) / curvature)
        defect -= weights[-1] * change
        result -= weights[-1] * smoothed_change
    if history:
        _, change, smoothed_change, curvature = history[-1]
        result *= curvature / dot(change, smoothed_change)
    for (step, change, _, curvature), weight in zip(history, reversed(weights)):
        result += (weight - dot(change, result) / curvature) * step
    return result
