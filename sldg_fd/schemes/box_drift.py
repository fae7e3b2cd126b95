"""The drifts on a box: in its modes where those are at hand, and else axis by axis."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..flows.additive import Feed
from ..flows.base import (
    DispersionFactor,
    DispersionValues,
    Effect,
    Gauge,
    Interval,
    LocalFlow,
    Portion,
)
from ..flows.cutoff import Cutoff, cutoff_in
from ..flows.turns import DensityTurn, JointTurn, Multiplier, StillTurn, Turn
from ..space import BoxSpace, DiscreteComponent
from ..space.coefficients import Effects
from ..space.held_potential import held_potential
from ..space.line_maps import LineMap
from ..support.types import Array
from .axis_drift import AxisFlow, axis_flows
from .base import Stage
from .cap import own_energy
from .drifts import Drifts, DriftSetting
from .kicks import Layering
from .mode_drift import ModeDrift, Span


def held_on_a_box(component: DiscreteComponent) -> tuple[type[Effect], ...]:
    always = DispersionValues, Gauge, DispersionFactor, StillTurn, Cutoff
    return (*always, Feed) if holds_a_source(component) else always


class BoxDrifts(Drifts):
    """The nodes are the quadrature points here, so all turns of the phase fuse into one pass."""

    space: BoxSpace

    def __init__(self, setting: DriftSetting, is_exact: bool) -> None:
        super().__init__(setting, held_on_a_box(setting.component))
        if is_exact:  # such a step has no error at any length
            self.phase_scale = 1e6

    def _prepare(self, effects: Effects, angle: float, start: Callable[[], Array]) -> None:
        component, shares = self.component, self.composition.drifts
        self._potential = held_potential(component)
        self.has_sharp_kicks, self.holds = self._potential.is_sharp, held_on_a_box(component)
        self._flows, self._factor = axis_flows(component), effects.the(DispersionFactor)
        origins = [0.0] * len(self._flows) if angle == math.inf else cap_origins(component, start())
        ceiling = sum(origins) + angle / self.dt
        if self._factor is not None:  # the energies change, so every mode is transformed
            ceiling = math.inf
        elif angle < math.inf and has_modes(component) and _fastest(component) <= ceiling:
            angle = ceiling = math.inf
        self._modes = ModeDrift(self.space, self._flows, sum(origins), ceiling, cutoff_in(effects))
        self._is_in_modes = self._goes_by_modes(effects, angle)

        @cache
        def along(axis: int, share: float) -> LineMap:
            # Where several axes have no common modes, equal shares of the cap bound their sum.
            top = abs(share) * angle / len(self._flows)
            return self._flows[axis].over(share * self.dt, self.cells.lanes, origins[axis], top)

        self._stages = list[BoxStage]()
        for share, passes in zip(
            shares, _passes(shares, len(self._flows), self.space.gauge is None)
        ):
            way = self._modes if self._is_in_modes else [along(*each) for each in passes]
            lengths = [(axis, own * self.dt) for axis, own in passes]
            top = abs(share) * angle if share else 0.0
            self._stages.append(BoxStage(way, (Span(share * self.dt, top),), self._flows, lengths))
        self.stages = [[stage] if share else [] for stage, share in zip(self._stages, shares)]

    def _goes_by_modes(self, effects: Effects, angle: float) -> bool:
        """On a long axis with walls Padé's solves are quicker, but they will not do for all."""
        needs_them = angle < math.inf or holds_a_source(self.component)
        needs_them |= bool(effects.the(DispersionFactor) or effects.the(Cutoff))
        is_quick = all(flow.is_exact for flow in self._flows)
        return has_modes(self.component) and (needs_them or is_quick)

    @property
    def method(self) -> str:
        if self._is_in_modes:
            return "in the modes of the box"
        ways = ", ".join(dict.fromkeys(flow.method for flow in self._flows))
        return f"axis by axis ({ways or 'at rest'})"

    def _take_source(self, lines: Array | None) -> None:
        self._lines, self._has_responded = lines, False

    def begin(self, interval: Interval) -> None:
        if self._factor is not None:
            factors = [self._factor.at(interval.at(t)) for t in self.composition.kick_times]
            first, slope = self.composition.line_through(factors)
            starts = 0.0, *self.composition.kick_times
            for stage, start, share in zip(self._stages, starts, self.composition.drifts):
                length = (first + slope * (start + share / 2)) * share * self.dt
                stage.spans, stage.is_steady = (stage.spans[0]._replace(length=length),), False
        if self._lines is not None and (self._factor is not None or not self._has_responded):
            spans = [stage.spans[0] for stage in self._stages]
            responses = self._modes.responses(spans, self._lines)
            for number, stage in enumerate(self._stages):
                stage.response, stage.is_steady = responses[..., number, None], False
            self._has_responded = True

    def left_to_kick(self, kick: int, effects: Effects, layering: Layering) -> list[LocalFlow]:
        still, nonlinear, turn = self._potential.kicked, effects.the(DensityTurn), effects.the(Turn)
        joined: list[list[Multiplier | None]] = [[still, nonlinear, turn]]
        if layering.is_layered and not layering.gathers_turns and turn and turn.noises:
            joined = [[still, nonlinear], [turn]]
        left = super().left_to_kick(kick, effects, layering)
        others = [flow for flow in left if flow not in (still, nonlinear, turn)]
        return [*(JointTurn(filter(None, parts)) for parts in joined if any(parts)), *others]

    def check(self, u: Array) -> None:
        """Each part is unitary to round-off, or changes the charge on purpose."""
        self._check.refuse_overflow(u)


@dataclass
class BoxStage(Stage):
    """A whole drift."""

    #: It goes through the modes, or along some axes in turn.
    way: ModeDrift | Sequence[LineMap]
    #: As ``ModeDrift`` takes them.
    spans: tuple[Span, ...]
    #: The flow along each axis, and the axes that it takes in turn, each with its length of time.
    flows: Sequence[AxisFlow]
    passes: Sequence[tuple[int, float]]
    #: What a source adds.
    response: Array | None = None
    #: Whether it holds nothing that is set anew for a step.
    is_steady: bool = True

    def joined(self, following: Stage) -> Stage | None:
        if not (isinstance(following, BoxStage) and self.is_steady and following.is_steady):
            return None
        if isinstance(self.way, ModeDrift) and following.way is self.way:
            return BoxStage(self.way, self.spans + following.spans, self.flows, ())
        return None if self.way or following.way else self

    def move(self, portion: Portion, u: Array, out: Array) -> None:
        if isinstance(self.way, ModeDrift):
            self.way.move(self.spans, u, out)
        elif not self.way:
            out[...] = u
        else:
            for along in self.way:
                along(u, out)
                u = out
        if self.response is not None:
            out += self.response

    def passage(self, u: Array, out: Array) -> Iterator[tuple[Array, Array]]:
        """It is that of the drift without its cap, and has a length of time for each axis."""
        for axis, length in self.passes:
            for part, state in self.flows[axis].passage(length, u):
                yield part * np.eye(len(self.flows))[axis], state
            after = np.empty_like(u)
            self.flows[axis].over(length, u.shape[-1])(u, after)
            u = after


def _passes(shares: Sequence[float], axes: int, commute: bool) -> list[list[tuple[int, float]]]:
    """List each drift's axes with their shares of the step. The whole reads alike backwards."""
    found = []
    for number, share in enumerate(shares):
        passes = [(axis, share) for axis in range(axes) if share]
        if not commute and 2 * number + 1 == len(shares):
            halves = [(axis, share / 2) for axis, _ in passes[1:]]
            passes = [*halves[::-1], *passes[:1], *halves]
        elif not commute and 2 * number + 1 > len(shares):
            passes.reverse()
        found.append(passes)
    return found


def has_modes(discrete: DiscreteComponent) -> bool:
    """Whether the box's modes are products of those of its axes, and can be afforded."""
    flows = axis_flows(discrete)
    return bool(flows) and all(flow.has_modes for flow in flows)


def holds_a_source(discrete: DiscreteComponent) -> bool:
    """Below a cut-off a source has no jump, and the kicks project it."""
    effects = discrete.coefficients()
    return bool(effects.the(Feed)) and has_modes(discrete) and not effects.the(Cutoff)


def cap_origins(discrete: DiscreteComponent, u: Array) -> list[float]:
    """The energy from which the cap counts on each axis. As a rule it is that of the state u."""
    effects, flows = discrete.coefficients.latest, axis_flows(discrete)
    if effects.the(Feed):  # a pumped wave turns with its source
        return [0.0] * len(flows)
    if effects.potential is not None and not held_potential(discrete).held:
        # A potential in the kicks can bring a fast wave to rest.
        return [flow.modes.values.min() if flow.has_modes else 0.0 for flow in flows]
    return [own_energy(discrete.basis, u, f.times(u), otherwise=f.potential.min()) for f in flows]


def _fastest(discrete: DiscreteComponent) -> float:
    """The highest energy that a wave can have."""
    highest = sum(flow.modes.values.max() for flow in axis_flows(discrete))
    return float(min(highest, cutoff_in(discrete.coefficients.latest)))
