"""Several runs of each sample on one path, step by step, so that a checkpoint can hold them."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..noise.drivers import Path
from ..run.paused import StoredBatch
from ..schemes import BatchState, Integrator
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import SampleSet
from ..support.arguments import count_steps
from ..support.types import Array


@dataclass(frozen=True)
class Averages:
    samples: SampleSet = field(default_factory=SampleSet)
    moments: dict[str, Moments] = field(default_factory=dict)

    def __add__(self, other: Averages) -> Averages:
        return Averages(self.samples + other.samples, merge_named(self.moments, other.moments))


@dataclass(frozen=True)
class PausedRuns:
    samples: list[int]
    #: Of each run that has begun: its step, and its nodal values.
    steps: list[int]
    values: list[Array]
    seconds: float = 0.0

    def select(self, part: slice) -> PausedRuns:
        return replace(self, samples=self.samples[part], values=[v[..., part] for v in self.values])

    def stored(self) -> StoredBatch:
        header = {"samples": np.array(self.samples), "steps": np.array(self.steps)}
        nodal = {f"states/{run}": [values] for run, values in enumerate(self.values)}
        return header | {"seconds": self.seconds}, nodal


@dataclass(frozen=True)
class Runs:
    #: The runs take turns, and the last of these is under way.
    states: list[BatchState]
    path: Path
    seconds: float = 0.0
    #: What ``watch`` has given, after the number of its run. No checkpoint holds this.
    seen: tuple[tuple[int, Array], ...] = ()


@dataclass
class CoupledRuns:
    """The ``Task`` of a study. Paths are drawn at the finest step of the ``integrators``."""

    integrators: list[Integrator]
    seed: int
    t_end: float
    #: From the finished runs to arrays by name, with the samples on the last axis.
    statistics: Callable[[Runs], dict[str, Array]]
    #: Gets the number of a run, and the two ends of each of its steps.
    watch: Callable[[int, BatchState, BatchState], Array | None] = lambda run, old, new: None

    def __post_init__(self) -> None:
        self.lanes = self.integrators[0].lanes
        self.steps = [count_steps("t_end", self.t_end, each.dt) for each in self.integrators]

    def fresh(self, seed: int, samples: list[int]) -> PausedRuns:
        return PausedRuns(samples, [], [])

    def resume(self, paused: PausedRuns) -> Runs:
        states = [
            each.state_at(paused.samples, step, each.discrete.from_nodes(values))
            for each, step, values in zip(self.integrators, paused.steps, paused.values)
        ] or [self.integrators[0].start(paused.samples, self.seed)]
        return Runs(states, self._path(len(states) - 1, paused.samples), paused.seconds)

    def suspend(self, runs: Runs) -> PausedRuns:
        samples, pairs = runs.states[0].samples, zip(self.integrators, runs.states)
        values = [each.discrete.to_nodes(state.u)[..., : len(samples)] for each, state in pairs]
        return PausedRuns(samples, [state.step for state in runs.states], values, runs.seconds)

    def _path(self, run: int, samples: list[int]) -> Path:
        each, coarsening = self.integrators[run], max(self.steps) // self.steps[run]
        return each.scheme.path(each.problem, self.seed, samples, dt=each.dt, coarsening=coarsening)

    def advance(self, runs: Runs) -> Runs | Averages:
        started, (*states, old) = time.perf_counter(), runs.states
        run, path, seen = len(states), runs.path, runs.seen
        if old.step < self.steps[run]:
            states.append(self.integrators[run].advance(old, path.draws(old.step)))
            if (found := self.watch(run, old, states[-1])) is not None:
                seen += ((run, found),)
        elif run + 1 < len(self.integrators):
            states += [old, self.integrators[run + 1].start(old.samples, self.seed)]
            path = self._path(run + 1, old.samples)
        else:
            values = self.statistics(runs)
            seconds = runs.seconds + time.perf_counter() - started
            values["seconds"] = np.full(len(old.samples), seconds / self.lanes)
            moments = {name: Moments.of(v, with_extremes=True) for name, v in values.items()}
            return Averages(SampleSet.of(self.seed, old.samples), moments)
        return Runs(states, path, runs.seconds + time.perf_counter() - started, seen)

    def worth(self, batch: PausedRuns | Runs) -> float:
        if isinstance(batch, PausedRuns):
            return len(batch.samples) * sum(batch.steps) / sum(self.steps)
        steps = sum(state.step for state in batch.states)
        return len(batch.states[0].samples) * steps / sum(self.steps)
