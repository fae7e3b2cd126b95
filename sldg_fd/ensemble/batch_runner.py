"""Takes a batch of samples from time 0 to the end, one step at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..observables import Meter, Observables
from ..problem import Problem
from ..resolution import Monitor, Readings
from ..schemes import BatchState, Scheme
from ..schemes.base import Path
from ..solvers import Allowance
from ..statistics.moments import Moments
from ..statistics.samples import SampleSet
from ..support.types import Array
from .finished import FinishedSamples
from .schedule import Schedule
from .unfinished import UnfinishedBatch


@dataclass(frozen=True)
class RunningBatch:
    """The whole progress of a batch. Its present state may not have been recorded yet."""

    #: 0 at dt, and 1 in the repeat at dt/2.
    repeat: int
    state: BatchState
    path: Path
    #: As in ``UnfinishedBatch``. Recording writes into them, and may be done again.
    records: dict[str, Array]
    states: Array
    readings: Readings


class BatchRunner:
    """It knows no batch: each goes in, and comes out one step later."""

    def __init__(
        self,
        scheme: Scheme,
        problem: Problem,
        schedule: Schedule,
        observables: Observables,
        seed: int,
        lanes: int,
        allowance: Allowance,
    ) -> None:
        self._scheme, self._problem, self._seed = scheme, problem, seed
        self.schedule, self._observables, self.lanes = schedule, observables, lanes
        self.integrators = [
            scheme.integrator(problem, schedule.dt / 2**repeat, lanes, allowance)
            for repeat in range(schedule.repeats)
        ]
        self._discrete, self._meter = self.integrators[0].discrete, Meter(problem, lanes)
        self.monitor = Monitor(self.integrators[0], self._meter, schedule.steps)
        self._field_slots = {step: slot for slot, step in enumerate(schedule.field_steps)}
        values = self._meter(observables, self.integrators[0].start([0]))
        #: Every observable at time 0. A faulty one fails here, before any step.
        self.at_start = {name: value[..., 0] for name, value in values.items()}

    def fresh(self, samples: list[int]) -> UnfinishedBatch:
        schedule, count = self.schedule, len(samples)
        records = {
            name: np.zeros((schedule.repeats, schedule.records, *value.shape, count))
            for name, value in self.at_start.items()
        }
        shape = self._discrete.operators.size, len(schedule.field_steps) + 1, 2, count
        return UnfinishedBatch(samples, 0, records, np.zeros(shape))

    def resume(self, batch: UnfinishedBatch) -> RunningBatch:
        repeat, step = self.schedule.position(batch.tick)
        integrator = self.integrators[repeat]
        if step:
            u = self._discrete.operators.from_nodes(batch.states[:, -1])
            state = integrator.state_at(batch.samples, step, u)
        else:
            state = integrator.start(batch.samples)
        path = self._scheme.path(self._problem, self._seed, batch.samples, halved=bool(repeat))
        return RunningBatch(repeat, state, path, batch.records, batch.states, Readings())

    def suspend(self, batch: RunningBatch) -> UnfinishedBatch:
        batch.states[:, -1] = self._nodal(batch.state)
        tick = self.schedule.ticks_to(batch.repeat, batch.state.step)
        return UnfinishedBatch(batch.state.samples, tick, batch.records, batch.states)

    def advance(self, batch: RunningBatch) -> RunningBatch | FinishedSamples:
        """Record the present state and take a step; at the end, give the batch's statistics."""
        self._record(batch)
        repeat, state = batch.repeat, batch.state
        if state.step < self.schedule.steps * 2**repeat:
            state = self.integrators[repeat].advance(state, batch.path.normals(state.step))
            readings = batch.readings
            if not repeat and (seen := self.monitor.read(batch.state, state)):
                readings += seen
            return RunningBatch(repeat, state, batch.path, batch.records, batch.states, readings)
        if repeat + 1 < self.schedule.repeats:
            tick = self.schedule.ticks_to(repeat + 1, 0)
            again = self.resume(UnfinishedBatch(state.samples, tick, batch.records, batch.states))
            return replace(again, readings=batch.readings)
        finished = self._statistics(state.samples, batch.records, batch.states[:, :-1])
        solvers = frozenset(integrator.solver.method for integrator in self.integrators)
        return replace(finished, readings=batch.readings, solvers=solvers)

    def _nodal(self, state: BatchState) -> Array:
        return self._discrete.operators.to_nodes(state.u)[..., : len(state.samples)]

    def _record(self, batch: RunningBatch) -> None:
        step, between = divmod(batch.state.step, 2**batch.repeat)
        if not between and (index := self.schedule.record_index(step)) is not None:
            for name, values in self._meter(self._observables, batch.state).items():
                if values.shape != batch.records[name].shape[2:]:
                    raise ValueError(f'The observable "{name}" must always return the same shape.')
                batch.records[name][batch.repeat, index] = values
        if not batch.repeat and step in self._field_slots:
            batch.states[:, self._field_slots[step]] = self._nodal(batch.state)

    def _statistics(
        self, samples: list[int], records: dict[str, Array], states: Array
    ) -> FinishedSamples:
        # One field time after another, since the densities are the largest arrays of a run.
        densities = [Moments.of(self._discrete.nodal_density(s)) for s in states.swapaxes(0, 1)]
        ids = np.array([(self._seed, sample) for sample in samples], dtype=np.int64)
        kept = {name: np.moveaxis(values[0], -1, 0).copy() for name, values in records.items()}
        return FinishedSamples(
            SampleSet.of(self._seed, samples),
            {name: Moments.of(values[0], with_extremes=True) for name, values in records.items()},
            {name: Moments.of(v[1] - v[0]) for name, v in records.items() if len(v) > 1},
            {
                "real": Moments.of(states[:, :, 0]),
                "imag": Moments.of(states[:, :, 1]),
                "density": Moments.stacked(densities, axis=1),
            },
            ((ids, kept),) if self.schedule.keep_samples else (),
        )

    def no_samples(self) -> FinishedSamples:
        """The statistics of no samples: the right shapes, filled with NaN."""
        blank = self.fresh([0])
        one = self._statistics(blank.samples, blank.records, blank.states[:, :-1])
        observables, changes, fields = (
            {name: Moments(0, m.mean * np.nan, m.m2) for name, m in group.items()}
            for group in (one.observables, one.half_step_change, one.fields)
        )
        kept = tuple((ids[:0], {n: v[:0] for n, v in values.items()}) for ids, values in one.kept)
        return FinishedSamples(SampleSet(), observables, changes, fields, kept)
