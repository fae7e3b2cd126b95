"""Takes batches of samples through several runs, one step at a time, so that they can pause."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..kernels.layout import BatchState
from ..monitor import Observer
from ..noise.drivers import Path
from ..support.types import Array, Indices
from .loop import Run
from .paused import NEVER, PausedBatch, state_name

S = TypeVar("S")


class RunningBatch(NamedTuple):
    """The whole progress of a batch. A step gives a new one, so a failure loses nothing."""

    #: It has room for all that the observers write. Its steps and states may be out of date.
    log: PausedBatch
    #: The last state of each run that has begun. It holds only the samples that have not stopped.
    states: tuple[BatchState, ...]
    path: Path
    observers: Sequence[Observer]
    #: What the observers have found beside their memory. It is not stored with the batch.
    findings: list[Any]
    seconds: float

    @property
    def steps(self) -> list[int]:
        """The present step of each run that has begun."""
        return [*(state.step for state in self.states), *self.log.steps[len(self.states) :]]


def going(log: PausedBatch, run: int) -> Indices | slice:
    """The places in a batch of the samples that have not stopped in a run."""
    is_going = log.stops[run] == NEVER
    return slice(None) if is_going.all() else np.flatnonzero(is_going)


class BatchLoop(ABC, Generic[S]):
    """Each sample takes all ``runs`` in turn, on one Brownian path. A batch ends in sums S."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs, self.lanes = runs, runs[0].integrator.lanes

    @abstractmethod
    def observers(
        self, run: int, log: PausedBatch, state: BatchState, findings: list[Any]
    ) -> list[Observer]:
        """Make the observers that follow a run from this state on."""

    @abstractmethod
    def outcome(self, batch: RunningBatch) -> S:
        """What a batch adds up to, when all its runs have ended."""

    def stopping(self, state: BatchState) -> np.ndarray | None:
        """Mark the samples that are to stop in this state, or give None if there are none."""
        return None

    def fresh(self, seed: int, samples: list[int]) -> PausedBatch:
        stops = np.full((len(self.runs), len(samples)), NEVER)
        return PausedBatch(seed, samples, [], stops, {}, {})

    def resume(self, log: PausedBatch) -> RunningBatch:
        """It begins with the first run, which may turn out to have ended."""
        return self._begin(log, (), [], log.seconds)

    def suspend(self, batch: RunningBatch) -> PausedBatch:
        self.settle(batch)
        states = {state_name(run): self._nodal(batch, run) for run in range(len(batch.states))}
        nodal = batch.log.nodal | states
        return replace(batch.log, steps=batch.steps, nodal=nodal, seconds=batch.seconds)

    def settle(self, batch: RunningBatch) -> None:
        for observer in batch.observers:
            observer.settle()

    def advance(self, batch: RunningBatch) -> RunningBatch | S:
        """Take a step, or go on to the next run, or give the outcome."""
        started = time.perf_counter()
        log, (*ended, old), path, observers, findings, seconds = batch
        run = self.runs[len(ended)]
        if old.step < run.steps:
            new, stopped = run.advance(old, path.draws(old.step), observers, self.stopping)
            seconds += time.perf_counter() - started
            batch = RunningBatch(log, (*ended, new), path, observers, findings, seconds)
            return batch if stopped is None else self._without(batch, stopped)
        run.integrator.make_room(old)
        for observer in observers:
            observer.before(old, None)
        self.settle(batch)
        if len(batch.states) < len(self.runs):
            return self._begin(log, batch.states, findings, seconds)
        return self.outcome(batch)

    def worth(self, batch: PausedBatch | RunningBatch) -> float:
        """How many finished samples its work so far amounts to."""
        log = batch if isinstance(batch, PausedBatch) else batch.log
        return len(log.samples) * sum(batch.steps) / max(sum(run.steps for run in self.runs), 1)

    def _begin(
        self, log: PausedBatch, ended: tuple[BatchState, ...], findings: list[Any], seconds: float
    ) -> RunningBatch:
        """Begin the next run, from where the log has it."""
        started, number = time.perf_counter(), len(ended)
        run, places = self.runs[number], going(log, number)
        samples = np.array(log.samples)[places].tolist()
        step = log.steps[number] if number < len(log.steps) else 0
        if not samples:
            state = _nobody(run)
        elif step:
            u = run.discrete.from_nodes(log.nodal[state_name(number)][..., places])
            state = run.state_at(samples, step, u)
        else:
            state = run.start(samples, log.seed)
        batch = self._observed(
            log, (*ended, state), findings, seconds + time.perf_counter() - started
        )
        stopped = self.stopping(state) if samples and not step else None
        return batch if stopped is None else self._without(batch, stopped)

    def _observed(
        self, log: PausedBatch, states: tuple[BatchState, ...], findings: list[Any], seconds: float
    ) -> RunningBatch:
        number, state = len(states) - 1, states[-1]
        observers = self.observers(number, log, state, findings) if state.samples else []
        path = self.runs[number].path(log.seed, state.samples)
        return RunningBatch(log, states, path, observers, findings, seconds)

    def _without(self, batch: RunningBatch, stopped: np.ndarray) -> RunningBatch:
        """Let some samples keep their present state, and free their lanes."""
        log, (*ended, state) = batch.log, batch.states
        number, stops = len(ended), log.stops.copy()
        for observer in batch.observers:
            observer.stop(state, stopped)
        self.settle(batch)
        nodal = log.nodal | {state_name(number): self._nodal(batch, number)}
        stops[number, np.flatnonzero(stops[number] == NEVER)[stopped]] = state.step
        lanes = np.flatnonzero(~stopped)
        if len(lanes):
            state.u[...] = state.u[..., np.pad(lanes, (0, self.lanes - len(lanes)), "edge")]
            state = BatchState(
                [state.samples[lane] for lane in lanes], state.step, state.t, state.u
            )
        else:
            state = _nobody(self.runs[number])
        log = replace(log, stops=stops, nodal=nodal)
        return self._observed(log, (*ended, state), batch.findings, batch.seconds)

    def _nodal(self, batch: RunningBatch, run: int) -> Array:
        """The state of all samples in a run. The log has those that have stopped."""
        state, places = batch.states[run], going(batch.log, run)
        if isinstance(places, slice):
            return self.runs[run].nodal(state)
        values = batch.log.nodal[state_name(run)].copy()
        if state.samples:
            values[..., places] = self.runs[run].nodal(state)
        return values


def _nobody(run: Run) -> BatchState:
    """The state of a run in which all samples have stopped."""
    return BatchState([], run.steps, run.steps * run.dt, np.zeros((0, 2, 0)))
