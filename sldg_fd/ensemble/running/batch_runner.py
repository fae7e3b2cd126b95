"""The loop of an ensemble: each sample's run, and perhaps that run again at dt/2."""

from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import warn_accuracy
from ...kernels.layout import BatchState
from ...monitor import Monitor, Observer, Readings, totals_of
from ...observables import Meter
from ...run.batches import BatchLoop, RunningBatch
from ...run.loop import Run
from ...run.paused import NEVER, PausedBatch, state_name
from ...schemes import Integrator
from ...solvers import Allowance
from ...statistics.complex_values import as_parts
from ...statistics.moments import Moments
from ...statistics.samples import SampleSet
from ...support.types import Array
from ..fields.sums import with_fields
from ..finished import FinishedSamples
from ..request import Request
from .batch_statistics import field_sums_of, statistics_of
from .observers import Monitored, Records, Snapshots


class BatchRunner(BatchLoop[FinishedSamples]):
    def __init__(
        self,
        request: Request,
        keep_states: bool,
        first_sample: int,
        lanes: int,
        allowance: Allowance,
    ) -> None:
        self._discrete, self.schedule = discrete, schedule = request.discrete, request.schedule
        runs = []
        for halvings in range(schedule.repeats):
            integrator = Integrator(request.scheme, discrete, lanes, allowance)
            dt, steps = schedule.dt / 2**halvings, schedule.steps * 2**halvings
            runs.append(Run(integrator, dt, steps, halved=bool(halvings)))
        super().__init__(runs)
        self._keep_states, self._first_sample = keep_states, first_sample
        self._observables, self._bounds = request.observables, request.bounds
        self._watched = {name: self._observables[name] for name in self._bounds.by_name}
        self._meter = Meter(discrete, lanes)
        self.monitor = Monitor(
            runs[0].integrator, schedule.dt, self._meter, allowance, schedule.steps
        )
        self._order_of_means = request.scheme.order_of_means(discrete)
        # On one fixed path, since runs with any seeds are compared by these values.
        values = self._meter(self._observables, runs[0].start([0], seed=0))
        self.complex = {name for name, value in values.items() if np.iscomplexobj(value)}
        #: Every observable at time 0. A faulty one fails here, before any step.
        self.at_start = {name: as_parts(value)[..., 0] for name, value in values.items()}
        if (
            self._bounds
            and self._bounds.passed(values)[0]
            and not discrete.equation.initial_drivers
        ):
            warn_accuracy(
                f"The initial value is already beyond stop_when ({self._bounds}), so all samples "
                "stop at time 0. A number is an upper bound; for a lower one, give (lower, None)."
            )

    def fresh(self, seed: int, samples: list[int]) -> PausedBatch:
        shape, count = (len(self.runs), self.schedule.records), len(samples)
        records = {
            name: np.zeros((*shape, *value.shape, count)) for name, value in self.at_start.items()
        }
        memory = {"records": records, "monitor": self.monitor.empty_memory(count)}
        return replace(super().fresh(seed, samples), memory=memory)

    def resume(self, log: PausedBatch) -> RunningBatch:
        """The fields get room for all field times. Samples that have stopped fill theirs."""
        slots, parts = (
            len(self.schedule.field_steps) - log.first_slot,
            2 * len(self._discrete.components),
        )
        fields = np.zeros((self._discrete.basis.size, slots, parts, len(log.samples)))
        passed = log.nodal.get("fields", fields[:, :0])
        fields[:, : passed.shape[1]] = passed
        stopped = log.stops[0] != NEVER
        if stopped.any():
            fields[:, passed.shape[1] :][..., stopped] = log.nodal[state_name(0)][:, None][
                ..., stopped
            ]
        return super().resume(replace(log, nodal=log.nodal | {"fields": fields}))

    def suspend(self, batch: RunningBatch) -> PausedBatch:
        paused = super().suspend(batch)
        passed = bisect_left(self.schedule.field_steps[paused.first_slot :], paused.steps[0])
        return with_fields(paused, slice(passed))

    def observers(
        self, run: int, log: PausedBatch, state: BatchState, findings: list[Any]
    ) -> list[Observer]:
        found: list[Observer] = [Records(log, run, self.schedule, self._measured)]
        if run == 0:
            is_first = state.samples[0] == self._first_sample
            found.append(Snapshots(log, self.schedule, self.runs[0]))
            found.append(Monitored(log, self.monitor, state, is_first, findings))
        return found

    def stopping(self, state: BatchState) -> np.ndarray | None:
        if not self._bounds:
            return None
        passed = self._bounds.passed(self._meter(self._watched, state))
        return passed if passed.any() else None

    def readings(self, batch: RunningBatch) -> Readings:
        """What the monitor has seen of a batch so far."""
        self.settle(batch)
        return sum(batch.findings, Readings())

    def outcome(self, batch: RunningBatch) -> FinishedSamples:
        log, kept = batch.log, list[PausedBatch]()
        if self._keep_states:
            final = with_fields(self.suspend(batch), slice(0))
            kept.append(replace(final, first_slot=len(self.schedule.field_steps)))
        # A sample stops at a whole step, which is of order 1.
        has_stops = (log.stops[0] != NEVER).any()
        return replace(
            statistics_of(log, self.schedule, bool(self._bounds)),
            fields=field_sums_of(log, self._discrete.basis, len(self._discrete.equation.names)),
            readings=self.readings(batch) + totals_of(log.memory["monitor"]),
            solvers=frozenset(run.step.method for run in self.runs),
            final_states=tuple(kept),
            order_of_means=1.0 if has_stops else self._order_of_means,
            is_negative=self._discrete.space.sign < 0,
        )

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
