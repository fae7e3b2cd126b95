"""Takes readings of a run at some of its steps, and warns if it is not resolved."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from scipy.special import exprel

from ..discrete.noise_scales import NoiseScales
from ..errors import ResolutionWarning, warn_accuracy
from ..noise import WhiteNoise
from ..observables import Meter
from ..schemes import BatchState, Integrator
from ..schemes.base import Motion
from ..support.parallel import total
from ..support.types import Array
from .drive import SCAN, Drive
from .figures import DRIVE_LIMIT, IN_SPACE, IN_TIME, PERIODS, PHASE_LIMIT, Readings, phase_of

_EVERY, _EARLY_STEPS = 32, (1, 4, 16)
#: The advice aims at this phase per step, at which responses are 1% too slow.
_PHASE_AIM = 0.2
_DIVISORS = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()
_ROUNDOFF, _TINY = 1e-12, np.finfo(float).tiny
_EVENT = PETSc.Log.Event("SLDGResolution")


class Monitor:
    """For a run of ``steps`` steps, or for a stepper, whose end is not known."""

    def __init__(self, integrator: Integrator, meter: Meter, steps: float = math.inf) -> None:
        self._integrator, self._steps, self._meter = integrator, steps, meter
        self._problem = problem = integrator.problem
        self._dt, self._discrete = integrator.dt, integrator.discrete
        #: Phases are read in units in which the midpoint rule's limit holds for this scheme.
        self._scale = integrator.phase_scale
        self._width = problem.quadrature.cell_width
        self._driven = problem.potential is not None and problem.clock.drives([problem.potential])
        #: By scan, the steps that the drive makes worth a reading: its figure and dt's divisor.
        self._drive_steps: dict[int, dict[int, tuple[float, float]]] = {}
        self._noise: tuple[NoiseScales | None, tuple[float, float, float]] = None, (0.0, 0.0, 1.0)

    def read(self, old: BatchState, new: BatchState, insist: bool = False) -> Readings | None:
        """Of the step from ``old`` to ``new``, if that is one to look at."""
        step, drive = new.step, self._drive_at(old.step) if self._driven else None
        is_due = step % _EVERY == 0 or step in _EARLY_STEPS or step == self._steps
        if not (is_due or insist or drive):
            return None
        with _EVENT:
            pair = self._integrator.motion(old, new)
            sums = self._integrator.kernels.step_readings(
                pair.before, pair.after, pair.alpha, pair.beta
            )
            change, both, charge, top = sums[:, : len(new.samples)]
            if not self._problem.degree:
                slopes = total(self._problem.mesh.comm, self._meter.squared_gradient(new.u))
                top = slopes[: len(new.samples)] * self._width**2 / 12
            whole = change + both + _TINY
            white = np.minimum(self._white_charge(new.t) / (charge + _TINY), 1)
            lost, motion = np.maximum(change / whole - white, 0), np.zeros((2, PERIODS))
            motion[:, int(old.step * PERIODS / self._steps)] = lost.sum(), (both / whole).sum()
            share = float((top / (charge + _TINY) - white).max())
            noise_phase, noise_share, divisor = self._noise_figures()
            missed, drive_divisor = drive or (0.0, 1.0)
            if lost.max() > _lost(PHASE_LIMIT):
                divisor = max(divisor, self._divisor_for(pair, int(lost.argmax())))
            largest = [
                noise_phase,
                missed,
                share,
                noise_share,
                max(divisor, drive_divisor),
                self._scale,
            ]
            return Readings(motion, np.array([v if v > _ROUNDOFF else 0.0 for v in largest]))

    def _white_charge(self, t: float) -> float:
        """About the most that white noise has brought. It lies in all modes, on purpose."""
        start, rate = (
            noise.variance * (noise.count + 5 * math.sqrt(noise.count))
            if isinstance(noise, WhiteNoise)
            else 0.0
            for noise in (self._problem.initial_noise, self._problem.forcing)
        )
        damping, quadrature = self._discrete.coefficients.latest.damping, self._problem.quadrature
        if not (start or rate) or not isinstance(damping, np.ndarray):
            return start + rate * t
        loss, volume = quadrature.integrate(np.c_[2 * damping * t, np.ones_like(damping)])
        exponent = min(-loss / volume, 100)
        return float(start * math.exp(exponent) + rate * t * exprel(exponent))

    def _drive_at(self, step: int) -> tuple[float, float] | None:
        if (index := step // SCAN) not in self._drive_steps:
            first, drive = (
                index * SCAN,
                Drive(self._problem, self._problem.potential, self._integrator.drive_times),
            )
            scan = drive.scan(self._dt, first, int(min(first + SCAN, self._steps)), self._steps)
            # Where it is strongest, where it is missed most, and where that first matters.
            blocks = np.arange(0, len(scan.strength), 4 * _EVERY)
            marks = {int(b + scan.strength[b : b + 4 * _EVERY].round(12).argmax()) for b in blocks}
            worst, alarm = int(scan.missed.argmax()), int(np.argmax(scan.missed > DRIVE_LIMIT))
            divisor = 1.0
            if scan.missed[worst] > DRIVE_LIMIT:
                divisor = drive.divisor(
                    self._dt, first + worst, self._steps, _PHASE_AIM * self._scale
                )
            so_far = np.maximum.accumulate(scan.missed)
            self._drive_steps[index] = {
                first + n: (float(so_far[n]), divisor if so_far[n] > DRIVE_LIMIT else 1.0)
                for n in marks | {worst, alarm}
            }
        return self._drive_steps[index].get(step)

    def _noise_figures(self) -> tuple[float, float, float]:
        scales = self._discrete.noise_scales()
        if scales is not None and scales is not self._noise[0]:

            def lost(divisor: float) -> float:
                frequencies = self._discrete.operators.dispersion_size * scales.squared_wavenumbers
                return float(
                    scales.heating @ _lost(frequencies * self._dt / (divisor * self._scale))
                )

            phase = self._scale * float(phase_of(lost(1), 1 - lost(1)))
            share = float(scales.heating @ scales.unrepresented)
            self._noise = scales, (phase, share, _least_divisor(lost))
        return self._noise[1]

    def _divisor_for(self, pair: Motion, lane: int) -> float:
        """Cell by cell, so that a small, fast part of the solution gets the step that it needs."""
        operators, scales = self._discrete.operators, self._noise[0]
        shape = operators.cells, operators.block
        before, after = ((u[..., lane] @ [1, 1j]).reshape(shape) for u in (pair.before, pair.after))
        moved = pair.alpha * (after - before) + 1j * pair.beta * (after + before)
        change, both = (np.square(np.abs(u)).sum(axis=1) for u in (moved, after + before))
        # The noise turns by √dt, and everything else by dt.
        felt = self._integrator.feels_strong_noise
        kicks = 0.0 if scales is None or not felt else scales.variance * self._dt
        squares = np.maximum(phase_of(change, both) ** 2 - kicks, 0)

        def lost(divisor: float) -> float:
            parts = (change + both) @ _lost(np.sqrt(squares / divisor**2 + kicks / divisor))
            part, whole = total(operators.comm, [parts, (change + both).sum()])
            return float(part / whole)

        return _least_divisor(lost)

    def warn_if_unresolved(self, readings: Readings, also: str = "") -> None:
        figures = readings.figures(self._problem.degree)
        if not (exceeded := figures.exceeded):
            return
        sentences = []
        if in_time := [figures.describe(name) for name in exceeded if name in IN_TIME]:
            divisor = _DIVISORS[np.searchsorted(_DIVISORS[:-1], max(readings.dt_divisor, 2))]
            sentences.append(
                f"The step dt = {self._dt:g} does not resolve this run: {'; '.join(in_time)}. "
                f"Use dt = {self._dt / divisor:.15g} or less.{also}"
            )
        if in_space := [name for name in exceeded if name in IN_SPACE]:
            powers = dict(zip(IN_SPACE, (2 * max(figures.degree, 1), 2 * figures.degree + 2)))
            factor = max(
                _refinement(getattr(figures, n), figures.limits[n], powers[n]) for n in in_space
            )
            listing = "; ".join(map(figures.describe, in_space))
            sentences.append(
                f"The mesh does not resolve this run: {listing}. "
                f"Use at least {factor} times the cells along each axis (h = "
                f"{self._width / factor:.3g} on average), or a higher degree."
            )
        if self._problem.nonlinearity is not None:
            sentences.append("If refining does not help, the solution may be blowing up.")
        warn_accuracy(" ".join(sentences), ResolutionWarning)


def _lost(phase: Array | float) -> Array:
    return np.asarray(np.square(phase) / (4 + np.square(phase)))


def _least_divisor(lost: Callable[[float], float]) -> float:
    return float(next((d for d in _DIVISORS if lost(d) <= _lost(_PHASE_AIM)), _DIVISORS[-1]))


def _refinement(share: float, limit: float, power: int) -> int:
    """Shares fall like h to ``power``, but only once they are small."""
    return math.ceil((3 * share / limit) ** (1 / power) * (1 + 3 * min(share, 0.5)))
