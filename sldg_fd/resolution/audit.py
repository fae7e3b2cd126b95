"""Turns a batch's balance of energy into each sample's ``energy_error``.

Measuring all work costs up to a tenth of a step. So a sample whose nonlinearity is weak beside the
step is audited for a few steps after each reading, and for the rest only if those show an error.
Nothing can grow quickly there, so what is missed is small.
"""

import numpy as np

from ..kernels.layout import BatchState
from ..support.parallel import total
from ..support.types import Array
from .energy import Energies, EnergyBalance, has_work
from .figures import SCATTER
from .history import AUDITED, CAPPED, CHARGE, DEFECT, ENERGY, EVERY, MARK, RESTS, SIZE, START, WORK
from .loss import mean_loss_rate
from .monitor import TINY, Monitor
from .white import DRIFT

#: The splitting books a little of the work as error, so the work counts towards the energy's size.
_WORK_WEIGHT = 2.5
#: An audit rests after so many steps, below this phase f dt and this relative error in them.
_FIRST_STEPS, _WEAK_PHASE, _CALM = 4, 0.02, 1e-4


class Audit:
    """It keeps its rows of ``history`` up to date, in place."""

    def __init__(
        self, monitor: Monitor, balance: EnergyBalance, history: Array, state: BatchState
    ) -> None:
        self._monitor, self.balance, self._history = monitor, balance, history
        self._integrator, self._may_rest = monitor.integrator, has_work(monitor.integrator)
        history[RESTS, history[AUDITED] == 0] = 1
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
        #: Whether any sample needs the parts of the next step.
        self.is_awake = not history[RESTS].all()

    def after_step(self, old: BatchState, new: BatchState) -> None:
        if self.is_awake:
            self.balance.end_step(old.u, new.u)
        if self.balance.data_changed:
            self._restart(new)

    def is_due(self, step: int) -> bool:
        return self._may_rest and step % EVERY == _FIRST_STEPS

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

    def read(self, state: BatchState, charge: Array) -> None:
        now, history, dt = self.settle(state), self._history, self._integrator.dt
        error = np.abs(history[DEFECT])
        work = np.abs(now.whole - history[START] - history[DEFECT])
        history[WORK] = np.maximum(history[WORK], work)
        size = np.maximum(self._size(now, charge, state.t) - error, history[SIZE]) + TINY
        history[ENERGY] = np.fmax(history[ENERGY], error / (size + _WORK_WEIGHT * history[WORK]))
        if capped := self._integrator.beyond_the_cap(state.u):
            white, (beyond, of_modes) = self._monitor.white.at(state.t), capped
            beyond = (
                beyond[: len(charge)] - (of_modes + DRIFT) * white.charge - SCATTER * white.scatter
            )
            signal = np.maximum(history[CHARGE] - white.charge, SCATTER * white.scatter) + TINY
            history[CAPPED] = np.maximum(history[CAPPED], history[AUDITED] * beyond / signal)
        if self.is_due(state.step):
            is_weak = 2 * np.abs(now.nonlinear) * dt < _WEAK_PHASE * charge
            is_weak &= not self._integrator.has_sharp_kicks
            history[RESTS] = is_weak & (np.abs(history[DEFECT] - history[MARK]) < _CALM * size)
        elif state.step % EVERY == 0:
            if (loss := mean_loss_rate(self._integrator, state.u)) is not None:
                rate = loss[: len(charge)] / (charge + TINY)  # it takes old errors away too
                history[DEFECT] *= np.exp(-2 * np.abs(rate) * EVERY * dt)
                self._offset = history[DEFECT] - now.unexplained
            history[MARK], history[RESTS] = history[DEFECT], 0
        history[RESTS, history[AUDITED] == 0] = 1
        self.is_awake = not history[RESTS].all()
