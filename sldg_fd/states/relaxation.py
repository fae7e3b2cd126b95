"""Descend a landscape by the limited-memory method of Broyden, Fletcher, Goldfarb and Shanno.

Vortices and domain walls move almost freely, and conjugate gradients would crawl along those modes.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..support.parallel import free_garbage
from ..support.progress import Progress
from ..support.types import Array
from .landscape import Landscape, Map, Slope
from .translations import free_translations, without

_MEMORY = 20
#: Beside the state. A longer step could leap over a barrier.
_LONGEST_STEP = 0.3
#: The mesh turns or pushes a free state with a tiny force. A search that stalls below this residual
#: for so many steps is only following that.
WEAKEST_FORCE, _PATIENCE = 1e-5, 60
_PATIENCE_WITH_ROUNDOFF = 5
#: A small residual, and a small distance between two states.
_SMALL, _BESIDE = 1e-3, 0.02
_FIRST_RENEWAL, _MOST_TRIALS = 10, 8


class _Change(NamedTuple):
    """What one step has changed."""

    state: Array
    defect: Array
    smoothed_defect: Array
    #: The product of the first two.
    curvature: float


class Goal(NamedTuple):
    residual: float
    iterations: int
    progress: Progress


class Descent(NamedTuple):
    """Where a descent has ended, and what it has passed on its way."""

    u: Array
    #: Whether it reached the goal's residual, or else the least that there is.
    settled: bool
    #: The last state that lay beside the first one with a small residual.
    rough: Array | None
    #: A state with a small residual that later grew again, as at a saddle.
    saddle: Array | None


class _Trail:
    """It notes the states of a descent that say where that has been."""

    def __init__(self, landscape: Landscape, u: Array) -> None:
        self._landscape = landscape
        self.best, self.nearest = math.inf, u
        #: The steps since the residual last fell by half.
        self.stalled, self._mark = 0, math.inf
        self._first: Array | None = None
        self._rough: Array | None = None
        self._saddle: Array | None = None

    def note(self, u: Array, residual: float) -> None:
        if residual < self.best:
            self.best, self.nearest = residual, u
        elif self._saddle is None and self.best < _SMALL and residual > 10 * self.best:
            self._saddle = self.nearest
        self.stalled += 1
        if self.best < self._mark / 2:
            self._mark, self.stalled = self.best, 0
        if self._first is None and residual < _SMALL:
            self._first = u
        if self._first is not None:
            change = u - self._first
            if self._landscape.dot(change, change) < _BESIDE**2 * self._landscape.charges.sum():
                self._rough = u

    def forget_the_best(self) -> None:
        self.best = self._mark = math.inf

    def ending(self, u: Array, settled: bool) -> Descent:
        return Descent(u, settled, self._rough, self._saddle)


def relax(landscape: Landscape, u: Array, goal: Goal, fixed_inverse: Map | None = None) -> Descent:
    """Descend from u. Without a fixed preconditioner, it renews one ever less often."""
    u = landscape.normalised(u)
    here, trail = landscape.slope(u), _Trail(landscape, u)
    history = deque[_Change](maxlen=_MEMORY)
    inverse, renewal = fixed_inverse, 0
    smoothed = None
    free: list[Array] | None = None
    for count in range(goal.iterations + 1):
        goal.progress.step(f"residual {here.residual:.1e}")
        if free is None and goal.residual < here.residual < WEAKEST_FORCE:
            free = free_translations(landscape, u, here)
            if free:
                here, smoothed = _across(landscape, free, here), None
                history.clear()
        trail.note(u, here.residual)
        if trail.best <= goal.residual or _has_stalled(landscape, trail, here):
            return trail.ending(trail.nearest, True)
        if not math.isfinite(here.residual):
            raise ValueError(
                "The nonlinearity is not finite at a density that the search for the ground state "
                "reached. Make it finite at all densities, or start nearer to the answer."
            )
        if count == goal.iterations:
            break
        if trail.best < WEAKEST_FORCE < 1e-2 * here.residual:  # it has left a saddle
            trail.forget_the_best()
            free = None
        if inverse is None or (fixed_inverse is None and count >= renewal):
            inverse = None  # which frees its factors first
            free_garbage(landscape.comm)
            inverse, renewal = landscape.inverse_near(u, here), max(_FIRST_RENEWAL, 4 * count)
            history.clear()
            smoothed = None
        if smoothed is None:
            smoothed = inverse(here.defect)
        direction = _downhill(landscape, u, here.defect, smoothed, history)
        new, there = _along(landscape, u, without(free or (), direction, landscape.dot), here)
        there = _across(landscape, free, there) if free else there
        after, change = inverse(there.defect), there.defect - here.defect
        curvature = landscape.dot(new - u, change)
        if curvature > 0:
            history.append(_Change(new - u, change, after - smoothed, curvature))
        u, here, smoothed = new, there, after
    return trail.ending(u, False)


def _across(landscape: Landscape, free: Sequence[Array], slope: Slope) -> Slope:
    """The slope without its part along the ``free`` directions."""
    defect = without(free, slope.defect, landscape.dot)
    residual = math.sqrt(landscape.dot(defect, defect) / landscape.charges.sum()) / slope.scale
    return slope._replace(defect=defect, residual=residual)


def _has_stalled(landscape: Landscape, trail: _Trail, here: Slope) -> bool:
    """Whether it follows only round-off, or the mesh's push on a state that is free to move."""
    if trail.best >= WEAKEST_FORCE or trail.stalled < _PATIENCE_WITH_ROUNDOFF:
        return False
    return trail.stalled > _PATIENCE or trail.best < landscape.roundoff(trail.nearest, here)


def _downhill(
    landscape: Landscape, u: Array, defect: Array, smoothed: Array, history: deque[_Change]
) -> Array:
    direction = -_times_inverse_hessian(history, defect, smoothed, landscape.dot)
    direction -= landscape.along(u, direction) * u
    if landscape.dot(direction, defect) < 0:
        return direction
    history.clear()
    return np.asarray(landscape.along(u, smoothed) * u - smoothed)


def _along(landscape: Landscape, u: Array, direction: Array, here: Slope) -> tuple[Array, Slope]:
    """Go by the energy's slope, since its differences would drown in round-off."""
    dot = landscape.dot
    start = dot(direction, here.defect)
    step = min(1.0, _LONGEST_STEP * math.sqrt(dot(u, u) / dot(direction, direction)))
    for _ in range(_MOST_TRIALS):
        new = landscape.normalised(u + step * direction)
        there = landscape.slope(new)
        end = dot(direction, there.defect)
        if end < -0.7 * start:
            break
        step *= max(0.1, start / (start - end))
    return new, there


def _times_inverse_hessian(
    history: deque[_Change],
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
