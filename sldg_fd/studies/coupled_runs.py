"""The loop of a study: several runs of each sample on one path, and their statistics."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..kernels.layout import BatchState
from ..monitor import Observer
from ..run.batches import BatchLoop, RunningBatch
from ..run.loop import Run
from ..run.paused import PausedBatch
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import SampleSet
from ..support.types import Array

#: It gets the number of a run, and the two ends of each of its steps.
StepWatch: TypeAlias = Callable[[int, BatchState, BatchState], Array | None]


@dataclass(frozen=True)
class Averages:
    samples: SampleSet = field(default_factory=SampleSet)
    moments: dict[str, Moments] = field(default_factory=dict)

    def __add__(self, other: Averages) -> Averages:
        return Averages(self.samples + other.samples, merge_named(self.moments, other.moments))


class CoupledRuns(BatchLoop[Averages]):
    """``statistics`` takes a batch whose runs have ended, and gives arrays with the samples last.

    That batch's ``findings`` has what ``watch`` has given, each after the number of its run.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        statistics: Callable[[RunningBatch], dict[str, Array]],
        watch: StepWatch | None = None,
    ) -> None:
        super().__init__(runs)
        self._statistics, self._watch = statistics, watch

    def observers(
        self, run: int, log: PausedBatch, state: BatchState, findings: list[Any]
    ) -> list[Observer]:
        return [] if self._watch is None else [_Watching(self._watch, run, findings)]

    def outcome(self, batch: RunningBatch) -> Averages:
        started, samples = time.perf_counter(), batch.log.samples
        values = self._statistics(batch)
        seconds = batch.seconds + time.perf_counter() - started
        values["seconds"] = np.full(len(samples), seconds / self.lanes)
        moments = {name: Moments.of(each, with_extremes=True) for name, each in values.items()}
        return Averages(SampleSet.of(batch.log.seed, samples), moments)


class _Watching(Observer):
    def __init__(self, watch: StepWatch, run: int, findings: list[Any]) -> None:
        self._watch, self._run, self._findings = watch, run, findings

    def after(self, old: BatchState, new: BatchState, is_last: bool) -> None:
        found = self._watch(self._run, old, new)
        if found is not None:
            self._findings.append((self._run, found))
