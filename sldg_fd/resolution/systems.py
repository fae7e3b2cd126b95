"""The monitor of a system: each component has its own, and the energy is audited as a whole."""

import math
from functools import reduce

import numpy as np

from ..cells.effects import LocalFlow, Pace
from ..cells.flows import DensityTurn
from ..kernels.layout import BatchState
from ..observables import Meter, SystemMeter
from ..schemes import Integrator
from ..schemes.systems import OnComponent, SystemIntegrator
from ..support.parallel import total
from ..support.types import Array
from .audit import Audit
from .energy import Energies, EnergyBalance, is_judged
from .figures import Readings
from .history import AUDITED, CHARGE, HISTORY_ROWS, SIZE, START, WORK, totals_of
from .monitor import Monitor, end_of_audits
from .track import Track
from .white import WhiteShare


class SystemBalance(EnergyBalance):
    """A turn of one component works on the coupling, so work is the change of all the energy."""

    def __init__(self, integrator: SystemIntegrator, meter: SystemMeter) -> None:
        self._integrator, self._kernels = integrator, integrator.kernels
        self._parts = [EnergyBalance(*both) for both in zip(integrator.parts, meter.parts)]
        signs = np.array([part.discrete.kinetic.sign for part in integrator.parts])
        self._sign = integrator.discrete.kinetic.sign
        self._signs = self._sign * signs
        self.restart()

    @property
    def _conserving(self) -> list[LocalFlow]:
        return [f for f in self._integrator.discrete.coefficients.latest.flows if not f.does_work]

    @property
    def data_changed(self) -> bool:
        return self._flows != self._conserving or any(part.data_changed for part in self._parts)

    def restart(self) -> None:
        for part in self._parts:
            part.restart()
        self._flows, self._work = self._conserving, np.zeros(self._kernels.lanes)
        self.bottom = min(part.bottom for part in self._parts)

    def begin_step(self) -> None:
        self._sum, self._is_working = self._work, False

    def before(self, flow: LocalFlow | None, u: Array) -> None:
        if (works := flow is not None and flow.does_work) != self._is_working:
            self._is_working = works
            self._sum = self._sum + (-1 if works else 1) * self(u).whole

    def end_step(self, old: Array, new: Array) -> None:
        self._work = self._sum

    def __call__(self, u: Array) -> Energies:
        found = np.array([part(own) for part, own in zip(self._parts, self._integrator.views(u))])
        shared = 2 * self._sign * sum(flow.energy(self._kernels, u) for flow in self._flows)
        _, whole, _, nonlinear = np.tensordot(self._signs, found, 1) + shared
        return Energies(whole - self._work, whole, found[:, 2].sum(axis=0), nonlinear)


class _AllWhite:
    def __init__(self, monitors: list[Monitor]) -> None:
        self._parts = [monitor.white for monitor in monitors]

    def __bool__(self) -> bool:
        return any(self._parts)

    def at(self, t: float) -> WhiteShare:
        return WhiteShare(*np.sum([part.at(t) for part in self._parts], axis=0))


class SystemMonitor(Monitor):
    integrator: SystemIntegrator

    def __init__(
        self, integrator: SystemIntegrator, meter: SystemMeter, steps: float, first_sample: float
    ) -> None:
        self.integrator, self.audit_ends = integrator, end_of_audits(integrator, first_sample)
        self.parts = [Monitor(*both, steps, None) for both in zip(integrator.parts, meter.parts)]
        self.history_rows = HISTORY_ROWS * (len(self.parts) + 1)
        self.white = _AllWhite(self.parts)  # type: ignore[assignment]
        has_a_part = any(map(is_judged, integrator.parts)) or any(
            not flow.does_work for flow in integrator.discrete.coefficients.latest.flows
        )
        # The work of a nonlinearity that changes in time cannot be told from the scheme's error.
        law_moves = any(p.discrete.coefficients.is_driven(DensityTurn) for p in integrator.parts)
        law_moves |= any(p.discrete.coefficients.latest.the(Pace) for p in integrator.parts)
        self.energy = SystemBalance(integrator, meter) if has_a_part and not law_moves else None


class SystemTrack(Track):
    _integrator: SystemIntegrator

    def __init__(self, monitor: SystemMonitor, state: BatchState, history: Array) -> None:
        self._integrator = integrator = monitor.integrator
        *blocks, self._history = np.split(history.copy(), len(monitor.parts) + 1)
        self._parts = [
            Track(*each) for each in zip(monitor.parts, integrator.states(state), blocks)
        ]
        self._note_charge(state)
        self._history[AUDITED] = np.less(state.samples, monitor.audit_ends)
        balance = monitor.energy if self._history[AUDITED].any() else None
        self._audit = balance and Audit(monitor, balance, self._history, state)

    def _note_charge(self, state: BatchState) -> None:
        comm, kernels = self._integrator.problem.mesh.comm, self._integrator.kernels
        charge = total(comm, kernels.charges(state.u))[: len(state.samples)]
        self._history[CHARGE] = np.maximum(self._history[CHARGE], charge)

    def start_from(self, state: BatchState) -> None:
        for track, own in zip(self._parts, self._integrator.states(state)):
            track.start_from(own)

    def _begin_step(self) -> bool:
        return any([track._begin_step() for track in self._parts])

    def _before(self, part: LocalFlow | None, u: Array) -> None:
        if self._balance:
            self._balance.before(part, u)
        if isinstance(part, OnComponent):
            self._parts[part.index]._before(part.flow, self._integrator.views(u)[part.index])

    def read(self, old: BatchState, new: BatchState, insist: bool = False) -> Readings | None:
        pairs = zip(self._parts, *map(self._integrator.states, (old, new)))
        seen = [found for track, *both in pairs if (found := track.read(*both, insist))]
        if seen:
            self._note_charge(new)
        if self._audit:
            self._audit.after_step(old, new, bool(seen))
        return reduce(Readings.__add__, seen) if seen else None

    def settle(self, state: BatchState) -> tuple[Array, Readings]:
        blocks, seen = zip(*map(Track.settle, self._parts, self._integrator.states(state)))
        if self._audit:
            self._audit.settle(state)
        return np.vstack([*blocks, self._history]), reduce(Readings.__add__, seen)

    @property
    def totals(self) -> Readings:
        return totals_of(np.vstack([track._history for track in (*self._parts, self)]))


def monitor_for(
    integrator: Integrator, meter: Meter, steps: float = math.inf, first_sample: float = math.inf
) -> Monitor:
    if isinstance(integrator, SystemIntegrator) and isinstance(meter, SystemMeter):
        return SystemMonitor(integrator, meter, steps, first_sample)
    return Monitor(integrator, meter, steps, first_sample)


def track_for(monitor: Monitor, state: BatchState, history: Array, edited: bool = False) -> Track:
    """If the user has ``edited`` the state, its charge and its energy begin anew."""
    if edited:
        history.reshape(-1, HISTORY_ROWS, history.shape[1])[:, [CHARGE, START, SIZE, WORK]] = 0.0
    if isinstance(monitor, SystemMonitor):
        track: Track = SystemTrack(monitor, state, history)
    else:
        track = Track(monitor, state, history)
    if edited and not state.step:
        track.start_from(state)
    return track
