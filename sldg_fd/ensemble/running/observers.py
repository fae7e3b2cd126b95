"""What an ensemble keeps of each batch: its observables, its fields, and the monitor's memory."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from ...flows.base import Interval
from ...kernels.layout import BatchState
from ...monitor import Monitor, Observer, Readings, Track
from ...run.batches import going
from ...run.loop import Run
from ...run.paused import PausedBatch
from ...support.types import Array
from ..schedule import Schedule


class Records(Observer):
    """It writes the observables at the recorded times. ``number`` is 1 for the run at dt/2."""

    def __init__(
        self,
        log: PausedBatch,
        number: int,
        schedule: Schedule,
        measure: Callable[[BatchState], dict[str, Array]],
    ) -> None:
        self._schedule, self._measure, self._halvings = schedule, measure, number
        #: By observable, (recorded times, components if any, samples).
        self._records = {name: values[number] for name, values in log.memory["records"].items()}
        self._going, self._count = going(log, number), len(log.samples)

    def before(self, state: BatchState, interval: Interval | None) -> None:
        step, between = divmod(state.step, 2**self._halvings)
        index = None if between else self._schedule.record_index(step)
        if index is not None:
            for name, values in self._measure(state).items():
                self._records[name][index][..., self._going] = values

    def stop(self, state: BatchState, stopped: np.ndarray) -> None:
        places = np.arange(self._count)[self._going][stopped]
        first = self._schedule.first_record_from(math.ceil(state.step / 2**self._halvings))
        for name, values in self._measure(state).items():
            self._records[name][first:][..., places] = values[..., stopped]


class Snapshots(Observer):
    """It writes the nodal values at the field times."""

    def __init__(self, log: PausedBatch, schedule: Schedule, run: Run) -> None:
        self._run, self._fields = run, log.nodal["fields"]
        self._steps = schedule.field_steps[log.first_slot :]
        self._slots = {step: slot for slot, step in enumerate(self._steps)}
        self._going, self._count = going(log, 0), len(log.samples)

    def before(self, state: BatchState, interval: Interval | None) -> None:
        if state.step in self._slots:
            self._fields[:, self._slots[state.step]][..., self._going] = self._run.nodal(state)

    def stop(self, state: BatchState, stopped: np.ndarray) -> None:
        places = np.arange(self._count)[self._going][stopped]
        later = self._fields[:, bisect_left(self._steps, state.step) :]
        later[..., places] = self._run.nodal(state)[:, None][..., stopped]


class Monitored(Track):
    """It follows the samples that have not stopped, and adds its readings to ``findings``."""

    def __init__(
        self,
        log: PausedBatch,
        monitor: Monitor,
        state: BatchState,
        is_first: bool,
        findings: list[Readings],
    ) -> None:
        self._of_all, self._going, self._findings = log.memory["monitor"], going(log, 0), findings
        own = {name: values[..., self._going].copy() for name, values in self._of_all.items()}
        super().__init__(monitor, state, own, is_first)

    def settle(self) -> None:
        super().settle()
        self._findings.append(self.take() or Readings())
        for name, values in self.memory.items():
            self._of_all[name][..., self._going] = values
