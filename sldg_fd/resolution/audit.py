"""Turns a batch's balance of energy into each sample's ``energy_error``.

Measuring all work is dear, so it is done in stretches, with rests between them. The error of a good
run swings, and its pieces from several stretches would add up to a drift that is not there. So each
stretch counts by itself, and lasts until its error is harmless at that pace.
"""

import math

import numpy as np
from scipy.special import exprel

from ..kernels.layout import BatchState
from ..support.parallel import total
from ..support.types import Array, Mask
from .energy import Energies, EnergyBalance, has_work
from .figures import ENERGY_LIMIT, SCATTER, WORST_ENERGY_ERROR
from .history import (
    AUDITED,
    CAPPED,
    CHARGE,
    CLEARED,
    DEFECT,
    ENERGY,
    EVERY,
    LOOKED,
    LOOKS,
    MARK,
    RECENT,
    RESTS,
    SIZE,
    START,
    WORK,
    spacing_at,
)
from .loss import mean_loss_rate
from .monitor import TINY, Monitor
from .white import DRIFT

#: The splitting books a little of the work as error, so the work counts towards the energy's size.
_WORK_WEIGHT = 2.5
#: A stretch may end so many steps into a round, if at its pace the error would stay below this.
_TRIALS, _MOST_UNSEEN = (1, 3, 8), 0.4 * ENERGY_LIMIT
#: A whole collision could hide in a rest. So it looks at the nonlinear energy, and the more often
#: the larger the nonlinear phase of a step is. Below the least, no event gets far within a rest.
_PHASES, _LOOK_EVERY = (0.004, 0.02, 0.06), np.array([0, 8, 4, 2])
#: It wakes if that energy has changed by this share, times the root of the steps as under a
#: forcing. What is slower shows in the regular stretches.
_STIR = 0.075
#: An event does no harm if it stays below this phase, and did none if it left this error.
_HARMLESS, _NO_ERROR = 0.03, ENERGY_LIMIT / 50
#: Nor does one below this share of the phase that events have reached with at most this error.
_FAMILIAR, _CLEAN = 0.9, 0.006 * ENERGY_LIMIT
#: A rest ends at a multiple of one of these.
_RESTS = EVERY * np.array([[1], [2], [4]])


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

    def _charge(self, state: BatchState) -> Array:
        found = total(self._integrator.problem.mesh.comm, self._integrator.kernels.charges(state.u))
        return found[: len(state.samples)] + TINY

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
        self._look_every = min(filter(None, self._history[LOOKS].tolist()), default=0)
        #: Whether any sample needs the parts of the next step.
        self.is_awake = not self._first_waking and (self._may_rest or self.balance.law_moves)

    def looks_at(self, step: int) -> bool:
        """Whether it needs ``after_step`` there although it rests, and no round ends."""
        return self._look_every > 0 and step % self._look_every == 0

    def after_step(self, old: BatchState, new: BatchState, is_read: bool) -> None:
        """If the step ``is_read``, call this when its ``motion`` has been used."""
        if self.is_awake:
            self.balance.end_step(old.u, new.u)
        if self.balance.data_changed:
            self._history[CLEARED] = 0
            self._restart(new)
        is_trial = self._may_rest and new.step % EVERY in _TRIALS
        is_round = new.step % EVERY == 0
        if is_settled := not self._first_waking and (is_read or is_round):
            self._read(new, self._history[RESTS] == 0, is_trial)
        elif is_trial and not self._first_waking and (may_end := self._may_end(new.step)).any():
            self._read(new, may_end, is_trial)
        if is_round and self._may_rest and self._first_waking <= new.step:
            if not is_settled:
                self.settle(new)
            self._wake(new, self._history[RESTS] <= new.step)
        if self.looks_at(new.step):
            self._look(new)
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
        history[DEFECT] = np.where(history[RESTS], 0, now.unexplained + self._offset)
        self._offset = history[DEFECT] - now.unexplained
        return now

    def _may_end(self, step: int) -> Mask:
        """For each sample: whether it is in a stretch that is long enough for its errors so far."""
        bound = 0.0 if self._integrator.has_sharp_kicks else _MOST_UNSEEN * _share_seen(step)
        return np.asarray((self._history[RECENT] < bound) & (self._history[RESTS] == 0))

    def _read(self, state: BatchState, is_due: Mask, is_trial: bool) -> None:
        """It leaves the other samples alone, so that no figure depends on the batch."""
        charge = self._charge(state)
        now, history, dt = self.settle(state), self._history, self._integrator.dt
        error, work = np.abs(history[DEFECT]), np.abs(now.whole - history[START] - history[DEFECT])
        np.maximum(history[WORK], work, out=history[WORK], where=is_due)
        size = np.maximum(self._size(now, charge, state.t) - error, history[SIZE]) + TINY
        size += _WORK_WEIGHT * history[WORK]
        np.fmax(history[RECENT], error / size, out=history[RECENT], where=is_due)
        history[ENERGY] = np.maximum(history[ENERGY], history[RECENT])
        history[CLEARED, is_due & (history[RECENT] > _CLEAN)] = 0
        if self._may_rest and (is_lost := history[ENERGY] > WORST_ENERGY_ERROR).any():
            # That settles the run's figure, whatever the other samples do.
            history[ENERGY, is_lost] = history[RESTS] = math.inf
            history[LOOKS] = 0
            self._note_rests()
        elif is_trial:
            self._choose_rests(state.step, size, np.abs(now.nonlinear), charge / (2 * dt))
        elif state.step % EVERY == 0:
            if (loss := mean_loss_rate(self._integrator, state.u)) is not None:
                rate = np.abs(loss[: len(charge)]) / charge  # it takes old errors away too
                history[DEFECT] *= np.exp(-2 * rate * EVERY * dt)
                self._offset = history[DEFECT] - now.unexplained

    def _look(self, state: BatchState) -> None:
        found = total(self._integrator.problem.mesh.comm, self.balance.nonlinear_now(state.u))
        history, calm, stirred = self._history, list[int](), dict[int, float]()
        # On so few numbers, Python is quicker than NumPy.
        lanes = zip(history[LOOKS].tolist(), history[LOOKED].tolist(), np.abs(found).tolist())
        for lane, (every, last, now) in enumerate(lanes):
            if every and state.step % every == 0:
                history[LOOKED, lane] = now
                if abs(now - last) > _STIR * every**0.5 * min(now, last):
                    stirred[lane] = max(now, last)
                else:
                    calm.append(lane)
        if stirred:
            self._meet(state, stirred)
        if self.is_awake:
            self._rest_again(state, self._mask(calm))

    def _meet(self, state: BatchState, stirred: dict[int, float]) -> None:
        """Wake for an event of a new size. ``stirred`` gives the nonlinear energies of lanes."""
        history, per_radian = self._history, self._charge(state) / (2 * self._integrator.dt)
        unfamiliar = list[int]()
        for lane, energy in stirred.items():
            phase, cleared = energy / per_radian[lane], history[CLEARED, lane]
            if not history[RESTS, lane]:
                history[CLEARED, lane] = max(cleared, phase)
            elif phase > max(_HARMLESS, _FAMILIAR * cleared):
                unfamiliar.append(lane)
        if unfamiliar:
            self.settle(state)
            self._wake(state, self._mask(unfamiliar))

    def _mask(self, lanes: list[int]) -> Mask:
        mask = np.zeros(self._history.shape[1], dtype=bool)
        mask[lanes] = True
        return mask

    def _rest_again(self, state: BatchState, is_calm: Mask) -> None:
        """Up to the next round, where a look woke it in vain, as happens under a forcing."""
        history = self._history
        is_due = is_calm & (history[MARK] == math.inf) & (history[RESTS] == 0)
        if (is_due := is_due & (history[RECENT] < _NO_ERROR)).any():
            self._read(state, is_due, False)
            is_due &= (history[RECENT] < _NO_ERROR) & (history[RESTS] == 0)
            history[RESTS, is_due] = state.step + -state.step % EVERY
            self._note_rests()

    def _wake(self, state: BatchState, is_due: Mask) -> None:
        """For a ``state`` that is settled."""
        history = self._history
        # Not to 0, since in a short stretch a swing may happen to cancel a drift.
        history[RECENT, is_due & (history[RESTS] > 0)] /= 2
        history[RESTS, is_due] = 0
        # A stretch that begins inside a round lasts into the next.
        history[MARK, is_due] = math.inf if state.step % EVERY else history[DEFECT, is_due]
        self._note_rests()

    def _read_the_cap(self, state: BatchState) -> None:
        if capped := self._integrator.beyond_the_cap(state.u):
            history, white = self._history, self._monitor.white.at(state.t)
            beyond, of_modes = capped[0][: len(state.samples)], capped[1]
            beyond = beyond - (of_modes + DRIFT) * white.charge - SCATTER * white.scatter
            signal = np.maximum(history[CHARGE] - white.charge, SCATTER * white.scatter) + TINY
            history[CAPPED] = np.maximum(history[CAPPED], history[AUDITED] * beyond / signal)

    def _choose_rests(self, step: int, size: Array, nonlinear: Array, per_radian: Array) -> None:
        """Until the next round, or at most up to the next reading.

        A resonance, which only a split step has, grows in each step by at most about the nonlinear
        phase. That is the ``nonlinear`` energy over ``per_radian``.
        """
        history, lengths = self._history, -step % np.minimum(_RESTS, spacing_at(step))
        rate = np.abs(history[DEFECT] - history[MARK]) / (step % EVERY)
        phase = nonlinear / per_radian
        growth = exprel(lengths * phase * self._integrator.is_split)
        is_safe = lengths * rate < _MOST_UNSEEN / 2 * size / growth
        is_safe &= self._may_end(step)
        length = (is_safe * lengths).max(axis=0)
        np.copyto(history[RESTS], step + length, where=length > 0)
        np.copyto(history[LOOKS], _LOOK_EVERY[np.searchsorted(_PHASES, phase)], where=length > 0)
        np.copyto(history[LOOKED], nonlinear, where=length > 0)
        self._note_rests()


def _share_seen(step: int) -> float:
    """The least share that has passed of the present 32, 64, 128, … steps, up to the whole run's.

    So a stretch that begins a long period lasts long, and finds an error that grows slowly. The
    longest period also answers for as many steps before it.
    """
    periods = [EVERY << n for n in range((step // EVERY).bit_length() or 1)]
    return min(step % periods[-1] / (2 * periods[-1]), *(step % each / each for each in periods))
