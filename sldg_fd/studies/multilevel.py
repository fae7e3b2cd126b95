"""Multilevel Monte Carlo over dt and h, after Giles (Operations Research 56, 2008)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..equation import AnyProblem, check_problem, equation_of
from ..errors import warn_accuracy
from ..kernels.layout import BatchState
from ..observables import Meter, Observable, can_jump, parse_observables
from ..run.batches import RunningBatch
from ..run.engine import started
from ..run.ranks import Ranks
from ..schemes import Scheme, SchemeChoice, chosen_scheme
from ..statistics.intervals import cautious_variance, samples_to_trust_no_variance
from ..statistics.moments import Moments
from ..support.agreement import collective, ranks_of
from ..support.arguments import count_steps, positive_number, whole_number
from ..support.firedrake_types import Ensemble
from ..support.tables import plain_table
from ..support.types import Array, Clip, PathLike, Seed, SolverParameters
from .coupled_runs import CoupledRuns
from .coupling import coupled_runs
from .study import CHECKPOINT_KIND, Study

_LEVEL_STRIDE = 2**40  # each level draws from its own range of sample indices
_BIAS_SHARE = 0.25  # of the squared tolerance


@dataclass(frozen=True)
class Level:
    """One level's ``mean`` and ``variance`` of its difference from the level below."""

    dt: float
    h: float
    samples: int
    mean: float
    variance: float
    #: Per sample: seconds, or unknowns times steps.
    cost: float


@dataclass(frozen=True, repr=False)
class MultilevelResult:
    """What ``multilevel_mean`` returns."""

    #: The estimate of the mean.
    mean: float
    #: Its standard error.
    stderr: float
    #: The estimated distance of the finest level's mean from the exact one.
    bias: float
    tolerance: float
    #: For each level, its ``dt``, ``h``, ``samples``, ``mean``, ``variance`` and ``cost``.
    levels: list[Level]
    seed: int
    #: Whether an observable that could vary gave the same value on all paths.
    blind: bool = False

    @property
    def error(self) -> float:
        """The estimated root-mean-square error."""
        return math.hypot(self.stderr, self.bias)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was reached."""
        return self.error <= self.tolerance and not self.blind

    def __repr__(self) -> str:
        rows = [["level", "dt", "h", "samples", "mean", "variance", "cost"]]
        for index, level in enumerate(self.levels):
            sizes = [str(index), f"{level.dt:.4g}", f"{level.h:.4g}", str(level.samples)]
            rows.append([*sizes, f"{level.mean:.5e}", f"{level.variance:.2e}", f"{level.cost:.2e}"])
        return (
            f"{plain_table(rows)}\nmean {self.mean:.8g}, standard error {self.stderr:.2g}, bias "
            f"about {self.bias:.2g}: the tolerance {self.tolerance:g} was "
            f"{'reached' if self.converged else 'NOT reached'} (seed {self.seed})"
        )


class _Differences:
    """Draws one level's differences. ``runs`` is its (problem, dt), then those of the one below."""

    def __init__(
        self,
        ranks: Ranks,
        index: int,
        runs: list[tuple[AnyProblem, float]],
        observable: str | Callable[[AnyProblem], Observable],
        t_end: float,
        study: Study,
        scheme: Scheme,
    ) -> None:
        self._index, seed = index, study.seed
        self.problem, self.dt = runs[0]
        ranks.check(self.problem.mesh)
        coupled = coupled_runs(ranks, scheme, runs, 64 if index else 256, t_end)
        with ranks.shared_errors():
            self._meters = [Meter(each.discrete, each.integrator.lanes) for each in coupled]
            self._wanted = [
                parse_observables(
                    equation_of(p), {"value": observable(p) if callable(observable) else observable}
                )
                for p, _ in runs
            ]
            if any("value" not in wanted for wanted in self._wanted):
                raise ValueError(
                    'multilevel_mean needs one number of a system: a total, such as "energy", one '
                    'component\'s, such as "up.charge", or UFL in several components.'
                )
            self._wanted = [{"value": wanted["value"]} for wanted in self._wanted]
            # Also compiles what the observable needs, outside the measured cost.
            starts = [run.start([0], seed) for run in coupled]
            if (found := self._measure(starts)).shape != (len(runs), 1) or np.iscomplexobj(found):
                raise ValueError(
                    "multilevel_mean needs a real scalar observable; pick one component or part."
                )
        self._can_jump = equation_of(self.problem).is_random and can_jump(self._wanted[0]["value"])
        self.work = sum(problem.unknowns * t_end / dt for problem, dt in runs)
        task = CoupledRuns(coupled, self._compare)
        self.sampler = study.add(task, index * _LEVEL_STRIDE, observables=self._wanted[0])

    def _measure(self, states: Sequence[BatchState]) -> Array:
        found = (meter(w, state) for meter, w, state in zip(self._meters, self._wanted, states))
        return np.array([values["value"] for values in found])

    def _compare(self, finished: RunningBatch) -> dict[str, Array]:
        values = self._measure(finished.states)
        difference = values[0] - values[1:].sum(axis=0)
        return {"difference": difference, "unchanged": 1.0 * (difference == 0)}

    @property
    def moments(self) -> Moments:
        return self.sampler.averages.moments["difference"]

    @property
    def is_flat(self) -> bool:
        """Whether most paths give exactly the value of the level below, as for an event."""
        unchanged = float(self.sampler.averages.moments["unchanged"].mean)
        return self._can_jump and self._index > 0 and unchanged > 0.5 + 1e-12

    def level(self, cost: str) -> Level:
        return Level(
            self.dt,
            self.problem.quadrature.cell_width,
            self.moments.count,
            float(self.moments.mean),
            float(self.moments.variance),
            float(self.sampler.averages.moments["seconds"].mean) if cost == "time" else self.work,
        )


@collective(ranks_of("problems", 0), writes="checkpoint")
def multilevel_mean(
    problems: AnyProblem | Sequence[AnyProblem] | Callable[[int], AnyProblem],
    observable: str | Callable[[AnyProblem], Observable],
    dt: float,
    t_end: float,
    tolerance: float,
    seed: Seed | None = None,
    *,
    refinement: int = 2,
    initial_samples: int = 64,
    max_levels: int = 10,
    max_samples: int = 10**7,
    cost: str = "time",
    scheme: SchemeChoice = None,
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
) -> MultilevelResult:
    """The mean of an observable at ``t_end``, to a root-mean-square error of ``tolerance``.

    Args:
        problems: a list with one problem per level, coarsest first, or a function from the
            level to its problem. A single problem refines only dt, so its mesh error is not
            part of the bias.
        observable: the name of a built-in scalar, such as "energy"; or a function from a level's
            problem to any scalar observable on it.
        dt: the step of level 0.
        tolerance: the root-mean-square error that is wanted.
        refinement: the factor by which each further level shortens the step.
        initial_samples: the samples with which a new level's variance is first estimated.
        max_levels, max_samples: give up at this many levels, or samples on one level.
        cost: "time" shares samples by measured seconds. "work" counts unknowns times steps
            instead, which makes the result repeat exactly.
        checkpoint, checkpoint_seconds: a file to save to and to resume from, and how often.
        t_end, seed, scheme, pade_degree, clip, ensemble, progress, solver_parameters: as for
            ``run_ensemble``.

    Returns:
        A ``MultilevelResult``.

    Example:
        >>> found = sl.multilevel_mean(problem, "energy", 0.05, 0.1, tolerance=0.01, scheme="auto")
    """
    dt, tolerance = positive_number("dt", dt), positive_number("tolerance", tolerance)
    count_steps("t_end", positive_number("t_end", t_end), dt)
    refinement = whole_number("refinement", refinement, 2)
    initial = whole_number("initial_samples", initial_samples, 2)
    max_samples = min(whole_number("max_samples", max_samples, initial), _LEVEL_STRIDE)
    max_levels = whole_number("max_levels", max_levels, 2)
    if cost not in ("time", "work"):
        raise ValueError(f'Unknown cost {cost!r}; use "time" or "work".')
    if isinstance(problems, Sequence):
        max_levels = min(max_levels, whole_number("The number of problems", len(problems), 2))

    def run_at(index: int) -> tuple[AnyProblem, float]:
        chosen = problems[index] if isinstance(problems, Sequence) else problems
        return check_problem(chosen(index) if callable(chosen) else chosen), dt / refinement**index

    runs = [run_at(0)]
    known = [*map(check_problem, problems)] if isinstance(problems, Sequence) else [runs[0][0]]
    method = chosen_scheme(
        scheme, clip, known, pade_degree=pade_degree, solver_parameters=solver_parameters
    )
    ranks = Ranks([runs[0][0].mesh], ensemble)
    samplers = list[_Differences]()

    def add_level() -> None:
        if samplers:
            runs.insert(0, run_at(len(samplers)))
        samplers.append(
            _Differences(ranks, len(samplers), runs[:2], observable, t_end, work, method)
        )
        samplers[-1].sampler.goal = max(samplers[-1].sampler.goal, initial)

    parameters = {"kind": "multilevel", "scheme": method.name, "t_end": float(t_end)}
    keeping = checkpoint, checkpoint_seconds, CHECKPOINT_KIND
    with started(ranks, "multilevel", progress, *keeping) as engine:
        work = Study(engine, parameters, seed)
        if len(work.stored_levels) > max_levels:
            raise work.refusal(f"number of levels (it needs at least {len(work.stored_levels)})")
        for _ in range(max(min(3, max_levels), len(work.stored_levels))):
            add_level()
        while True:
            work.reach_goals()
            levels = [sampler.level(cost) for sampler in samplers]
            bias = _bias(levels, refinement**method.noisy_order)
            # Sampling gets whatever the bias leaves of the tolerance, and at least its own share.
            allowed = tolerance**2 - min(bias**2, _BIAS_SHARE * tolerance**2)
            cautious = _with_unseen_jumps(samplers, levels)
            extra = _further_samples(cautious, allowed, max_samples)
            if blind := any(s.is_flat for s in samplers) and not any(v.variance for v in levels):
                wanted = min(samples_to_trust_no_variance(tolerance), max_samples)
                extra = [max(0, min(wanted, 4 * v.samples) - v.samples) for v in levels]
            if any(extra):
                for differences, count in zip(samplers, extra):
                    differences.sampler.goal += count
            elif bias**2 > _BIAS_SHARE * tolerance**2 and len(levels) < max_levels:
                add_level()
            else:
                break
        work.save()

    stderr = math.sqrt(sum(level.variance / level.samples for level in cautious))
    mean = sum(level.mean for level in levels)
    result = MultilevelResult(mean, stderr, bias, tolerance, levels, work.seed, blind)
    if blind:
        warn_accuracy(
            f"The tolerance {tolerance:g} was not reached: all {levels[0].samples} samples of each "
            "level gave the same value, so the error is unknown. If other values can occur, raise "
            "initial_samples until they do."
        )
    elif not result.converged:
        warn_accuracy(
            f"The tolerance {tolerance:g} was not reached: the bias is about {bias:.2g} and the "
            f"standard error {stderr:.2g}. Allow more levels or samples, or loosen the tolerance."
        )
    return result


def _with_unseen_jumps(samplers: list[_Differences], levels: list[Level]) -> list[Level]:
    """For an event, each level may hide a few jumps as large as any that some level has shown."""
    if not any(sampler.is_flat for sampler in samplers):
        return levels
    jump = max(float(sampler.moments.largest_deviation) for sampler in samplers)
    return [
        replace(level, variance=float(cautious_variance(sampler.moments, jump)))
        for sampler, level in zip(samplers, levels)
    ]


def _bias(levels: list[Level], predicted: float) -> float:
    """The sum of the corrections not yet taken, if each is about ``predicted`` times the next."""
    means = np.abs([level.mean for level in levels[1:]])
    shrink = predicted  # a faster decay seen so far is not trusted to last
    if len(means) > 2 and means.all():
        slope = np.polyfit(np.arange(len(means)), np.log(means), 1)[0]
        shrink = float(np.clip(np.exp(-slope), math.sqrt(predicted), predicted))
    # The level before the last guards against a last correction that is small by chance.
    last = max(means[-1], means[-2] / predicted**2) if len(means) > 1 else means[-1]
    return float(last / (shrink - 1))


def _further_samples(levels: list[Level], allowed_variance: float, most: int) -> list[int]:
    """The cheapest way to the allowed variance, at most four times the present counts at once."""
    if sum(level.variance / level.samples for level in levels) <= allowed_variance:
        return [0] * len(levels)
    effort = sum(math.sqrt(level.variance * level.cost) for level in levels)
    wanted = [1.02 * math.sqrt(v.variance / v.cost) * effort / allowed_variance for v in levels]
    return [
        max(0, math.ceil(min(count, 4 * level.samples, most)) - level.samples)
        for count, level in zip(wanted, levels)
    ]
