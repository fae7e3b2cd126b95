"""The error of a run, from a few paths that are run again with shorter steps and higher degrees."""

import math
import time
import warnings
from dataclasses import dataclass, field

import numpy as np

from ..equation import AnyProblem, check_problem, equation_of
from ..errors import AccuracyWarning, warn_accuracy
from ..kernels.layout import BatchState, StateLayout
from ..monitor.drive import missed_impulse
from ..monitor.figures import DRIVE_LIMIT
from ..noise import WhiteNoise
from ..run.batches import RunningBatch
from ..run.engine import started
from ..run.ranks import Ranks
from ..schemes import Scheme, SchemeChoice, chosen_scheme
from ..space import discretise
from ..support.agreement import collective, ranks_of
from ..support.arguments import count_steps, positive_number, whole_number
from ..support.firedrake_types import Ensemble
from ..support.limits import highest_degree
from ..support.parallel import largest, total
from ..support.types import Array, Seed
from .coupled_runs import CoupledRuns
from .coupling import coupled_runs
from .references import against_run
from .study import Study

#: Two runs that are so far apart have little in common, and no error is over 2 if charge is kept.
LOST = 0.5
_ROUND_OFF = 1e-10
#: The largest ratios of a difference to that of the refinement before, in time and in space.
_GROWING, _SLOWEST_IN_SPACE = 1.5, 0.6


@dataclass(frozen=True)
class ErrorEstimate:
    """What ``estimate_error`` returns: relative L² errors of u at the final time, path by path."""

    #: The error that the time step causes, or NaN if the runs cannot tell.
    time: float
    #: The error that the mesh and the degree cause, or NaN if the runs cannot tell.
    space: float
    #: In words, why a figure is NaN.
    doubts: tuple[str, ...] = ()

    @property
    def total(self) -> float:
        """The root of the sum of their squares, which is how unrelated errors add up."""
        return math.hypot(self.time, self.space) if not self.doubts else math.nan

    def __repr__(self) -> str:
        time, space = ("unknown" if math.isnan(e) else f"{e:.2g}" for e in (self.time, self.space))
        head = f"Relative error of a path: {time} from the time step, {space} from mesh and degree."
        return " ".join([head, *self.doubts])


@dataclass(frozen=True)
class Figure:
    """One error. If it has a ``doubt``, it is only a difference between two runs."""

    error: float
    doubt: str = ""
    #: Of the error in the step, or in the unknowns along an axis, as it was seen.
    order: float = math.nan
    #: For one sample of the run itself.
    seconds: float = math.nan

    @property
    def value(self) -> float:
        return math.nan if self.doubt else self.error


@dataclass
class Trials:
    """Runs of one equation, at any degree and number of steps, on shared paths."""

    given: AnyProblem
    t_end: float
    samples: int
    seed: Seed | None
    ensemble: Ensemble | None
    progress: bool | None
    deadline: float = math.inf
    _problems: dict[int, AnyProblem] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ranks = Ranks([check_problem(self.given).mesh], self.ensemble)
        self.t_end = positive_number("t_end", self.t_end)
        self.samples = (
            whole_number("samples", self.samples, 1) if equation_of(self.given).is_random else 1
        )
        self.highest_degree = highest_degree(self.given.mesh.ufl_cell().cellname)
        drivers = equation_of(self.given).all_drivers
        self.has_white_noise = any(isinstance(d.modes, WhiteNoise) for d in drivers)
        self._problems[self.given.degree] = self.given

    def at(self, degree: int) -> AnyProblem:
        if degree not in self._problems:
            changes = {"degree": degree}
            if not equation_of(self.given).has_default_quadrature:
                more = 2 * max(degree - self.given.degree, 0)
                changes["quadrature_degree"] = self.given.quadrature.degree + more
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                self._problems[degree] = self.given.replace(**changes)
        return self._problems[degree]

    def in_time(self, scheme: Scheme, degree: int, steps: int, retries: int = 1) -> Figure:
        runs = [(degree, steps * factor) for factor in (1, 2, 4)]
        (whole, first, second), seconds = self._distances(scheme, runs, [(0, 2), (0, 1), (1, 2)])
        if self._all_miss_a_drive(scheme, steps, whole):
            doubt = (
                f"Even steps of {self.t_end / (4 * steps):.3g} miss a part of a term that depends "
                "on time, such as a short pulse, so the runs may agree and all be wrong. Use a "
                "step that is shorter than the pulse."
            )
            return Figure(whole, doubt, seconds=seconds)
        if not _ROUND_OFF < whole < LOST:
            return Figure(whole, seconds=seconds)
        if (ratio := second / first) > _GROWING:
            # Faint waves may just have been in step in two of the runs.
            if retries and not (finer := self.in_time(scheme, degree, 2 * steps, 0)).doubt:
                return Figure(math.hypot(first, finer.error), "", finer.order, seconds)
            doubt = (
                f"Halving the step changes the paths by {first:.2g}, and halving it again by "
                f"{second:.2g}, so they do not converge yet; try a much shorter step."
            )
            return Figure(whole, doubt, seconds=seconds)
        # Where the changes stay level, faint short waves have a random phase in all three runs.
        error = max(whole, first) / (1 - min(ratio, 0.5) ** 2)
        return Figure(error, "", max(-math.log2(ratio), 0.5), seconds)

    def _all_miss_a_drive(self, scheme: Scheme, steps: int, difference: float) -> bool:
        """Whether even the finest run misses much of one, or more than the runs differ by."""
        (_, at_first), (share, at_last) = (
            missed_impulse(discretise(self.given), scheme.kick_times, self.t_end / count, count)
            for count in (steps, 4 * steps)
        )
        return share > DRIVE_LIMIT or at_last > max(at_first / 2, difference, _ROUND_OFF)

    def in_space(self, scheme: Scheme, degree: int, steps: int) -> Figure:
        if self.has_white_noise:
            return Figure(
                0.0,
                "A white noise has other modes at every degree, so the mesh is a part of the model "
                "and paths cannot be compared across degrees. Compare means instead.",
            )
        top = min(max(degree + 2, math.ceil(1.5 * degree)), self.highest_degree)
        if top == degree:
            return Figure(math.inf, "There is no higher degree; use spatial_convergence.")
        other = top - 1 if top - 1 > degree else degree - 1
        # With short steps, since each degree has its own error in time.
        runs = [(each, 4 * steps) for each in (degree, other, top)]
        (ours, theirs), _ = self._distances(scheme, runs, [(0, 2), (1, 2)])
        if not _ROUND_OFF < ours < LOST:
            return Figure(ours)
        (low, far), (high, near) = sorted([(degree, ours), (other, theirs)])
        order = math.log(far / near) / math.log((high + 1) / (low + 1))
        if near > _SLOWEST_IN_SPACE * far:
            doubt = (
                f"Degrees {low} and {high} differ from degree {top} by {far:.2g} and {near:.2g}, "
                "so they do not converge yet. Use more cells or a shorter step, and put any jump "
                "of the data on the faces of cells."
            )
            return Figure(ours, doubt, order)
        return Figure(ours * (1 + (theirs / ours) ** 2 * (other > degree)), "", order)

    def _distances(
        self, scheme: Scheme, levels: list[tuple[int, int]], pairs: list[tuple[int, int]]
    ) -> tuple[list[float], float]:
        """Between pairs of runs, over the last one's size; and the seconds of a first run."""
        runs = [(self.at(degree), self.t_end / steps) for degree, steps in levels]
        ranks, stamps = self.ranks, list[float]()

        def statistics(finished: RunningBatch) -> dict[str, Array]:
            ends = finished.states
            squares = [measure(ends[i], ends[j]) for measure, (i, j) in zip(measures, pairs)]
            squares.append(total(ranks.space, StateLayout.charges(ends[-1].u)))
            return {"squares": np.array(squares)[:, : len(ends[0].samples)]}

        def watch(run: int, old: BatchState, new: BatchState) -> None:
            if not run:
                stamps.append(time.perf_counter())

        label = f"degree {levels[0][0]}, {levels[0][1]} steps"
        with started(ranks, label, self.progress) as engine:
            work, own = Study(engine, {}, self.seed), -(-self.samples // ranks.members)
            coupled = coupled_runs(ranks, scheme, runs, own, self.t_end)
            with ranks.shared_errors():
                measures = [against_run(coupled[i].discrete, coupled[j].discrete) for i, j in pairs]
            sampler = work.add(CoupledRuns(coupled, statistics, watch))
            sampler.goal, self.seed = self.samples, work.seed
            work.reach_goals(self.deadline)
        *squares, size = sampler.averages.moments["squares"].mean
        step = np.median(np.diff(stamps)) if len(stamps) > 1 else 0.0
        seconds = largest(ranks.world, step * levels[0][1] / min(own, coupled[0].integrator.lanes))
        return [math.sqrt(each / size) if each else 0.0 for each in squares], seconds


@collective(ranks_of("problem"))
def estimate_error(
    problem: AnyProblem,
    dt: float,
    t_end: float,
    scheme: SchemeChoice = None,
    *,
    samples: int = 8,
    seed: Seed | None = 0,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
) -> ErrorEstimate:
    """Estimate how far a path is from the equation's true solution at ``t_end``.

    A few paths are run again with half and a quarter of the step, and with two higher degrees.
    Where those runs do not converge, the figure is NaN, and a warning says why. Data that is given
    as a Function or a state counts as exact.

    Args:
        problem, dt, t_end, scheme: as for ``run_ensemble``.
        samples: how many paths to compare, if the problem has a noise.
        seed, ensemble, progress: as for ``run_ensemble``.

    Returns:
        An ``ErrorEstimate``, with the errors ``.time`` and ``.space``.

    Example:
        >>> error = sl.estimate_error(problem, dt=0.02, t_end=0.2)
        >>> is_good_enough = error.total < 1e-3
    """
    trials = Trials(problem, t_end, samples, seed, ensemble, progress)
    steps = count_steps("t_end", t_end, positive_number("dt", dt))
    method = chosen_scheme(scheme, problems=[problem])
    figures = [find(method, problem.degree, steps) for find in (trials.in_time, trials.in_space)]
    if doubts := tuple(figure.doubt for figure in figures if figure.doubt):
        warn_accuracy(" ".join(["estimate_error cannot tell the whole error.", *doubts]))
    return ErrorEstimate(figures[0].value, figures[1].value, doubts)
