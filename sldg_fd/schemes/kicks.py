"""The local flows of a step, as lists: which flows there are, their order, and their shares.

A *kick* is all the local flows that stand between two drifts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

from scipy.special import exprel

from ..cells.kernels import CellKernels
from ..flows.base import LocalFlow, Portion, StandIn
from ..flows.cutoff import Cutoff, ProjectedPush, Reflection
from ..flows.loss import FASTEST_DECAY, Decay
from ..flows.mixtures import CrossTurn, SharedFlow
from ..flows.thermal import Thermal, shared_cooling
from ..flows.turns import JointTurn, Turn
from ..space import BatchKernels
from ..space.coefficients import Effects
from ..support.types import Array, Comm
from .base import Move

#: A smaller error in a forcing's variance stays, so that resolved runs keep their digits.
_TOLERATED = 1e-3


class OnComponent(StandIn):
    """A component's flow, as one of the whole state. ``balance`` is as ``balancing`` gives it."""

    def __init__(
        self, flow: LocalFlow, index: int, kernels: BatchKernels, balance: float = 1.0
    ) -> None:
        super().__init__(flow)
        self.index, self._cells = index, kernels.components[index]
        self._discrete, self.balance = kernels.discrete, balance
        self._factor = balance if flow.is_additive and flow.is_balanced else 1.0

    def own(self, portion: Portion) -> tuple[CellKernels, Portion]:
        """The kernels and the portion, as its component has them."""
        dt, share, draws, scale, lead = portion
        draws = self._discrete.equation.own_draws(self.index, draws)
        return self._cells, Portion(dt, share, draws, scale * self._factor, lead)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        self.flow.move(*self.own(portion), self._discrete.by_component(u)[self.index])


def balancing(
    effects: Effects, dt: float, entries: Sequence[tuple[float, float]], comm: Comm
) -> float:
    """The factor on an additive noise with which it balances a uniform damping exactly.

    ``entries`` has, for each time that the noise enters a step, its share of the step, and the
    share of the damping that acts after it.
    """
    decay = effects.the(Decay)
    rate = None if decay is None else decay.uniform_rate(comm)
    if rate is None or rate * dt <= -FASTEST_DECAY:
        return 1.0
    loss = min(rate * dt, FASTEST_DECAY)
    applied = sum(share * math.exp(-2 * loss * later) for share, later in entries)
    ratio = float(exprel(-2 * rate * dt)) / applied
    return math.sqrt(ratio) if abs(ratio - 1) > _TOLERATED else 1.0


class Layering(NamedTuple):
    """Which flows act in the middle of a kick. The others act before those, after them, or both."""

    #: Whether all noises do, when the other flows have acted up to the kick's own time. Order 2
    #: needs that, unless they commute with those.
    is_layered: bool
    #: Whether all other turns of the phase commute with the noises, and so act once, with them.
    gathers_turns: bool
    #: Whether any component has a cut-off. Each flow that leads out of it then acts on both sides.
    is_cut: bool
    #: Whether such a flow holds a noise, which must then be split evenly.
    has_noise_outside: bool

    @classmethod
    def of(cls, shared: Effects, components: Sequence[Effects]) -> Layering:
        flows = [flow for effects in components for flow in effects.flows]
        mixes = not all(flow.commutes_with_turns for flow in shared.flows)
        is_noisy = any(flow.noises for flow in flows)
        is_layered = (mixes and is_noisy) or any(_needs_layers(each.flows) for each in components)
        only_turn = all(flow.keeps_density for flow in flows if flow.noises or flow.needs_axes)
        is_cut = any(effects.the(Cutoff) for effects in components)
        has_noise_outside = is_cut and not all(_stays_below(f) for f in flows if f.noises)
        return cls(is_layered, is_layered and only_turn and not is_cut, is_cut, has_noise_outside)

    def is_in_the_middle(self, flow: LocalFlow) -> bool:
        if self.is_cut:
            return bool(flow.noises) and _stays_below(flow)
        if flow.noises:
            return self.is_layered or flow.is_additive
        return self.gathers_turns and flow.keeps_density


def _stays_below(flow: LocalFlow) -> bool:
    """Whether it can act on the modes below a cut-off alone."""
    return flow.is_additive or flow.needs_axes


def _needs_layers(flows: Sequence[LocalFlow]) -> bool:
    if any(isinstance(flow, Turn) and flow.noises for flow in flows):
        # Beside W, an additive noise has order 1/2 anyway.
        return not all(f.commutes_with_turns or (f.noises and f.is_additive) for f in flows)
    return any(flow.noises for flow in flows)


def ordered(own: Sequence[OnComponent], shared: Effects) -> list[LocalFlow]:
    """The flows of all components, and those that couple them."""
    turns = [flow for flow in shared.flows if flow.keeps_density]
    others = [flow for flow in shared.flows if not flow.keeps_density]
    return [*sorted([*own, *turns], key=lambda flow: flow.place), *others]


def shared_cooling_of(
    shared: Effects, components: Sequence[Effects], signs: Sequence[float]
) -> list[LocalFlow]:
    """A bath damps by the whole Hamiltonian, which holds the terms that couple the components."""
    energies = [flow for flow in shared.flows if isinstance(flow, SharedFlow) and flow.has_energy]
    if not energies:
        return []
    baths = [effects.the(Thermal) for effects in components]
    rates = [
        0.0 if bath is None else sign * bath.reservoir.rate for bath, sign in zip(baths, signs)
    ]
    return [shared_cooling(rates, energies)] if any(rates) else []


def fused(flows: list[LocalFlow], layering: Layering) -> list[LocalFlow]:
    """Join the interaction with the components' cubic turns, which take twice as long apart."""
    cross = next((flow for flow in flows if isinstance(flow, CrossTurn)), None)
    if cross is None:
        return flows
    turns = [
        each
        for each in flows
        if isinstance(each, OnComponent)
        and isinstance(each.flow, JointTurn)
        and each.flow.cubic is not None
        and layering.is_in_the_middle(each) == layering.is_in_the_middle(cross)
    ]
    joined = TurnOfAll(cross, turns) if turns else cross
    return [joined if flow is cross else flow for flow in flows if flow not in turns]


class TurnOfAll(LocalFlow):
    """The interaction and a cubic ``JointTurn`` of some components, in one pass over the nodes."""

    keeps_charge = keeps_density = is_exact = True

    def __init__(self, cross: CrossTurn, turns: Sequence[OnComponent]) -> None:
        self._turns = [(each, cast("JointTurn", each.flow)) for each in turns]
        self._cross = CrossTurn(cross.matrix.copy())
        for each, turn in self._turns:
            self._cross.matrix[each.index, each.index] += turn.cubic
        self.noises = {driver: s for each in turns for driver, s in each.noises.items()}

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        own = {e.index: (turn.noise(*e.own(portion)), turn.values) for e, turn in self._turns}
        self._cross.turn_nodes(cells, portion.duration, own, u)


def below_cutoffs(
    middle: Sequence[OnComponent], cutoffs: Sequence[float], beyond: float, kernels: BatchKernels
) -> list[LocalFlow]:
    """The middle of a kick, with each component's noises projected, and with its reflection."""
    found, reflected = list[LocalFlow](), set[int]()
    for each in middle:
        flow, cutoff = each.flow, cutoffs[each.index]
        if isinstance(flow, Thermal) and flow.needs_axes:
            flow = flow.reflecting(beyond)
            reflected.add(each.index)
        elif flow.is_additive and cutoff < math.inf:
            flow = ProjectedPush(flow, cutoff)
        found.append(OnComponent(flow, each.index, kernels, each.balance))
    for index, cutoff in enumerate(cutoffs):
        if cutoff < math.inf and index not in reflected:
            found.append(OnComponent(Reflection(cutoff, beyond), index, kernels))
    return found


def kick_moves(
    outer: Sequence[LocalFlow],
    middle: Sequence[LocalFlow],
    kick: int,
    share: float,
    early: float,
    lead: float,
) -> list[Move]:
    """The ``outer`` flows act for the share ``early``, and for the rest after the others."""
    moves = [Move(flow, early, kick, lead) for flow in outer if early]
    # Each second kick is reversed, which keeps the step symmetric.
    moves += [Move(flow, share, kick, lead) for flow in (middle[::-1] if kick % 2 else middle)]
    moves += [Move(flow, share - early, kick, lead) for flow in outer[::-1] if early != share]
    return _joined(moves)


def _joined(moves: Sequence[Move]) -> list[Move]:
    """An exact flow that acts twice in a row acts once, for both shares."""
    found = list[Move]()
    for move in moves:
        if found and found[-1].flow is move.flow and cast("LocalFlow", move.flow).is_exact:
            move = move._replace(share=found.pop().share + move.share)
        found.append(move)
    return found
