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
from ..support.types import Array
from .energy import EnergyBalance, is_judged
from .figures import Readings
from .history import CHARGE, CLEARED, HISTORY_ROWS, SIZE, START, WORK, totals_of
from .monitor import Monitor, end_of_audits
from .track import Track
from .white import WhiteShare


class SystemBalance(EnergyBalance):
    """L and N are sums over the components, and N also has the energies of the system's terms."""

    def __init__(self, integrator: SystemIntegrator, meter: SystemMeter) -> None:
        self._parts = [EnergyBalance(*both) for both in zip(integrator.parts, meter.parts)]
        super().__init__(integrator, meter)
        self._signs = self._sign * np.array([part._sign for part in self._parts])

    @property
    def _conserving(self) -> list[LocalFlow]:
        return [flow for flow in self._coefficients.latest.flows if not flow.does_work]

    @property
    def data_changed(self) -> bool:
        return self._flows != self._conserving or any(part.data_changed for part in self._parts)

    def _adopt(self) -> None:
        for part in self._parts:
            part.restart()
        self._flows, self._law = self._conserving, None
        # A turn of one component works on a coupling.
        self._turns_keep_n = all(flow.keeps_density for flow in self._flows)
        self.bottom = min(part.bottom for part in self._parts)

    def _linear(self, u: Array) -> tuple[Array, Array]:
        pairs = zip(self._parts, self._integrator.views(u))
        linear, kinetic = np.array([part._linear(own) for part, own in pairs]).swapaxes(0, 1)
        return self._signs @ linear, kinetic.sum(axis=0)

    def _nonlinear(self, law: DensityTurn | None, u: Array) -> Array:
        pairs = zip(self._parts, self._integrator.views(u))
        found = self._signs @ [part._nonlinear(part._law, own) for part, own in pairs]
        return found + 2 * self._sign * sum(flow.energy(self._kernels, u) for flow in self._flows)

    def _in_kicks(self, u: Array) -> Array:
        pairs = zip(self._parts, self._integrator.views(u))
        return self._signs @ [part._in_kicks(own) for part, own in pairs]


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
        *blocks, own = np.split(history.copy(), len(monitor.parts) + 1)
        states = monitor.integrator.states(state)
        self._parts = [Track(*each) for each in zip(monitor.parts, states, blocks)]
        self._set_up(monitor, state, own)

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

    def _has_seen_much(self) -> bool:
        return any(track._has_seen_much() for track in self._parts)

    def read(self, old: BatchState, new: BatchState, insist: bool = False) -> Readings | None:
        pairs = zip(self._parts, *map(self._integrator.states, (old, new)))
        seen = [found for track, *both in pairs if (found := track.read(*both, insist))]
        if seen and self._audit:  # its own rows get no glances
            self._note_the_charge(new)
        self._end_step(old, new, bool(seen), any(t._idle_at is None for t in self._parts))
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
        blocks = history.reshape(-1, HISTORY_ROWS, history.shape[1])
        blocks[:, [CHARGE, START, SIZE, WORK, CLEARED]] = 0.0
    if isinstance(monitor, SystemMonitor):
        track: Track = SystemTrack(monitor, state, history)
    else:
        track = Track(monitor, state, history)
    if edited and not state.step:
        track.start_from(state)
    return track
