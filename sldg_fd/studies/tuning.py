"""The search for the cheapest degree, step and scheme that reach a tolerance."""

import math
import sys
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass

from ..equation import AnyProblem
from ..errors import ConvergenceError, warn_accuracy
from ..mesh import spaces
from ..schemes import Scheme, Splitting, Tensor, chosen_scheme
from ..support.agreement import collective, ranks_of
from ..support.arguments import fraction, limit
from ..support.firedrake_types import Ensemble
from ..support.parallel import anywhere
from ..support.progress import shows_progress
from ..support.types import Seed
from .estimate import LOST, ErrorEstimate, Figure, Trials

#: By cell. Above these degrees, more cells are cheaper than a higher degree.
_HIGHEST = {"interval": 14, "triangle": 6, "quadrilateral": 10, "tetrahedron": 3, "hexahedron": 7}
_FEWEST_STEPS, _MANY_STEPS = 4, 100
#: The shares of the tolerance that the mesh may take, and that both errors together aim at.
_FOR_SPACE, _AIM = 0.5, 0.85


@dataclass(frozen=True)
class Tuning:
    """What ``tune`` returns."""

    #: The given problem, with the degree that was chosen.
    problem: AnyProblem
    #: The time step, which divides the final time.
    dt: float
    #: The name of the scheme.
    scheme: str
    #: The estimated error of these choices.
    estimate: ErrorEstimate
    #: The measured time of the steps of one sample.
    seconds: float

    @property
    def error(self) -> float:
        """The sum of the estimated errors in time and in space."""
        return self.estimate.time + (0 if math.isnan(self.estimate.space) else self.estimate.space)

    def __repr__(self) -> str:
        return (
            f'Use degree {self.problem.degree}, dt = {self.dt!r} and scheme="{self.scheme}"; a '
            f"sample takes about {self.seconds:.2g} s.\n{self.estimate!r}"
        )


@collective(ranks_of("problem"))
def tune(
    problem: AnyProblem,
    t_end: float,
    tolerance: float,
    *,
    max_seconds: float | None = 300,
    samples: int = 8,
    seed: Seed | None = 0,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Find a cheap degree, step and scheme whose estimated error is below ``tolerance``.

    The mesh stays as it is. If no degree will do, a ValueError says how many cells would. With a
    white noise the degree stays too, since it sets the noise's modes.

    Args:
        problem, t_end: as for ``run_ensemble``.
        tolerance: the relative L² error of a path at ``t_end``, as in ``estimate_error``.
        max_seconds: when this time is up, it returns the best choice so far, or raises a
            ConvergenceError if it has none. It cannot stop while Firedrake compiles.
        samples, seed, ensemble: as for ``estimate_error``.
        progress: report each trial; by default only in a terminal or a notebook.

    Returns:
        A ``Tuning``, with ``.problem``, ``.dt``, ``.scheme`` and ``.error``.

    Example:
        >>> best = sl.tune(problem, t_end=0.2, tolerance=1e-2)
        >>> result = sl.run_ensemble(best.problem, best.dt, 0.2, samples=8, scheme=best.scheme)
    """
    tolerance, seconds = fraction("tolerance", tolerance), limit("max_seconds", max_seconds)
    trials = Trials(problem, t_end, samples, seed, ensemble, False, time.monotonic() + seconds)
    search, found = _Search(trials, tolerance, shows_progress(progress)), list[Tuning]()
    with suppress(TimeoutError):
        for choice in search.choices():
            found.append(choice)
    if not found:
        raise ConvergenceError(
            f"tune found nothing within max_seconds = {seconds:g}. {search.latest} Raise "
            "max_seconds or the tolerance, or tune on a shorter time."
        )
    best = min(found, key=lambda choice: choice.seconds)
    if best.estimate.doubts:
        warn_accuracy(" ".join(["tune chose only the step.", *best.estimate.doubts]))
    return best


class _Search:
    def __init__(self, trials: Trials, tolerance: float, reports: bool) -> None:
        self._trials, self._tolerance, self._reports = trials, tolerance, reports
        self._known = dict[object, Figure]()
        self._problem, self.latest = trials.given, "No trial had ended."
        self._highest = max(_HIGHEST[self._problem.mesh.ufl_cell().cellname], self._problem.degree)
        self._highest = min(self._highest, trials.highest_degree - 1)

    def choices(self) -> Iterator[Tuning]:
        """Those that reach the tolerance, with the likeliest first."""
        trials, allowed = self._trials, _FOR_SPACE * self._tolerance
        scheme = chosen_scheme("auto", problems=[self._problem])
        degree, steps, too_low = self._problem.degree, 4 * _FEWEST_STEPS, 0
        degree = degree if trials.has_white_noise else min(max(degree, 1), self._highest)
        while True:
            in_time = self._in_time(scheme, degree, steps)
            if not in_time.value < LOST:
                steps *= 3
                # A degree that is too low makes short waves, which no step resolves.
                if steps > _MANY_STEPS and not trials.has_white_noise:
                    degree = max(degree, min(degree + 2, self._highest - 3))
                continue
            space = self._in_space(scheme, degree, steps)
            if trials.has_white_noise:
                break
            if in_time.error > allowed and (space.doubt or in_time.error > 4 * space.error):
                steps = _steps_for(steps, in_time, max(allowed, in_time.error / 16))
            elif space.value <= allowed:
                break
            elif degree == self._highest:
                raise ValueError(self._more_cells(degree, space))
            else:
                too_low = degree
                degree = min(degree + 1 + (space.error > 10 * allowed), self._highest)
        steps = yield from self._with_few_steps(scheme, degree, steps, space)
        while degree - 1 > too_low and not trials.has_white_noise:
            if not (lower := self._in_space(scheme, degree - 1, steps)).value <= allowed:
                break
            degree, space = degree - 1, lower
            steps = yield from self._with_few_steps(scheme, degree, steps, space)
        if isinstance(scheme, Tensor) and self._problem.dimension == 1:
            # Only there can the splitting be quicker. It refuses some terms.
            with suppress(ValueError):
                space = self._in_space(Splitting(), degree, steps)
                if trials.has_white_noise or space.value <= allowed:
                    yield from self._with_few_steps(Splitting(), degree, steps, space)

    def _with_few_steps(
        self, scheme: Scheme, degree: int, steps: int, space: Figure
    ) -> Generator[Tuning, None, int]:
        allowed, trials = self._tolerance - space.error, self._trials
        steps, figure = self._enough_steps(scheme, degree, steps, allowed)
        for _ in range(6):
            estimate = ErrorEstimate(figure.error, space.value, (space.doubt,) * bool(space.doubt))
            dt = trials.t_end / steps
            yield Tuning(trials.at(degree), dt, scheme.name, estimate, figure.seconds)
            fewer = max(_steps_for(steps, figure, allowed), _FEWEST_STEPS)
            if fewer > 0.85 * steps:
                break
            if not (trial := self._in_time(scheme, degree, fewer)).value <= allowed:
                fewer = round(math.sqrt(fewer * steps))
                if not (trial := self._in_time(scheme, degree, fewer)).value <= allowed:
                    break
            steps, figure = fewer, trial
        return steps

    def _enough_steps(
        self, scheme: Scheme, degree: int, steps: int, allowed: float
    ) -> tuple[int, Figure]:
        while not (figure := self._in_time(scheme, degree, steps)).value <= allowed:
            is_known = figure.value < LOST
            steps = (
                max(_steps_for(steps, figure, allowed), steps * 5 // 4) if is_known else 3 * steps
            )
        return steps, figure

    def _in_time(self, scheme: Scheme, degree: int, steps: int) -> Figure:
        return self._tried("the step", self._trials.in_time, scheme, degree, steps)

    def _in_space(self, scheme: Scheme, degree: int, steps: int) -> Figure:
        return self._tried("the degree", self._trials.in_space, scheme, degree, steps)

    def _tried(
        self, cause: str, find: Callable[..., Figure], scheme: Scheme, degree: int, steps: int
    ) -> Figure:
        if (key := (cause, scheme.name, degree, steps)) not in self._known:
            world = self._trials.ranks.world
            if anywhere(world, time.monotonic() > self._trials.deadline):
                raise TimeoutError
            try:
                figure = find(scheme, degree, steps)
            except ConvergenceError as failure:
                figure = Figure(math.inf, str(failure))
            error = "cannot be told" if figure.doubt else f"is {figure.error:.2g}"
            self.latest = (
                f'With scheme="{scheme.name}", degree {degree} and {steps} steps, the error from '
                f"{cause} {error}."
            )
            if self._reports and not world.rank:
                print(self.latest, file=sys.stderr, flush=True)
            self._known[key] = figure
        return self._known[key]

    def _more_cells(self, degree: int, space: Figure) -> str:
        mesh, allowed = self._problem.mesh, _FOR_SPACE * self._tolerance
        order = min(max(space.order, 1.0), degree + 1) if space.order > 0 else degree / 2
        factor = max((min(space.error, 2.0) / (_AIM * allowed)) ** (1 / order), 1.25)
        cells = spaces.dg_space(mesh, 0).dim()
        return (
            f"No degree up to {degree} reaches the tolerance {self._tolerance:g} on these {cells} "
            f"cells. {self.latest} Use about {math.ceil(cells * factor**self._problem.dimension)} "
            f"cells, which is {factor:.2g} times as many along each axis, and put any jump of the "
            "data on their faces."
        )


def _steps_for(steps: int, figure: Figure, allowed: float) -> int:
    order = min(max(figure.order, 0.5), 4) if figure.order > 0 else 2
    return math.ceil(steps * min(max((figure.error / (_AIM * allowed)) ** (1 / order), 0.2), 4))
