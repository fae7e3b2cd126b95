"""The monitor of a run, and the observer with which it follows a batch."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ..flows.base import Interval
from ..kernels.layout import BatchState
from ..observables import Meter
from ..schemes import Integrator
from ..solvers import Allowance
from ..support.types import Array
from .component import ComponentMonitor
from .energy import Energy, EnergyWatch, is_conserved
from .figures import Readings
from .motion import MotionWatch
from .observer import Observer
from .step_error import StepError, StepErrorWatch, Trial

#: The steps between two readings, and between two measurements of the step's error.
_READ_EVERY, _TRY_EVERY = 32, 64

_EVENT = PETSc.Log.Event("SLDGResolution")


class Monitor:
    """It judges a run of so many ``steps``, or a stepper, whose end is not known.

    Make it before the integrator holds a state. Each batch is then followed by a ``Track``.
    """

    def __init__(
        self,
        integrator: Integrator,
        dt: float,
        meter: Meter,
        allowance: Allowance,
        steps: float = math.inf,
    ) -> None:
        self._steps, discrete = steps, integrator.discrete
        self.clock, self.is_noisy = discrete.equation.clock, bool(discrete.equation.drivers)
        count = len(discrete.components)
        self.components = [ComponentMonitor(integrator, index, dt, steps) for index in range(count)]
        whites = [component.white for component in self.components]
        few_steps = replace(allowance, sample_steps=2 * (4 + min(steps, 1000) / _TRY_EVERY))
        self.step_error = StepError(integrator, dt, whites, few_steps)
        self.clock.set(0.0)
        may_drift = is_conserved(discrete) and not integrator.step(dt).keeps_energy
        self.energy = Energy(discrete, meter, self.components) if may_drift else None

    def is_due(self, step: int, every: int) -> bool:
        return step in (1, 4, 16, self._steps) or step % every == 0

    def empty_memory(self, samples: int) -> dict[str, Array]:
        """What it remembers of some samples before their first step. Checkpoints hold this."""
        memory = {name: np.zeros((len(self.components), samples)) for name in MotionWatch.MEMORY}
        return memory | {name: np.zeros(samples) for name in EnergyWatch.MEMORY}


class Track(Observer):
    """The monitor's observer of one batch. It keeps ``memory`` up to date, in place.

    If the batch ``is_first``, it begins with the run's first sample, on which the step's error is
    measured.
    """

    def __init__(
        self, monitor: Monitor, state: BatchState, memory: dict[str, Array], is_first: bool
    ) -> None:
        self._monitor, self.memory, self._is_first = monitor, memory, is_first
        self._motions = [MotionWatch(each, state, memory) for each in monitor.components]
        self._step_error = StepErrorWatch(monitor.step_error, memory["charge"][:, 0])
        self._energy = EnergyWatch(monitor.energy, state, memory) if monitor.energy else None
        #: The present step, if its error is measured.
        self._tried: Interval | None = None
        self._trial: Trial | None = None
        self._seen: Readings | None = None

    def edited(self, state: BatchState) -> Track:
        """A track for a state that the user has changed. Its charge and its energy begin anew."""
        anew = {name: np.zeros_like(self.memory[name]) for name in ("charge", *EnergyWatch.MEMORY)}
        track = Track(self._monitor, state, self.memory | anew, self._is_first)
        if not state.step:
            track.start_from(state)
        return track

    def start_from(self, state: BatchState) -> None:
        for watch in self._motions:
            watch.start_from(state)

    def before(self, state: BatchState, interval: Interval | None) -> None:
        is_due = self._is_first and self._monitor.is_due(state.step + 1, _TRY_EVERY)
        self._trial, self._tried = None, interval if is_due else None
        if self._tried and self._monitor.is_noisy:
            with _EVENT:
                self._trial = self._monitor.step_error.trial(state, self._tried)

    def after(self, old: BatchState, new: BatchState, is_last: bool) -> None:
        is_due = self._monitor.is_due(new.step, _READ_EVERY)
        with _EVENT:
            for watch in self._motions:
                self._note(watch.read(old, new, is_last or is_due))
            if self._tried and not self._monitor.is_noisy:  # the step itself is half of the trial
                self._trial = self._monitor.step_error.trial(old, self._tried, end=new)
            if self._trial is not None:
                self._note(self._step_error.read(self._trial))
            if self._tried:
                self._monitor.clock.set(new.t)
            if is_due and self._energy is not None:
                self._note(self._energy.read(new))

    def _note(self, readings: Readings | None) -> None:
        if readings is not None:
            self._seen = readings if self._seen is None else self._seen + readings

    def take(self) -> Readings | None:
        """The readings since the last call, if there are any."""
        seen, self._seen = self._seen, None
        return seen

    def settle(self) -> None:
        for watch in self._motions:
            self._note(watch.settle())
