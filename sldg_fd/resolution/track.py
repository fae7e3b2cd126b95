"""Follows one batch through its steps, and keeps what the monitor must remember of each sample."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike

from ..cells.effects import LocalFlow
from ..cells.flows import Decay
from ..kernels.layout import BatchState
from ..noise.drivers import Draws
from ..schemes.base import StatePair
from ..support.parallel import total
from ..support.types import Array
from .audit import Audit
from .drive import SCAN
from .energy import EnergyBalance
from .figures import (
    ENERGY_LIMIT,
    PERIODS,
    PHASE_LIMIT,
    POTENTIAL_LIMIT,
    SCATTER,
    Readings,
    lost_at,
    phase_of,
    readings_with,
)
from .history import AUDITED, CHARGE, ENERGY, EVERY, LOSS, LOST, POTENTIAL, spacing_at, totals_of
from .loss import FastLoss, mean_loss_rate
from .monitor import TINY, Monitor

#: Glances follow multiples of this, so that no period of the solution can hide between them.
_GOLDEN = (5**0.5 - 1) / 2
_ROUNDOFF = 1e-12
#: In steps. The next reading always comes sooner.
_LONG_WAIT = 8 * EVERY
_EVENT = PETSc.Log.Event("SLDGResolution")


class Track:
    """It glances at many steps, and works the glances out at the fewer steps that it reads.

    ``history`` has a column for each sample of ``state``, and is 0 before their first step.
    """

    _balance: EnergyBalance | None = None
    #: At this revision of the effects, it need not see the parts of a step, nor every step.
    _idle_at: int | None = None
    _doubts_the_potential = True

    def __init__(self, monitor: Monitor, state: BatchState, history: Array) -> None:
        self._set_up(monitor, state, history.copy())
        #: What goes with each of its readings.
        self._always = monitor.limits if state.step else monitor.limits + monitor.at_start
        self._loss = FastLoss(self._integrator)
        self._glances: list[tuple[float, Array, Array | None]] = []
        #: How many of those ``is_suspect`` has passed.
        self._cleared = 0

    def _set_up(self, monitor: Monitor, state: BatchState, history: Array) -> None:
        self._monitor, self._integrator = monitor, monitor.integrator
        self._history, self._count = history, len(state.samples)
        self._comm = self._integrator.problem.mesh.comm
        self._coefficients = self._integrator.discrete.coefficients
        self._note_the_charge(state)
        history[AUDITED] = np.less(state.samples, monitor.audit_ends)
        balance = monitor.energy if history[AUDITED].any() else None
        self._audit = balance and Audit(monitor, balance, history, state)

    def _note_the_charge(self, state: BatchState) -> None:
        charge = self._summed(self._integrator.kernels.charges(state.u))
        self._history[CHARGE] = np.maximum(self._history[CHARGE], charge)

    def start_from(self, state: BatchState) -> None:
        """The user has given another initial value."""
        jumps = self._monitor.jumps(state.u[..., 0])
        self._always = self._monitor.limits + readings_with(initial_jumps=jumps)

    def _summed(self, shares: ArrayLike) -> Array:
        return total(self._comm, shares)[..., : self._count]

    def advance(self, state: BatchState, draws: Draws) -> BatchState:
        """The integrator's step. Call ``read`` if it is to count."""
        if self._idle_at == self._coefficients.revision:
            return self._integrator.advance(state, draws)
        self._balance = self._audit.balance if self._audit and self._audit.is_awake else None
        if self._balance:
            self._balance.begin_step()
        watches_losses = self._begin_step()
        self._integrator.on_work = self._on_work if self._balance else None
        self._integrator.on_part = self._before if self._balance or watches_losses else None
        try:
            return self._integrator.advance(state, draws)
        finally:
            self._integrator.on_part = self._integrator.on_work = None

    def _begin_step(self) -> bool:
        """True if it must see the step's dampings."""
        return self._loss.begin_step()

    def _on_work(self, noise: Array | None, drive: Array | None, u: Array, new: Array) -> None:
        if self._balance:
            self._balance.frozen_turn(noise, drive, u, new)

    def _before(self, part: LocalFlow | None, u: Array) -> None:
        if self._balance:
            self._balance.before(part, u)
        if isinstance(part, Decay):
            self._loss.before(part, u)

    def read(self, old: BatchState, new: BatchState, insist: bool = False) -> Readings | None:
        """Of the step from ``old`` to ``new``, if that is one to look at closely."""
        monitor, step = self._monitor, new.step
        is_glance = step * _GOLDEN % 1 < monitor.glance_share
        is_read = insist or step in monitor.also_read
        if self._idle_at == self._coefficients.revision and step % EVERY and not is_read:
            if is_glance:
                with _EVENT:
                    self._glance(old, new, self._doubts_the_potential)
            if self._audit and self._audit.looks_at(step):
                with _EVENT:
                    self._end_step(old, new, False, False)
            return None
        with _EVENT:
            self._loss.end_step()
            self._doubts_the_potential = monitor.quadrature_error.may_matter
            drive, found = monitor.drive_at(old.step), None
            is_read = is_read or bool(drive) or step % spacing_at(step) == 0
            if is_read or is_glance:
                motion = self._glance(old, new, is_glance and self._doubts_the_potential)
                found = self._closely(new, motion, *drive or (0.0, 1.0)) if is_read else None
            self._end_step(old, new, is_read, step % SCAN == 0 or self._loss.is_needed)
        return found

    def _end_step(self, old: BatchState, new: BatchState, is_read: bool, is_busy: bool) -> None:
        if self._audit:
            self._audit.after_step(old, new, is_read)
            is_busy |= self._audit.is_awake
        self._idle_at = None if is_busy else self._coefficients.revision

    def _glance(self, old: BatchState, new: BatchState, at_the_potential: bool) -> StatePair:
        monitor, motion = self._monitor, self._integrator.motion(old, new)
        missed = monitor.quadrature_error(new.u, new.t) if at_the_potential else None
        self._glances.append((new.t, monitor.sums(motion), missed))
        return motion

    def is_suspect(self) -> bool:
        """For one sample: whether a reading now might find a figure beyond its limit."""
        return self._history[ENERGY, 0] > ENERGY_LIMIT / 10 or self._has_seen_much()

    def _has_seen_much(self) -> bool:
        glances, self._cleared = self._glances[self._cleared :], len(self._glances)
        # On so few numbers, Python is quicker than NumPy.
        shares = [[*sums.flat, 0.0 if missed is None else missed[0]] for _, sums, missed in glances]
        room = (POTENTIAL_LIMIT - self._history[POTENTIAL, 0]) / (_LONG_WAIT * self._integrator.dt)
        return self._loss.has_news or any(
            change > (PHASE_LIMIT / 2) ** 2 * both
            or top > self._monitor.top_limit * charge
            or abs(missed) > room * charge
            for change, both, charge, top, missed in total(self._comm, shares).tolist()
        )

    def _closely(
        self, new: BatchState, motion: StatePair, missed_drive: float, drive_divisor: float
    ) -> Readings:
        monitor, integrator, history = self._monitor, self._integrator, self._history
        noise_phase, noise_share, divisor = monitor.noise_figures()
        for flow in integrator.discrete.coefficients.latest.flows:
            phase, power = flow.noise_phase(integrator.kernels, integrator.dt, new.u)
            if (excess := phase / (integrator.phase_scale * PHASE_LIMIT)) > 1:
                divisor = max(divisor, (2 * excess) ** (1 / power))
            noise_phase = max(noise_phase, phase)
        last, top = self._work_out_glances()
        if (rate := mean_loss_rate(integrator, new.u, of_fields=False)) is not None:
            figure = np.abs(rate[: self._count]) * integrator.dt / (history[CHARGE] + TINY)
            history[LOSS] = np.maximum(history[LOSS], figure)
        beyond = last[0] - SCATTER * last[3] - lost_at(PHASE_LIMIT) * (last[0] + last[1])
        if beyond.max() > 0:
            divisor = max(divisor, monitor.divisor_for(motion, int(beyond.argmax())))
        figures = {"noise_phase": noise_phase, "missed_drive": missed_drive}
        figures |= {"top_degree_share": top, "noise_share": noise_share}
        figures["dt_divisor"] = max(divisor, drive_divisor)
        found = readings_with(**{n: v if v > _ROUNDOFF else 0.0 for n, v in figures.items()})
        found.motion[:, int((new.step - 1) * PERIODS / monitor.steps)] = last.sum(axis=1)
        return found + self._always

    def _work_out_glances(self) -> tuple[Array, float]:
        """The last one as in ``Readings.motion``, and the largest top share."""
        (times, sums, missed), history = zip(*self._glances), self._history
        self._glances, self._cleared, monitor = [], 0, self._monitor
        change, both, charge, top = self._summed(sums).swapaxes(0, 1)
        most = np.maximum(np.maximum.accumulate(charge), history[CHARGE])
        history[CHARGE], most = most[-1], most + TINY
        lost, top = change / (change + both + TINY) * charge / most, top / most
        last = np.zeros((4, self._count))
        last[:3] = lost[-1], 1 - lost[-1], top[-1]
        if monitor.white:  # each sample by itself must stand out from what its white noise can do
            white = np.array([[*monitor.white.at(t)] for t in times]).T[..., None] / most
            lost, top, signal = lost - white[1], top - white[2], np.maximum(1 - white[0], 0)
            last[:] = lost[-1], signal[-1] - lost[-1], top[-1], white[3, -1]
            doubt = SCATTER * white[3]
            lost, top = ((share - doubt) / (signal + doubt) for share in (lost, top))
        share, by_w = lost.max(axis=0), 6 * monitor.noise_turn()
        if share.max() > lost_at(by_w):  # and from what its W can do
            phase = phase_of(share, np.maximum(1 - share, 1e-12)) - by_w
            history[LOST] = np.maximum(history[LOST], lost_at(np.maximum(phase, 0)))
        if errors := [(row, error) for row, error in enumerate(missed) if error is not None]:
            rows, values = map(list, zip(*errors))
            rates = np.abs(self._summed(values)) / most[rows]
            history[POTENTIAL] += rates.sum(axis=0) * self._integrator.dt / monitor.glance_share
        history[LOSS] = self._loss.figure(history[LOSS], most[-1])
        return last, float(top.max())

    def settle(self, state: BatchState) -> tuple[Array, Readings]:
        """The history up to ``state``, and what the glances since the last reading have seen."""
        top = self._work_out_glances()[1] if self._glances else np.nan
        self._history[LOSS] = self._loss.figure(self._history[LOSS], self._history[CHARGE] + TINY)
        if self._audit:
            self._audit.settle(state)
        return self._history.copy(), readings_with(top_degree_share=max(top, 0.0))

    @property
    def totals(self) -> Readings:
        return totals_of(self._history)
