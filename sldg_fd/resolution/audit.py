"""Turns a batch's balance of energy into each sample's ``energy_error``.

Measuring all work costs up to a sixth of a step. So it is measured for a few steps at a time,
and for the rest only if those steps show that much could be missed there.
"""

import math

import numpy as np

from ..kernels.layout import BatchState
from ..support.parallel import total
from ..support.types import Array
from .energy import Energies, EnergyBalance, has_work
from .figures import ENERGY_LIMIT, SCATTER
from .history import (
    AUDITED,
    CAPPED,
    CHARGE,
    DEFECT,
    ENERGY,
    EVERY,
    MARK,
    RESTS,
    SIZE,
    START,
    UNSEEN,
    WORK,
    spacing_at,
)
from .loss import mean_loss_rate
from .monitor import TINY, Monitor
from .white import DRIFT

#: The splitting books a little of the work as error, so the work counts towards the energy's size.
_WORK_WEIGHT = 2.5
#: An audit may rest after so many steps, as long as all its rests would miss less than this error.
_TRIALS, _MOST_UNSEEN = (2, 8), ENERGY_LIMIT / 10
#: In radians of the nonlinear phase. A whole collision could hide in a longer one.
_LONGEST_REST = 3.0
#: With such an error in one sample, the mean of all that are audited is beyond the limit.
_BEYOND_DOUBT = 100 * ENERGY_LIMIT


class Audit:
    """It keeps its rows of ``history`` up to date, in place."""

    def __init__(
        self, monitor: Monitor, balance: EnergyBalance, history: Array, state: BatchState
    ) -> None:
        self._monitor, self.balance, self._history = monitor, balance, history
        self._integrator, self._may_rest = monitor.integrator, has_work(monitor.integrator)
        self._restart(state)

    def _energies(self, state: BatchState) -> Energies:
        found = total(self._integrator.problem.mesh.comm, self.balance(state.u))
        return Energies(*found[:, : len(state.samples)])

    def _restart(self, state: BatchState) -> None:
        self.balance.restart()
        now, history = self._energies(state), self._history
        self._offset, is_new = history[DEFECT] - now.unexplained, history[SIZE] == 0
        history[START, is_new] = now.whole[is_new]
        history[SIZE, is_new] = self._size(now, history[CHARGE], state.t)[is_new]
        self._note_rests()

    def _note_rests(self) -> None:
        is_audited = self._history[AUDITED] > 0
        self._history[RESTS, ~is_audited] = 1
        self._first_waking = self._history[RESTS, is_audited].min()
        #: Whether any sample needs the parts of the next step.
        self.is_awake = not self._first_waking and (self._may_rest or self.balance.law_moves)

    def after_step(self, old: BatchState, new: BatchState, is_read: bool) -> None:
        """If the step ``is_read``, call this when its ``motion`` has been used."""
        if self.is_awake:
            self.balance.end_step(old.u, new.u)
        if self.balance.data_changed:
            self._restart(new)
        is_trial = self._may_rest and self.is_awake and new.step % EVERY in _TRIALS
        is_round = new.step % EVERY == 0
        if is_read or is_trial or (is_round and not self._may_rest):
            self._read(new, is_read, is_trial)
        if is_round and self._may_rest and self._first_waking <= new.step:
            self._wake(new, is_read)
        if is_read:
            self._read_the_cap(new)

    def _size(self, now: Energies, charge: Array, t: float) -> Array:
        """What errors count beside: without a potential's offset, and most of a vacuum."""
        operator, white = self._integrator.discrete.kinetic, self._monitor.white
        rest = now.whole - now.kinetic
        rest = np.minimum(np.abs(rest), np.abs(rest - self.balance.bottom * charge))
        vacuum = white.at(t).charge * operator.mean_stiffness if white else 0.0
        kinetic = np.maximum(now.kinetic - 0.8 * vacuum, 0.1 * now.kinetic)
        return np.asarray(kinetic + rest + operator.least_energy * charge)

    def settle(self, state: BatchState) -> Energies:
        now, history = self._energies(state), self._history
        history[DEFECT] = np.where(history[RESTS], history[DEFECT], now.unexplained + self._offset)
        self._offset = history[DEFECT] - now.unexplained
        return now

    def _read(self, state: BatchState, of_all: bool, is_trial: bool) -> None:
        """A trial leaves resting samples alone, so that their figures do not depend on others."""
        comm, kernels = self._integrator.problem.mesh.comm, self._integrator.kernels
        charge = total(comm, kernels.charges(state.u))[: len(state.samples)]
        now, history, dt = self.settle(state), self._history, self._integrator.dt
        counts = of_all | (history[RESTS] == 0)
        if of_all:  # a system's own rows get no glances
            history[CHARGE] = np.maximum(history[CHARGE], charge)
        error = np.abs(history[DEFECT])
        work = np.abs(now.whole - history[START] - history[DEFECT])
        history[WORK] = np.maximum(history[WORK], counts * work)
        size = np.maximum(self._size(now, charge, state.t) - error, history[SIZE]) + TINY
        size += _WORK_WEIGHT * history[WORK]
        history[ENERGY] = np.fmax(history[ENERGY], counts * error / size)
        if is_trial:
            most = _MOST_UNSEEN * size * (not self._integrator.has_sharp_kicks)
            phase = 2 * np.abs(now.nonlinear) * dt / (charge + TINY)
            self._choose_rests(state.step, most, phase)
        elif state.step % (spacing := spacing_at(state.step)) == 0:
            if (loss := mean_loss_rate(self._integrator, state.u)) is not None:
                rate = loss[: len(charge)] / (charge + TINY)  # it takes old errors away too
                history[[DEFECT, UNSEEN]] *= np.exp(-2 * np.abs(rate) * spacing * dt)
                self._offset = history[DEFECT] - now.unexplained

    def _wake(self, state: BatchState, is_settled: bool) -> None:
        if not is_settled:
            self.settle(state)
        history = self._history
        is_due = history[RESTS] <= state.step
        history[MARK, is_due], history[RESTS, is_due] = history[DEFECT, is_due], 0
        self._note_rests()

    def _read_the_cap(self, state: BatchState) -> None:
        if capped := self._integrator.beyond_the_cap(state.u):
            history, white = self._history, self._monitor.white.at(state.t)
            beyond, of_modes = capped[0][: len(state.samples)], capped[1]
            beyond = beyond - (of_modes + DRIFT) * white.charge - SCATTER * white.scatter
            signal = np.maximum(history[CHARGE] - white.charge, SCATTER * white.scatter) + TINY
            history[CAPPED] = np.maximum(history[CAPPED], history[AUDITED] * beyond / signal)

    def _choose_rests(self, step: int, most: Array, phase: Array) -> None:
        """Until the next trial, or the next reading if the nonlinearity can do little by then.

        A resonance, which only a split step has, grows by at most about the nonlinear ``phase``
        in each step.
        """
        history, growth = self._history, phase * self._integrator.is_split
        rate = (history[DEFECT] - history[MARK]) / (step % EVERY)
        is_free = (np.abs(history[UNSEEN]) < most) & (history[RESTS] == 0)
        for spacing, most_phase in [(spacing_at(step), _LONGEST_REST), (EVERY, math.inf)]:
            left = -step % spacing
            begins = is_free & (np.abs(left * rate) < most * np.exp(-left * growth))
            begins &= left * phase < most_phase
            history[UNSEEN, begins] += left * rate[begins]
            history[RESTS, begins], is_free = step + left, is_free & ~begins
        has_failed = (history[ENERGY] > _BEYOND_DOUBT) & (history[RESTS] == 0)
        history[RESTS, has_failed] = step + left
        self._note_rests()
