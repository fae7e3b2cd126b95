"""The step of a system: each component's own drifts, and kicks that hold the flows of all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ..cells.kernels import CellKernels
from ..equation.problem import Problem
from ..equation.system import System
from ..errors import SolveFailure
from ..flows.base import LocalFlow, Portion, StandIn
from ..flows.mixtures import CrossTurn, SharedFlow
from ..flows.thermal import Thermal, shared_cooling
from ..flows.turns import JointTurn
from ..kernels.layout import BatchState
from ..noise.drivers import Draws
from ..space.coefficients import Effects
from ..support.types import Array
from .base import Scheme
from .cap import Cap
from .kicks import DriftsAndKicks


class OnComponent(StandIn):
    """A component's flow, as one of the whole state. ``names`` has the system's for its draws."""

    def __init__(
        self, flow: LocalFlow, index: int, part: DriftsAndKicks, names: dict[str, str]
    ) -> None:
        super().__init__(flow)
        self.index, self._cells, self._names = index, part.kernels, names
        self._factor = part._factor if flow.is_additive and flow.is_balanced else 1.0

    def own(self, portion: Portion) -> tuple[CellKernels, Portion]:
        dt, share, draws, scale, lead = portion
        own = Portion(dt, share, renamed(draws, self._names), scale * self._factor, lead)
        return self._cells, own

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self.flow.move(*self.own(portion), cells.layout.by_component(u)[self.index])


class TurnOfAll(LocalFlow):
    """The interaction and a cubic ``JointTurn`` of some components, in one pass over the nodes."""

    keeps_charge = keeps_density = True

    def __init__(self, cross: CrossTurn, turns: Sequence[OnComponent]) -> None:
        self._turns = [(each, cast("JointTurn", each.flow)) for each in turns]
        self._cross = CrossTurn(cross.matrix.copy())
        for each, turn in self._turns:
            self._cross.matrix[each.index, each.index] += turn.cubic
        self.noises = {driver: s for each in turns for driver, s in each.noises.items()}

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        own = {e.index: (turn.noise(*e.own(portion)), turn.values) for e, turn in self._turns}
        self._cross.turn_nodes(cells, portion.duration, own, u)


def renamed(draws: Draws, names: dict[str, str]) -> Draws:
    return {own: draws[name] for own, name in names.items() if name in draws}


def _project_each(projections: Sequence[Callable[[Array], Array] | None], u: Array) -> Array:
    pairs = zip(projections, np.split(u, len(projections)))
    return np.concatenate([own if project is None else project(own) for project, own in pairs])


class SystemIntegrator(DriftsAndKicks):
    held_in_drifts = ()

    def __init__(
        self,
        scheme: Scheme,
        problem: Problem,
        dt: float,
        lanes: int,
        cap: Cap,
        parts: Sequence[DriftsAndKicks],
    ) -> None:
        assert isinstance(problem, System)
        self._parts = parts
        super().__init__(scheme, problem, dt, lanes, cap)
        #: For each component, the system's names of its drivers.
        self.names = [
            {d.name: problem.name_of(d, index) for d in part.drivers + part.initial_drivers}
            for index, part in enumerate(problem.parts)
        ]
        # The drifts tell their arrays apart by identity, so each view is made once.
        self._views = {id(u): [*self.layout.by_component(u)] for u in (*self._arrays, self._spare)}
        for index, part in enumerate(self._parts):
            part._spare, part._is_layered = self.views(self._spare)[index], self._is_layered
            part._gathers_turns = self._gathers_turns
            part._adopt(part._effects)
            for flow in part._at_start:
                self._at_start.append(self._wrapped(flow, index))
                self._at_start[-1]._factor = 1.0  # type: ignore[attr-defined]
        if any(part._project for part in self._parts):
            self._project = partial(_project_each, [part._project for part in self._parts])
        leader = max(self._parts, key=lambda part: part.problem.moves)
        self.solver, self.parameters = leader.solver, leader.parameters
        self._adopt(self.discrete.coefficients())

    @property
    def parts(self) -> Sequence[DriftsAndKicks]:
        return self._parts

    def views(self, u: Array) -> Sequence[Array]:
        return self._views.get(id(u)) or [*self.layout.by_component(u)]

    @property
    def method(self) -> str:
        return " and ".join(dict.fromkeys(part.method for part in self._parts))

    has_sharp_kicks = property(lambda self: any(part.has_sharp_kicks for part in self._parts))

    def _needs_layers(self) -> bool:
        mixes = not all(f.commutes_with_turns for f in self.discrete.coefficients.latest.flows)
        return any(p._is_layered for p in self._parts) or (mixes and bool(self.problem.drivers))

    def _wrapped(self, flow: LocalFlow, index: int) -> OnComponent:
        return OnComponent(flow, index, self._parts[index], self.names[index])

    def _kicked(self, effects: Effects) -> list[LocalFlow]:
        flows, rates = list[LocalFlow](), []
        for index, part in enumerate(self._parts):
            flows += [self._wrapped(flow, index) for flow in part._kicked(part._effects)]
            bath = part._effects.the(Thermal)
            rates.append(0.0 if bath is None else part.discrete.kinetic.sign * bath.reservoir.rate)
        cross = effects.the(CrossTurn)
        flows = sorted([*flows, cross] if cross else flows, key=lambda flow: flow.place)
        if cross and self._project is None:
            flows = self._joined(cross, flows)
        # A bath's H holds the system's terms too.
        energies = [f for f in effects.flows if isinstance(f, SharedFlow) and f.has_energy]
        cooling = [shared_cooling(rates, energies)] if energies and any(rates) else []
        return [*flows, *(flow for flow in effects.flows if flow is not cross), *cooling]

    def _joined(self, cross: CrossTurn, flows: list[LocalFlow]) -> list[LocalFlow]:
        """Apart, two components' turns take twice as long."""
        turns = [
            each
            for each in flows
            if isinstance(each, OnComponent)
            and isinstance(each.flow, JointTurn)
            and each.flow.cubic is not None
            and self._is_in_the_middle(each) == self._is_in_the_middle(cross)
        ]
        joined = TurnOfAll(cross, turns) if turns else cross
        return [joined if flow is cross else flow for flow in flows if flow not in turns]

    def _hold(self, effects: Effects) -> None:
        """The components see to their drifts."""

    def _refresh(self) -> bool:
        if any([part._refresh() for part in self._parts]):
            self._kicks = None
        return super()._refresh()

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        """All components have as many stages, and so end in the same array."""
        for part, own, room in zip(self._parts, self.views(u), self.views(new)):
            moved = part._drift(index, own, room)
        return new if moved is room else self._spare

    def _finish(self, u: Array) -> None:
        for part, own in zip(self._parts, self.views(u)):
            part._finish(own)

    def state_at(self, samples: Sequence[int], step: int, u: Array) -> BatchState:
        for part in self._parts:
            part._may_be_faint = True
        return super().state_at(samples, step, u)

    def _fault_in_a_law(self, state: BatchState) -> SolveFailure | None:
        pairs = zip(self._parts, self.views(state.u))
        found = [part._fault_in_a_law(replace(state, u=own)) for part, own in pairs]
        return next(filter(None, found), None)
