"""The monitor of a run: that of each component, the error of a step, and the energy."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from firedrake.petsc import PETSc

from ..kernels.layout import BatchState
from ..noise.drivers import Draws
from ..observables import Meter, SystemMeter
from ..schemes import Integrator
from ..solvers import Allowance
from ..support.types import Array
from .component import ComponentMonitor
from .energy import Energy, is_conserved
from .figures import STEP_LIMIT, Readings, readings_with
from .step_error import StepError, Trial
from .track import CHARGE, ROWS, ComponentTrack, totals_of

#: The steps between two readings, and between two measurements of the step's error.
_READ_EVERY, _TRY_EVERY = 32, 64
#: The last rows of a history, after those of the components: the energy at the start, and its size.
_START, _SIZE = -2, -1
_EVENT = PETSc.Log.Event("SLDGResolution")


class Monitor:
    """For a run of ``steps`` steps, or for a stepper, whose end is not known.

    Make it before the integrator holds a state. Each batch is then followed by a ``Track``.
    """

    def __init__(
        self, integrator: Integrator, meter: Meter, allowance: Allowance, steps: float = math.inf
    ) -> None:
        self.integrator, self._steps = integrator, steps
        meters = meter.parts if isinstance(meter, SystemMeter) else [meter]
        self.components = [ComponentMonitor(*both, steps) for both in zip(integrator.parts, meters)]
        self.history_rows = ROWS * len(self.components) + 2
        whites = [component.white for component in self.components]
        few_steps = replace(allowance, sample_steps=2 * (4 + min(steps, 1000) / _TRY_EVERY))
        self.step_error = StepError(integrator, whites, few_steps)
        integrator.problem.set_time(0.0)
        may_drift = is_conserved(integrator) and not integrator.keeps_energy
        self.energy = Energy(integrator, meter, self.components) if may_drift else None

    def is_due(self, step: int, every: int) -> bool:
        return step in (1, 4, 16, self._steps) or step % every == 0


class Track:
    """``history`` is what the monitor remembers, with a column for each sample of ``state``.

    It is 0 before their first step. If the batch ``is_first``, it begins with the run's first
    sample, on which the step's error is measured.
    """

    def __init__(self, monitor: Monitor, state: BatchState, history: Array, is_first: bool) -> None:
        self._monitor, self._integrator = monitor, monitor.integrator
        self._history, self._is_first = history.copy(), is_first
        blocks = np.split(self._history[:_START], len(monitor.components))
        self._components = [
            ComponentTrack(*each) for each in zip(monitor.components, self._parts(state), blocks)
        ]
        self._trial: Trial | None = None
        #: An error above this calls for a new search for a step that passes.
        self._unanswered = STEP_LIMIT
        if monitor.energy is not None:
            self._revision = monitor.energy.revision
            if not self._history[_SIZE].all():
                self._history[_START:] = monitor.energy(state)

    def edited(self, state: BatchState) -> "Track":
        """For a state that the user has changed. Its charge and its energy begin anew."""
        history = self._history.copy()
        history[CHARGE:_START:ROWS] = history[_START:] = 0.0
        track = Track(self._monitor, state, history, self._is_first)
        if not state.step:
            for component, own in zip(track._components, self._parts(state)):
                component.start_from(own)
        return track

    def _parts(self, state: BatchState) -> list[BatchState]:
        views = self._integrator.views(state.u)
        return [BatchState(state.samples, state.step, state.t, u) for u in views]

    def advance(self, state: BatchState, draws: Draws) -> BatchState:
        """The integrator's step. Call ``read`` if it is to count."""
        self._trial = None
        if self._is_first and self._monitor.is_due(state.step + 1, _TRY_EVERY):
            with _EVENT:
                self._trial = self._monitor.step_error.trial(state)
        return self._integrator.advance(state, draws)

    def read(self, old: BatchState, new: BatchState, insist: bool = False) -> Readings | None:
        """Of the step from ``old`` to ``new``, if that is one to look at closely."""
        is_due = self._monitor.is_due(new.step, _READ_EVERY)
        with _EVENT:
            steps = zip(self._components, self._parts(old), self._parts(new))
            seen = [each.read(before, after, insist or is_due) for each, before, after in steps]
            if self._trial is not None:
                seen.append(self._step_error(self._trial, old))
                self._integrator.problem.set_time(new.t)
            if is_due and self._monitor.energy is not None:
                seen.append(self._energy_error(self._monitor.energy, new))
        found = [readings for readings in seen if readings is not None]
        return reduce(Readings.__add__, found) if found else None

    def _step_error(self, trial: Trial, old: BatchState) -> Readings:
        measure, charges = self._monitor.step_error, self._history[CHARGE:_START:ROWS, 0]
        error = measure.figure(trial, old.t, charges)
        if error <= self._unanswered:
            return readings_with(step_error=error)
        self._unanswered = 2 * error  # the step that is found has room for that
        divisor = measure.passing_divisor(trial, old.step, charges)
        return readings_with(step_error=error, passing_divisor=divisor, first_excess=-old.step - 1)

    def _energy_error(self, energy: Energy, state: BatchState) -> Readings:
        now, size = energy(state)
        if energy.revision != self._revision:
            self._revision, self._history[_START:] = energy.revision, (now, size)
        error = np.abs(now - self._history[_START])
        # What the error itself adds to the size must not hide it.
        size = np.maximum(size - error, self._history[_SIZE])
        return readings_with(energy_error=float(np.max(error / size)))

    def settle(self) -> tuple[Array, Readings]:
        """The history so far, and what the glances since the last reading have seen."""
        seen = [component.settle() for component in self._components]
        return self._history.copy(), reduce(Readings.__add__, seen)

    @property
    def totals(self) -> Readings:
        return totals_of(self._history)
