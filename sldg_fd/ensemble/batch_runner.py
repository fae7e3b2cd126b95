"""Takes a batch of samples from time 0 to the end, one step at a time."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from ..errors import warn_accuracy
from ..observables import Meter
from ..resolution import Monitor, Readings
from ..schemes import BatchState
from ..schemes.paths import Path
from ..solvers import Allowance
from ..statistics.complex_values import as_parts
from ..statistics.moments import Moments
from ..statistics.samples import SampleSet
from ..support.types import Array, Indices
from .finished import FinishedSamples
from .request import Request
from .unfinished import NEVER, UnfinishedBatch


@dataclass(frozen=True)
class RunningBatch:
    """The whole progress of a batch. Its present state may not have been recorded yet."""

    samples: list[int]
    #: 0 at dt, and 1 in the repeat at dt/2.
    repeat: int
    #: Of the samples that have not stopped.
    state: BatchState
    path: Path
    #: As in ``UnfinishedBatch``. Recording writes into the first two, and may be done again.
    records: dict[str, Array]
    states: Array
    stops: Indices
    readings: Readings

    @property
    def going(self) -> Indices | slice:
        """Where the samples of ``state`` are among all."""
        if len(self.state.samples) == len(self.samples):
            return slice(None)
        return np.flatnonzero(self.stops[self.repeat] == NEVER)


class BatchRunner:
    """It knows no batch: each goes in, and comes out one step later."""

    def __init__(self, request: Request, seed: int, lanes: int, allowance: Allowance) -> None:
        self._scheme, self._problem, self._seed = request.scheme, request.problem, seed
        self.schedule, self.lanes = request.schedule, lanes
        self._observables, self._bounds = request.observables, request.bounds
        self._watched = {name: self._observables[name] for name in self._bounds.by_name}
        self.integrators = [
            self._scheme.integrator(self._problem, self.schedule.dt / 2**repeat, lanes, allowance)
            for repeat in range(self.schedule.repeats)
        ]
        self._discrete, self._meter = self.integrators[0].discrete, Meter(self._problem, lanes)
        self.monitor = Monitor(self.integrators[0], self._meter, self.schedule.steps)
        self._field_slots = {step: slot for slot, step in enumerate(self.schedule.field_steps)}
        # On one fixed path, since runs with any seeds are compared by these values.
        values = self._meter(self._observables, self.integrators[0].start([0], seed=0))
        self.complex = {name for name, value in values.items() if np.iscomplexobj(value)}
        #: Every observable at time 0. A faulty one fails here, before any step.
        self.at_start = {name: as_parts(value)[..., 0] for name, value in values.items()}
        if self._bounds and self._bounds.passed(values)[0] and not self._problem.initial_noise:
            warn_accuracy(
                f"The initial value is already beyond stop_when ({self._bounds}), so all samples "
                "stop at time 0. A number is an upper bound; for a lower one, give (lower, None)."
            )

    def fresh(self, samples: list[int]) -> UnfinishedBatch:
        schedule, count = self.schedule, len(samples)
        records = {
            name: np.zeros((schedule.repeats, schedule.records, *value.shape, count))
            for name, value in self.at_start.items()
        }
        shape = self._discrete.operators.size, len(schedule.field_steps) + 1, 2, count
        stops = np.full((schedule.repeats, count), NEVER)
        return UnfinishedBatch(samples, 0, records, np.zeros(shape), stops)

    def resume(self, saved: UnfinishedBatch) -> RunningBatch:
        repeat, step = self.schedule.position(saved.tick)
        integrator, going = self.integrators[repeat], np.flatnonzero(saved.stops[repeat] == NEVER)
        samples = [saved.samples[place] for place in going]
        if not samples:
            state = self._none_left(repeat)
        elif step:
            u = self._discrete.operators.from_nodes(saved.states[:, -1][..., going])
            state = integrator.state_at(samples, step, u)
        else:
            state = integrator.start(samples, self._seed)
        path, stored = self._path(repeat, samples), (saved.records, saved.states, saved.stops)
        batch = RunningBatch(saved.samples, repeat, state, path, *stored, Readings())
        return self._without(batch, self._stopping(state)) if samples and not step else batch

    def suspend(self, batch: RunningBatch) -> UnfinishedBatch:
        if batch.state.samples:
            batch.states[:, -1][..., batch.going] = self._nodal(batch.state)
        tick = self.schedule.ticks_to(batch.repeat, batch.state.step)
        return UnfinishedBatch(batch.samples, tick, batch.records, batch.states, batch.stops)

    def advance(self, batch: RunningBatch) -> RunningBatch | FinishedSamples:
        """Record the present state and take a step; at the end, give the batch's statistics."""
        self._record(batch)
        repeat, old, readings = batch.repeat, batch.state, batch.readings
        stored = batch.records, batch.states, batch.stops
        if old.step < self.schedule.steps * 2**repeat:
            new = self.integrators[repeat].advance(old, batch.path.draws(old.step))
            stopping = self._stopping(new)
            if not repeat and (seen := self.monitor.read(old, new, stopping is not None)):
                readings += seen
            batch = RunningBatch(batch.samples, repeat, new, batch.path, *stored, readings)
            return self._without(batch, stopping)
        if repeat + 1 < self.schedule.repeats:
            tick = self.schedule.ticks_to(repeat + 1, 0)
            return replace(
                self.resume(UnfinishedBatch(batch.samples, tick, *stored)), readings=readings
            )
        finished = self._statistics(batch.samples, batch.records, batch.states[:, :-1], batch.stops)
        solvers = frozenset(integrator.solver.method for integrator in self.integrators)
        return replace(finished, readings=readings, solvers=solvers)

    def _path(self, repeat: int, samples: list[int]) -> Path:
        return self._scheme.path(self._problem, self._seed, samples, halved=bool(repeat))

    def _none_left(self, repeat: int) -> BatchState:
        step = self.schedule.steps * 2**repeat
        return BatchState([], step, step * self.integrators[repeat].dt, np.zeros((0, 2, 0)))

    def _stopping(self, state: BatchState) -> np.ndarray | None:
        """For each of its samples, whether it has passed a bound; None if none has."""
        if not self._bounds:
            return None
        passed = self._bounds.passed(self._meter(self._watched, state))
        return passed if passed.any() else None

    def _without(self, batch: RunningBatch, stopping: np.ndarray | None) -> RunningBatch:
        """Give some samples their present values at all later times, and free their lanes."""
        if stopping is None:
            return batch
        repeat, state, stops = batch.repeat, batch.state, batch.stops.copy()
        places = np.arange(len(batch.samples))[batch.going][stopping]
        first = self.schedule.first_record_from(-(-state.step // 2**repeat))
        for name, values in self._measured(state).items():
            batch.records[name][repeat, first:][..., places] = values[..., stopping]
        if not repeat:
            later = batch.states[:, bisect_left(self.schedule.field_steps, state.step) : -1]
            later[..., places] = self._nodal(state)[:, None][..., stopping]
        stops[repeat, places], lanes = state.step, np.flatnonzero(~stopping)
        if len(lanes):
            state.u[...] = state.u[..., np.pad(lanes, (0, self.lanes - len(lanes)), "edge")]
            state = replace(state, samples=[state.samples[lane] for lane in lanes])
        else:
            state = self._none_left(repeat)
        return replace(batch, state=state, path=self._path(repeat, state.samples), stops=stops)

    def _nodal(self, state: BatchState) -> Array:
        return self._discrete.operators.to_nodes(state.u)[..., : len(state.samples)]

    def _measured(self, state: BatchState) -> dict[str, Array]:
        found = self._meter(self._observables, state)
        for name, values in found.items():
            if name in self.complex:
                values = found[name] = as_parts(values.astype(complex))
            if values.shape[:-1] != self.at_start[name].shape or values.dtype.kind == "c":
                raise ValueError(
                    f'The observable "{name}" must always return the same shape, and a complex '
                    "one must be complex from the start."
                )
        return found

    def _record(self, batch: RunningBatch) -> None:
        step, between = divmod(batch.state.step, 2**batch.repeat)
        if between or not batch.state.samples:
            return
        if (index := self.schedule.record_index(step)) is not None:
            for name, values in self._measured(batch.state).items():
                batch.records[name][batch.repeat, index][..., batch.going] = values
        if not batch.repeat and step in self._field_slots:
            batch.states[:, self._field_slots[step]][..., batch.going] = self._nodal(batch.state)

    def _statistics(
        self, samples: list[int], records: dict[str, Array], states: Array, stops: Indices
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
            (np.c_[ids, stops[0]],) if self._bounds else (),
        )

    def no_samples(self) -> FinishedSamples:
        """The statistics of no samples: the right shapes, filled with NaN."""
        blank = self.fresh([0])
        one = self._statistics(blank.samples, blank.records, blank.states[:, :-1], blank.stops)
        observables, changes, fields = (
            {name: Moments(0, m.mean * np.nan, m.m2) for name, m in group.items()}
            for group in (one.observables, one.half_step_change, one.fields)
        )
        kept = tuple((ids[:0], {n: v[:0] for n, v in values.items()}) for ids, values in one.kept)
        stops = tuple(rows[:0] for rows in one.stops)
        return FinishedSamples(SampleSet(), observables, changes, fields, kept, stops)
