"""What the monitor knows of one component: its data, and how to read one of its steps."""

import math
from contextlib import suppress

import numpy as np

from ..cells.sources import white_probes
from ..errors import ConvergenceError
from ..flows.base import Interval
from ..flows.turns import DensityTurn
from ..mesh.features import FIELD_LIMIT
from ..schemes import Integrator
from ..schemes.integrator import StatePair
from ..space.noise_scales import NoiseScales
from ..support.parallel import anywhere, largest, total
from ..support.types import Array
from .advice import PHASE_AIM, least_divisor
from .drive import SCAN, Drive, drives_of
from .fields import missed_fields
from .figures import (
    COMPRESSION,
    DRIVE_LIMIT,
    FOCUSING_FACTOR,
    PHASE_LIMIT,
    Readings,
    lost_at,
    phase_of,
    readings_with,
    top_share_limit,
)
from .quadrature_error import QuadratureError
from .white import PROBES, White, as_states

#: A drive gets a reading where it is strongest in so many steps.
_DRIVE_BLOCK = 128
#: With a larger ``_pull``, a wave can be compressed and be wide again within a few steps.
_BRISK = 0.002
TINY = np.finfo(float).tiny


class ComponentMonitor:
    """Make it before the integrator holds a state. A ``MotionWatch`` then follows each batch."""

    def __init__(self, integrator: Integrator, index: int, dt: float, steps: float) -> None:
        self.integrator, self.index, self.dt, self.steps = integrator, index, dt, steps
        self.component = component = integrator.discrete.components[index]
        self.cells, self._equation = integrator.kernels.components[index], component.equation
        self._basis, self._space = component.basis, component.space
        step = integrator.step(dt)
        #: Phases are read in units in which the midpoint rule's limit holds for this scheme.
        self.scale = step.phase_scales[index]
        self._feels_strong_noise = step.feels_strong_noise
        self.white = White(component, PHASE_AIM * self.scale / dt)
        self.quadrature_error = QuadratureError(self._space, self.cells)
        #: By scan, the steps that the drive makes worth a reading: its figure and dt's divisor.
        self._drive_steps: dict[int, dict[int, tuple[float, float]]] = {}
        self._noise: tuple[NoiseScales | None, tuple[float, float, float]] = None, (0.0, 0.0, 1.0)
        self._noise_turn = 0.0
        self._missed_fields = dict[float, Readings]()

        start = self.component.initial_state()
        self._drives = drives_of(component)
        pull = self._pull(start)
        #: The share of the steps that get a spot check.
        self.checked_share = 1 / (4 if component.is_nonlinear or self.scale > 1 else 8)
        if anywhere(self._basis.comm, (pull > _BRISK).any()):
            self.checked_share = 1 / 2
        strictness = self._strictness(start, pull)
        #: What goes with every reading, and what the initial value shows by itself.
        self.limits = readings_with(phase_scale=self.scale, strictness=strictness)
        self.at_start = readings_with(initial_jumps=self.jumps(start))
        if self.white:
            with suppress(ConvergenceError):  # the run itself will report it
                self.at_start += self._step_without_noise()
            integrator.equation.clock.set(0.0)
        self.noise_figures()  # before the states fill the memory

    def sums(self, motion: StatePair) -> Array:
        """This rank's share of ``CellKernels.step_readings``, for any degree."""
        sums = self.cells.step_readings(motion.before, motion.after, motion.alpha, motion.beta)
        if not self._equation.degree:
            width = self._equation.quadrature.cell_width
            sums[3] = self._space.squared_gradient(self.cells, motion.after) * width**2 / 12
        return sums

    def jumps(self, u: Array) -> float:
        """The share of a state in jumps between cells. Only they give a slope the full degree."""
        basis, found = self._basis, np.zeros(2)
        if not self._equation.degree:
            return 0.0
        for slope in (s for part in u.T for s in self._space.slopes(part, weighted=True)):
            top = basis.in_top_degree(slope[:, None])
            found[0] += (top / (self._space.cell_stiffness + TINY)).sum()
        found[1] = np.square(u).sum()
        jumps, charge = total(basis.comm, found)
        return float(jumps / (charge + TINY))

    def _pull(self, start: Array) -> Array:
        """How much further a step turns a point than at half its density; positive to focus."""
        turn = self.component.coefficients().the(DensityTurn)
        if turn is None:
            return np.zeros(0)
        density = np.square(self._basis.at_points(start)).sum(axis=1)
        return self._space.sign * self.dt * (turn.law(density) - turn.law(density / 2))

    def _strictness(self, start: Array, pull: Array) -> float:
        """The factor that lowers the mesh's limit, if a nonlinearity focuses within the run."""
        basis, degree = self._basis, self._equation.degree
        if not degree or not anywhere(basis.comm, (pull * min(self.steps, 1e4) > 1).any()):
            return 1.0
        top, charge = total(basis.comm, [basis.in_top_degree(start).sum(), np.square(start).sum()])
        room = top_share_limit(degree) / (COMPRESSION * max(top / (charge + TINY), 1e-12))
        return float(np.clip(room, 1, FOCUSING_FACTOR))

    def _step_without_noise(self) -> Readings:
        """Read a step of the bare initial value, and of probes that show how white noise reads."""
        integrator, discrete, found = self.integrator, self.integrator.discrete, []
        probes = np.tile(
            as_states(white_probes(self._basis, 2 * PROBES)), (len(discrete.components), 1, 1)
        )
        states = np.concatenate([discrete.initial_state()[..., None], probes], axis=2)
        divisor = 1.0
        for first in range(0, states.shape[2], integrator.lanes):
            some = states[..., first : first + integrator.lanes]
            old = integrator.state_at([0] * some.shape[2], 0, 0.0, some)
            integrator.advance_without_noise(old, Interval(0, self.dt))
            motion = integrator.motion(self.index)
            found.append(total(self._basis.comm, self.sums(motion))[:, : some.shape[2]])
            if not first:
                divisor = self.divisor_for(motion, 0)
        change, both, charge, top = np.hstack(found)
        lost, top = change / (change + both + TINY), top / (charge + TINY)
        self.white.shares = float(lost[1:].mean()), float(top[1:].mean())
        phase = float(phase_of(lost[0], 1 - lost[0]))
        return readings_with(
            initial_phase=phase,
            top_degree_share=top[0],
            dt_divisor=divisor if phase > PHASE_LIMIT else 1.0,
        )

    def missed_field(self, t: float) -> Readings:
        """The clock must show t."""
        if t not in self._missed_fields:
            share = max(missed_fields(self.component).values())
            self._missed_fields[t] = readings_with(missed_field=share * (share > FIELD_LIMIT / 10))
        return self._missed_fields[t]

    def drive_at(self, step: int) -> tuple[float, float] | None:
        """The figure of the terms in time, and dt's divisor, if this step is worth a reading."""
        if not self._drives:
            return None
        index = step // SCAN
        if index not in self._drive_steps:
            marked = self._drive_steps[index] = {}
            for expression in self._drives:
                drive = Drive(self._equation, expression, self.integrator.scheme.kick_times)
                for mark, found in self._marks(drive, index * SCAN).items():
                    marked[mark] = max(marked.get(mark, found), found)
        return self._drive_steps[index].get(step)

    def _marks(self, drive: Drive, first: int) -> dict[int, tuple[float, float]]:
        """The steps where a drive is strongest, is missed most, and is first missed too much."""
        scan = drive.scan(self.dt, first, int(min(first + SCAN, self.steps)), self.steps)
        blocks = np.arange(0, len(scan.strength), _DRIVE_BLOCK)
        marks = {int(b + scan.strength[b : b + _DRIVE_BLOCK].round(12).argmax()) for b in blocks}
        worst, alarm = int(scan.missed.argmax()), int(np.argmax(scan.missed > DRIVE_LIMIT))
        divisor = 1.0
        if scan.missed[worst] > DRIVE_LIMIT:
            divisor = drive.divisor(self.dt, first + worst, self.steps, PHASE_AIM * self.scale)
        so_far = np.maximum.accumulate(scan.missed)
        return {
            first + n: (float(so_far[n]), divisor if so_far[n] > DRIVE_LIMIT else 1.0)
            for n in marks | {worst, alarm}
        }

    def noise_figures(self) -> tuple[float, float, float]:
        """The phase of W's waves, its share beyond the mesh, and dt's divisor."""
        scales = self.component.noise_scales()
        if scales is not None and scales is not self._noise[0]:

            def lost(divisor: float) -> float:
                frequencies = self._space.dispersion_size * scales.squared_wavenumbers
                return float(
                    scales.heating @ lost_at(frequencies * self.dt / (divisor * self.scale))
                )

            phase = self.scale * float(phase_of(lost(1), 1 - lost(1)))
            share = float(scales.heating @ scales.unrepresented)
            self._noise = scales, (phase, share, least_divisor(lost))
            variance = largest(self._basis.comm, scales.variance)
            self._noise_turn = self._feels_strong_noise * math.sqrt(variance * self.dt)
        return self._noise[1]

    def noise_turn(self) -> float:
        """The rms angle by which W turns u in a step, at most, if the scheme feels it."""
        self.noise_figures()
        return self._noise_turn

    def divisor_for(self, pair: StatePair, lane: int) -> float:
        """Cell by cell, so that a small, fast part of the solution gets the step that it needs."""
        basis, scales = self._basis, self._noise[0]
        shape = basis.cells, basis.block
        before, after = ((u[..., lane] @ [1, 1j]).reshape(shape) for u in (pair.before, pair.after))
        moved = pair.alpha * (after - before) + 1j * pair.beta * (after + before)
        change, both = (np.square(np.abs(u)).sum(axis=1) for u in (moved, after + before))
        # The noise turns by √dt, and everything else by dt.
        felt = self._feels_strong_noise
        kicks = 0.0 if scales is None or not felt else scales.variance * self.dt
        squares = np.maximum(np.minimum(phase_of(change, both), 1e100) ** 2 - kicks, 0)

        def lost(divisor: float) -> float:
            parts = (change + both) @ lost_at(np.sqrt(squares / divisor**2 + kicks / divisor))
            part, whole = total(basis.comm, [parts, (change + both).sum()])
            return float(part / (whole + TINY))

        return least_divisor(lost)
