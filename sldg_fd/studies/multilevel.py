"""Multilevel Monte Carlo over dt and h, after Giles (Operations Research 56, 2008)."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from ..ensemble.average import average
from ..ensemble.ranks import Ranks
from ..errors import warn_accuracy
from ..mesh import spaces
from ..noise.brownian import shared_seed
from ..observables import Meter, Observable, can_jump, parse_observables
from ..problem import Problem, check_problem
from ..schemes import BatchState, Scheme, SchemeOptions, make_scheme
from ..schemes.memory import plan_batch
from ..statistics.intervals import cautious_variance, samples_to_trust_no_variance
from ..statistics.moments import Moments
from ..support.arguments import count_steps, positive_number, whole_number
from ..support.firedrake_types import Ensemble
from ..support.parallel import total
from ..support.tables import plain_table
from ..support.types import Array, Clip, Seed, SolverParameters
from .coupling import check_same_noise, run_coupled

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
    mean: float
    stderr: float
    #: The estimated distance of the finest level's mean from the exact one.
    bias: float
    tolerance: float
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


class _Sampler:
    """Draws one level's differences. ``runs`` is its (problem, dt), then those of the one below."""

    def __init__(
        self,
        ranks: Ranks,
        index: int,
        runs: list[tuple[Problem, float]],
        observable: str | Callable[[Problem], Observable],
        t_end: float,
        seed: int,
        scheme: Scheme,
    ) -> None:
        self._ranks, self._first, self._t_end, self._seed = (
            ranks,
            index * _LEVEL_STRIDE,
            t_end,
            seed,
        )
        self._scheme, (self.problem, self.dt) = scheme, runs[0]
        ranks.check(self.problem.mesh)
        problems = [problem for problem, _ in runs]
        self._size, allowance = plan_batch(
            scheme, problems, 256 if index == 0 else 64, steps=t_end / self.dt, comm=ranks.world
        )
        with ranks.shared_errors():
            check_same_noise(runs[-1][0], self.problem)
            self._integrators = [scheme.integrator(*run, self._size, allowance) for run in runs]
            self._meters = [Meter(problem, self._size) for problem in problems]
            self._wanted = [
                parse_observables(
                    p, {"value": observable(p) if callable(observable) else observable}
                )
                for p, _ in runs
            ]
            # Also compiles what the observable needs, outside the measured cost.
            starts = [integrator.start([0], seed) for integrator in self._integrators]
            if (found := self._measure(starts)).shape != (len(runs), 1) or np.iscomplexobj(found):
                raise ValueError(
                    "multilevel_mean needs a real scalar observable; pick one component or part."
                )
        self._can_jump = self.problem.is_random and can_jump(self._wanted[0]["value"])
        self._unchanged = 0.0
        self.work = sum(
            float(total(ranks.space, spaces.cell_nodes(p.space).size)) * t_end / dt
            for p, dt in runs
        )
        self.moments, self._seconds, self._lanes = Moments(0, np.zeros(()), np.zeros(())), 0.0, 0

    def _measure(self, states: list[BatchState]) -> Array:
        found = (meter(w, state) for meter, w, state in zip(self._meters, self._wanted, states))
        return np.array([values["value"] for values in found])

    def _task(self, samples: list[int]) -> Generator[object, None, dict[str, Array]]:
        started, ends = time.perf_counter(), []
        for integrator in self._integrators:
            run = run_coupled(self._scheme, integrator, samples, self._seed, self.dt, self._t_end)
            ends.append((yield from run))
        values = self._measure(ends)
        self._seconds += time.perf_counter() - started
        self._lanes += self._size
        difference = values[0] - values[1:].sum(axis=0)
        return {"difference": difference, "unchanged": 1.0 * (difference == 0)}

    def draw(self, count: int, bar: tqdm) -> None:
        first = self._first + self.moments.count
        found = average(self._ranks, self._task, range(first, first + count), self._size, bar)
        self.moments += found["difference"]
        self._unchanged += count * float(found["unchanged"].mean)

    @property
    def is_flat(self) -> bool:
        """Whether most paths give exactly the value of the level below, as for an event."""
        return self._can_jump and self._first > 0 and self._unchanged > self.moments.count / 2

    def level(self, cost: str) -> Level:
        seconds, lanes = self._ranks.world.bcast(
            total(self._ranks.across, [self._seconds, self._lanes])
        )
        return Level(
            self.dt,
            self.problem.quadrature.cell_width,
            self.moments.count,
            float(self.moments.mean),
            float(self.moments.variance),
            float(seconds / lanes) if cost == "time" else self.work,
        )


def multilevel_mean(
    problems: Problem | Sequence[Problem] | Callable[[int], Problem],
    observable: str | Callable[[Problem], Observable],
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
    scheme: str = "midpoint",
    pade_degree: int | None = None,
    clip: Clip = True,
    ensemble: Ensemble | None = None,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
) -> MultilevelResult:
    """The mean of an observable at ``t_end``, to a root-mean-square error of ``tolerance``.

    Args:
        problems: a list with one problem per level, coarsest first, or a function from the
            level to its problem. A single problem refines only dt, so its mesh error is not
            part of the bias.
        observable: the name of a built-in scalar, such as "energy"; or a function from a level's
            problem to any scalar observable on it.
        dt: the step of level 0. Each level divides it by ``refinement``.
        initial_samples: the samples with which a new level's variance is first estimated.
        max_levels, max_samples: give up at this many levels, or samples on one level.
        cost: "time" shares samples by measured seconds. "work" counts unknowns times steps
            instead, which makes the result repeat exactly.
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

    def run_at(index: int) -> tuple[Problem, float]:
        chosen = problems[index] if isinstance(problems, Sequence) else problems
        return check_problem(chosen(index) if callable(chosen) else chosen), dt / refinement**index

    runs, method = (
        [run_at(0)],
        make_scheme(SchemeOptions(clip, solver_parameters, None, pade_degree), scheme),
    )
    ranks = Ranks([runs[0][0].mesh], ensemble)
    seed, samplers = shared_seed(seed, ranks.world), list[_Sampler]()

    def add_level() -> None:
        if samplers:
            runs.insert(0, run_at(len(samplers)))
        samplers.append(_Sampler(ranks, len(samplers), runs[:2], observable, t_end, seed, method))
        bar.total += initial
        samplers[-1].draw(initial, bar)

    with ranks.progress_bar(progress, "multilevel", 0) as bar:
        for _ in range(min(3, max_levels)):
            add_level()
        while True:
            levels = [sampler.level(cost) for sampler in samplers]
            bias = _bias(levels, refinement**method.weak_order)
            # Sampling gets whatever the bias leaves of the tolerance, and at least its own share.
            allowed = tolerance**2 - min(bias**2, _BIAS_SHARE * tolerance**2)
            cautious = _with_unseen_jumps(samplers, levels)
            extra = _further_samples(cautious, allowed, max_samples)
            if blind := any(s.is_flat for s in samplers) and not any(v.variance for v in levels):
                wanted = min(samples_to_trust_no_variance(tolerance), max_samples)
                extra = [max(0, min(wanted, 4 * v.samples) - v.samples) for v in levels]
            if any(extra):
                bar.total += sum(extra)
                for sampler, count in zip(samplers, extra):
                    if count:
                        sampler.draw(count, bar)
            elif bias**2 > _BIAS_SHARE * tolerance**2 and len(levels) < max_levels:
                add_level()
            else:
                break

    stderr = math.sqrt(sum(level.variance / level.samples for level in cautious))
    mean = sum(level.mean for level in levels)
    result = MultilevelResult(mean, stderr, bias, tolerance, levels, seed, blind)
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


def _with_unseen_jumps(samplers: list[_Sampler], levels: list[Level]) -> list[Level]:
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
