"""The monitor's watch on the motion of one component."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.layout import BatchState
from ..schemes.integrator import StatePair
from ..support.parallel import total
from ..support.types import Array
from .component import TINY, ComponentMonitor
from .figures import (
    FILLING,
    PERIODS,
    PHASE_LIMIT,
    SCATTER,
    TOTALS,
    Readings,
    lost_at,
    phase_of,
    readings_with,
)

#: Spot checks follow multiples of this, so that no period of the solution can hide between them.
_GOLDEN = (5**0.5 - 1) / 2


def totals_of(memory: Mapping[str, Array]) -> Readings:
    """The readings of samples that have finished, each by its worst component."""
    worst = [memory[name].max(axis=0) for name in TOTALS]
    return Readings(totals=np.array([len(worst[0]), *np.sum(worst, axis=1)]))


class MotionWatch:
    """Follows how fast one component turns, and how much of it the mesh misses.

    It makes cheap spot checks at many steps, and works those out at the fewer steps that it
    reads. It remembers each sample's largest charge so far, and the figures of ``TOTALS``.
    """

    MEMORY = "charge", *TOTALS

    def __init__(
        self, monitor: ComponentMonitor, state: BatchState, memory: Mapping[str, Array]
    ) -> None:
        self._monitor, self._integrator = monitor, monitor.integrator
        self._count = len(state.samples)
        self._charge, self._lost, self._misjudged = (
            memory[name][monitor.index] for name in self.MEMORY
        )
        charge = self._summed(monitor.cells.charges(self._own(state)))
        np.maximum(self._charge, charge, out=self._charge)
        #: What goes with each of its readings.
        self._always = monitor.limits if state.step else monitor.limits + monitor.at_start
        self._spot_checks: list[tuple[float, Array, Array | None]] = []

    def start_from(self, state: BatchState) -> None:
        """The user has given another initial value."""
        jumps = self._monitor.jumps(self._own(state)[..., 0])
        self._always = self._monitor.limits + readings_with(initial_jumps=jumps)

    def _own(self, state: BatchState) -> Array:
        return np.asarray(self._integrator.discrete.by_component(state.u)[self._monitor.index])

    def _summed(self, shares: ArrayLike) -> Array:
        return total(self._integrator.equation.mesh.comm, shares)[..., : self._count]

    def read(self, old: BatchState, new: BatchState, is_due: bool) -> Readings | None:
        """Read the step from ``old`` to ``new``, if a reading is due or a drive asks for one."""
        monitor = self._monitor
        if math.log2(new.step).is_integer() or new.step == monitor.steps:
            self._look_at_the_fields(new)
        drive, is_checked = (
            monitor.drive_at(old.step),
            new.step * _GOLDEN % 1 < monitor.checked_share,
        )
        if not (is_due or drive or is_checked):
            return None
        motion, missed = self._integrator.motion(monitor.index), None
        if is_checked and monitor.quadrature_error.may_matter:
            missed = monitor.quadrature_error(self._own(new), new.t)
        self._spot_checks.append((new.t, monitor.sums(motion), missed))
        return self._closely(new, motion, *drive or (0.0, 1.0)) if is_due or drive else None

    def _look_at_the_fields(self, new: BatchState) -> None:
        """Check the quadrature. That is dear for fields that move, so it is done ever less."""
        self._always += self._monitor.missed_field(new.t)
        error = self._monitor.quadrature_error.of_the_rest(self._own(new), new.t)
        if error is not None:
            steps = new.step - int(2 ** (math.ceil(math.log2(new.step)) - 1))
            rates = np.abs(self._summed(error)) / (self._charge + TINY)
            self._misjudged += rates * steps * self._monitor.dt

    def _closely(
        self, new: BatchState, motion: StatePair, missed_drive: float, drive_divisor: float
    ) -> Readings:
        monitor = self._monitor
        noise_phase, noise_share, divisor = monitor.noise_figures()
        for flow in monitor.component.coefficients.latest.flows:
            phase, power = flow.noise_phase(monitor.cells, monitor.dt, self._own(new))
            excess = phase / (monitor.scale * PHASE_LIMIT)
            if excess > 1:
                divisor = max(divisor, (2 * excess) ** (1 / power))
            noise_phase = max(noise_phase, phase)
        last, top = self._work_out_checks()
        beyond = last[0] - SCATTER * last[3] - lost_at(PHASE_LIMIT) * (last[0] + last[1])
        if beyond.max() > 0:
            divisor = max(divisor, monitor.divisor_for(motion, int(beyond.argmax())))
        figures = {"noise_phase": noise_phase, "missed_drive": missed_drive}
        figures |= {"top_degree_share": max(top, 0.0), "noise_share": noise_share}
        figures["dt_divisor"] = max(divisor, drive_divisor)
        found = readings_with(**figures)
        found.motion[:, int((new.step - 1) * PERIODS / monitor.steps)] = last.sum(axis=1)
        return found + self._always

    def _work_out_checks(self) -> tuple[Array, float]:
        """The last one as in ``Readings.motion``, and the largest top share."""
        times, sums, missed = zip(*self._spot_checks)
        self._spot_checks, monitor = [], self._monitor
        change, both, charge, top = self._summed(sums).swapaxes(0, 1)
        so_far = np.maximum.accumulate(np.vstack([self._charge, charge]))
        self._charge[:], most = so_far[-1], so_far[1:] + TINY
        # What a source has only just brought would read as motion.
        moving = np.minimum(charge, FILLING * so_far[:-1])
        lost, top = change / (change + both + TINY) * moving / most, top / most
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
            self._lost[:] = np.maximum(self._lost, lost_at(np.maximum(phase, 0)))
        errors = [(row, error) for row, error in enumerate(missed) if error is not None]
        if errors:
            rows, values = map(list, zip(*errors))
            rates = np.abs(self._summed(values)) / most[rows]
            self._misjudged += rates.sum(axis=0) * self._monitor.dt / monitor.checked_share
        return last, float(top.max())

    def settle(self) -> Readings:
        """What the spot checks since the last reading have seen."""
        top = self._work_out_checks()[1] if self._spot_checks else np.nan
        return readings_with(top_degree_share=max(top, 0.0))
