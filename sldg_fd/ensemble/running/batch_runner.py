"""Takes a batch of samples from time 0 to the end, one step at a time."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from ...errors import warn_accuracy
from ...monitor import Monitor, Readings, Track, totals_of
from ...noise.drivers import Path
from ...observables import meter_for
from ...schemes import BatchState
from ...solvers import Allowance
from ...statistics.complex_values import as_parts
from ...statistics.moments import Moments
from ...statistics.samples import SampleSet
from ...support.types import Array, Indices
from ..finished import FinishedSamples
from ..request import Request
from ..unfinished import NEVER, UnfinishedBatch
from .batch_statistics import field_sums_of, statistics_of


@dataclass(frozen=True)
class RunningBatch:
    """The whole progress of a batch. Its present state may not have been recorded yet."""

    #: Its records and fields, with room for all. Recording writes there, and may be done again.
    log: UnfinishedBatch
    #: 0 at dt, and 1 in the repeat at dt/2.
    repeat: int
    #: Of the samples that have not stopped.
    state: BatchState
    path: Path
    readings: Readings
    #: None in the repeat, and once all samples have stopped.
    track: Track | None

    @property
    def going(self) -> Indices | slice:
        """Where the samples of ``state`` are among all."""
        if len(self.state.samples) == len(self.log.samples):
            return slice(None)
        return np.flatnonzero(self.log.stops[self.repeat] == NEVER)


class BatchRunner:
    """The ``Task`` of an ensemble."""

    def __init__(
        self,
        request: Request,
        keep_states: bool,
        first_sample: int,
        lanes: int,
        allowance: Allowance,
    ) -> None:
        self._scheme, self._problem = request.scheme, request.problem
        self._keep_states, self._first_sample = keep_states, first_sample
        self.schedule, self.lanes = request.schedule, lanes
        self._observables, self._bounds = request.observables, request.bounds
        self._watched = {name: self._observables[name] for name in self._bounds.by_name}
        self.integrators = [
            self._scheme.integrator(self._problem, self.schedule.dt / 2**repeat, lanes, allowance)
            for repeat in range(self.schedule.repeats)
        ]
        self._discrete, self._meter = self.integrators[0].discrete, meter_for(self._problem, lanes)
        self.monitor = Monitor(self.integrators[0], self._meter, allowance, self.schedule.steps)
        self._order_of_means = self._scheme.order_of_means(self._problem)
        self._field_slots = {step: slot for slot, step in enumerate(self.schedule.field_steps)}
        # On one fixed path, since runs with any seeds are compared by these values.
        values = self._meter(self._observables, self.integrators[0].start([0], seed=0))
        self.complex = {name for name, value in values.items() if np.iscomplexobj(value)}
        #: Every observable at time 0. A faulty one fails here, before any step.
        self.at_start = {name: as_parts(value)[..., 0] for name, value in values.items()}
        if self._bounds and self._bounds.passed(values)[0] and not self._problem.initial_drivers:
            warn_accuracy(
                f"The initial value is already beyond stop_when ({self._bounds}), so all samples "
                "stop at time 0. A number is an upper bound; for a lower one, give (lower, None)."
            )

    def worth(self, batch: UnfinishedBatch | RunningBatch) -> float:
        if isinstance(batch, UnfinishedBatch):
            return len(batch.samples) * batch.tick / max(self.schedule.ticks, 1)
        ticks = self.schedule.ticks_to(batch.repeat, batch.state.step)
        return len(batch.log.samples) * ticks / max(self.schedule.ticks, 1)

    def fresh(self, seed: int, samples: list[int]) -> UnfinishedBatch:
        schedule, count = self.schedule, len(samples)
        records = {
            name: np.zeros((schedule.repeats, schedule.records, *value.shape, count))
            for name, value in self.at_start.items()
        }
        stops, none = np.full((schedule.repeats, count), NEVER), self._nodal_zeros(0, count)
        states, history = self._nodal_zeros(1, count), np.zeros((self.monitor.history_rows, count))
        return UnfinishedBatch(seed, samples, 0, records, stops, none, states, history)

    def _nodal_zeros(self, slots: int, count: int) -> Array:
        return np.zeros((self._discrete.basis.size, slots, 2 * len(self._problem.parts), count))

    def resume(self, saved: UnfinishedBatch) -> RunningBatch:
        (repeat, step), fields = self.schedule.position(saved.tick), saved.fields
        integrator, stopped = self.integrators[repeat], saved.stops[repeat] != NEVER
        samples, present = np.array(saved.samples)[~stopped].tolist(), saved.states[:, -1]
        if not samples:
            state = self._none_left(repeat)
        elif step:
            u = self._discrete.from_nodes(present[..., ~stopped])
            state = integrator.state_at(samples, step, u)
        else:
            state = integrator.start(samples, saved.seed)
        if (held := fields.shape[1]) < (slots := len(self._field_slots) - saved.first_slot):
            fields = self._nodal_zeros(slots, len(saved.samples))
            fields[:, :held] = saved.fields
            fields[:, held:][..., stopped] = present[:, None][..., stopped]
        log = replace(saved, fields=fields, states=saved.states[:, :-1].copy())
        batch = self._running(log, repeat, state, Readings())
        return self._without(batch, self._stopping(state)) if samples and not step else batch

    def _running(
        self, log: UnfinishedBatch, repeat: int, state: BatchState, readings: Readings
    ) -> RunningBatch:
        track = None
        if state.samples and not repeat:
            history = log.history[:, log.stops[0] == NEVER]
            track = Track(self.monitor, state, history, state.samples[0] == self._first_sample)
        steps = {"dt": self.integrators[repeat].dt, "halved": bool(repeat)}
        path = self._scheme.path(self._problem, log.seed, state.samples, **steps)
        return RunningBatch(log, repeat, state, path, readings, track)

    def settled(self, batch: RunningBatch) -> RunningBatch:
        """With all that its track has seen in its log and its readings."""
        if batch.track is None:
            return batch
        history = batch.log.history.copy()
        history[:, batch.going], seen = batch.track.settle()
        log = replace(batch.log, history=history)
        return replace(batch, log=log, readings=batch.readings + seen)

    def suspend(self, batch: RunningBatch) -> UnfinishedBatch:
        """For a batch that is ``settled``."""
        log, step = batch.log, batch.state.step
        passed = None if batch.repeat else max(self._slot_from(step) - log.first_slot, 0)
        states = self._present(batch)
        if log.half_step:
            states = np.concatenate([log.states, states], axis=1)
        tick = self.schedule.ticks_to(batch.repeat, step)
        return replace(log, tick=tick, fields=log.fields[:, :passed], states=states)

    def _present(self, batch: RunningBatch) -> Array:
        if isinstance(batch.going, slice):
            return self._nodal(batch.state)[:, None]
        states = batch.log.fields[:, -1:].copy()  # which has the stopped samples
        if batch.state.samples:
            states[:, 0][..., batch.going] = self._nodal(batch.state)
        return states

    def _slot_from(self, step: int) -> int:
        return bisect_left(self.schedule.field_steps, step)

    def advance(self, batch: RunningBatch) -> RunningBatch | FinishedSamples:
        """Record the present state and take a step; at the end, give the batch's statistics."""
        log, repeat, old, readings = batch.log, batch.repeat, batch.state, batch.readings
        track = batch.track
        if has_ended := old.step >= self.schedule.steps * 2**repeat:
            self.integrators[repeat].make_room(old)
        self._record(batch)
        if not has_ended:
            new = (track or self.integrators[repeat]).advance(old, batch.path.draws(old.step))
            stopping = self._stopping(new)
            if track and (seen := track.read(old, new, stopping is not None)):
                readings += seen
            batch = RunningBatch(log, repeat, new, batch.path, readings, track)
            return self._without(batch, stopping)
        batch = self.settled(batch)
        log, readings = batch.log, batch.readings
        if repeat + 1 < self.schedule.repeats:
            tick = self.schedule.ticks_to(1, log.half_step)
            states = log.states if log.half_step else log.fields[:, -1:]
            again = self.resume(replace(log, tick=tick, states=states, half_step=0))
            return replace(again, readings=readings)
        solvers = frozenset(integrator.method for integrator in self.integrators)
        finished = statistics_of(log, self.schedule, bool(self._bounds))
        kept = (self._final_states(batch),) if self._keep_states else ()
        fields = field_sums_of(log, self._discrete.basis, len(self._problem.names))
        return replace(
            finished,
            fields=fields,
            readings=readings + totals_of(log.history),
            solvers=solvers,
            final_states=kept,
            order_of_means=self._order(log),
            is_negative=self._discrete.kinetic.sign < 0,
        )

    def _order(self, log: UnfinishedBatch) -> float:
        """A sample stops at a whole step, which is of order 1."""
        return 1.0 if (log.stops[0] != NEVER).any() else self._order_of_means

    def _final_states(self, batch: RunningBatch) -> UnfinishedBatch:
        log, steps = batch.log, self.schedule.steps
        parts = [self._present(batch)] if batch.repeat and steps else []
        return replace(
            log,
            tick=steps,
            fields=self._nodal_zeros(0, len(log.samples)),
            states=np.concatenate([*parts, log.fields[:, -1:]], axis=1),
            first_slot=len(self._field_slots),
            half_step=2 * steps * batch.repeat,
        )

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
        batch = self.settled(batch)
        log, repeat, state, stops = batch.log, batch.repeat, batch.state, batch.log.stops.copy()
        places = np.arange(len(log.samples))[batch.going][stopping]
        first = self.schedule.first_record_from(-(-state.step // 2**repeat))
        for name, values in self._measured(state).items():
            log.records[name][repeat, first:][..., places] = values[..., stopping]
        if not repeat:
            later = log.fields[:, max(self._slot_from(state.step) - log.first_slot, 0) :]
            later[..., places] = self._nodal(state)[:, None][..., stopping]
        stops[repeat, places], lanes = state.step, np.flatnonzero(~stopping)
        if len(lanes):
            state.u[...] = state.u[..., np.pad(lanes, (0, self.lanes - len(lanes)), "edge")]
            state = replace(state, samples=[state.samples[lane] for lane in lanes])
        else:
            state = self._none_left(repeat)
        return self._running(replace(log, stops=stops), repeat, state, batch.readings)

    def _nodal(self, state: BatchState) -> Array:
        return self._discrete.to_nodes(state.u)[..., : len(state.samples)]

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
        going = batch.going
        if (index := self.schedule.record_index(step)) is not None:
            records, where = batch.log.records, (batch.repeat, index)
            for name, values in self._measured(batch.state).items():
                records[name][where][..., going] = values
        if (
            not batch.repeat
            and (slot := self._field_slots.get(step, -1) - batch.log.first_slot) >= 0
        ):
            batch.log.fields[:, slot][..., going] = self._nodal(batch.state)

    def no_samples(self) -> FinishedSamples:
        """With the shapes of this run's statistics, filled with NaN."""
        one = statistics_of(self.fresh(0, [0]), self.schedule, bool(self._bounds))
        observables, changes = (
            {name: Moments(0, m.mean * np.nan, m.m2) for name, m in group.items()}
            for group in (one.observables, one.half_step_change)
        )
        kept = tuple((ids[:0], {n: v[:0] for n, v in values.items()}) for ids, values in one.kept)
        stops = tuple(rows[:0] for rows in one.stops)
        return FinishedSamples(SampleSet(), observables, changes, kept=kept, stops=stops)
