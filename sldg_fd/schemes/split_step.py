"""The step of a splitting: the drifts and the kicks of a ``Composition``, in turn."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import cast

from ..flows.base import Effect, Interval, LocalFlow, Portion
from ..flows.cutoff import cutoff_in, reflection_between
from ..kernels.layout import BatchState
from ..noise.drivers import Draws
from ..solvers import Allowance, Solver
from ..space import BatchKernels, DiscreteComponent, Discretisation
from ..space.coefficients import Effects, are_same
from ..support.arguments import whole_number
from ..support.types import Array, Tree
from .base import Move, Scheme, Step, feels_a_noise
from .cap import Cap
from .composition import BY_ORDER, Composition
from .drifts import Drifts, DriftSetting
from .kicks import (
    Layering,
    OnComponent,
    balancing,
    below_cutoffs,
    fused,
    kick_moves,
    ordered,
    shared_cooling_of,
)


@dataclass(frozen=True)
class SplitScheme(Scheme):
    """What the splitting and the tensor scheme have in common. They differ in their drifts."""

    _: KW_ONLY
    order: int = 2
    composition: Composition | None = None

    def __post_init__(self) -> None:
        if whole_number("order", self.order) not in BY_ORDER:
            raise ValueError(
                f"order must be 2 or 4, but is {self.order}; for another, give a Composition."
            )
        if not (self.composition is None or isinstance(self.composition, Composition)):
            kind = type(self.composition).__name__
            raise TypeError(f"composition must be a Composition, not {kind}.")
        if self.composition is not None and self.order != SplitScheme.order:
            raise ValueError("A composition has its own order; give it or order, not both.")

    @property
    def table(self) -> Composition:
        """The shares of its drifts and its kicks."""
        return self.composition or BY_ORDER[self.order]

    @property
    def uses_areas(self) -> bool:
        return any(self.table.areas)

    @property
    def kick_times(self) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.table.kick_times, self.table.kicks))

    @property
    def noisy_order(self) -> float:
        return self.table.noisy_order

    @property
    @abstractmethod
    def cap_limit(self) -> float:
        """The most that the cap may allow, in radians. It is infinite for no cap."""

    @property
    @abstractmethod
    def parameters(self) -> Tree:
        """Its options, as files hold them."""

    @abstractmethod
    def held_in_drifts(self, component: DiscreteComponent) -> tuple[type[Effect], ...]: ...

    @abstractmethod
    def drifts(self, setting: DriftSetting) -> Drifts: ...

    @abstractmethod
    def order_of_drifts(self, component: DiscreteComponent) -> float:
        """The order of the means, where the kicks leave no error of their own."""

    def strong_order(self, discrete: Discretisation) -> float:
        if discrete.equation.drivers:
            return min(super().strong_order(discrete), self.table.order)
        return min(self.table.order, *map(self.order_of_drifts, discrete.components))

    def order_of_means(self, discrete: Discretisation) -> float:
        orders = [self.order_of_drifts(component) for component in discrete.components]
        if any(map(self._splits, discrete.components)):
            orders.append(self.table.order)
        return min(orders)

    def _splits(self, component: DiscreteComponent) -> bool:
        """Whether the kicks leave an error of their own."""
        coefficients, equation = component.coefficients, component.equation
        if equation.shared_terms or feels_a_noise(component):
            return True
        held = self.held_in_drifts(component)
        return any(
            coefficients.is_driven(type(flow)) or not flow.commutes_with_all(equation.mesh.comm)
            for flow in coefficients().flows
            if not isinstance(flow, held)
        )

    def takes(self, component: DiscreteComponent, effect: Effect) -> bool:
        return isinstance(effect, (LocalFlow, *self.held_in_drifts(component)))

    def step(self, kernels: BatchKernels, dt: float, allowance: Allowance) -> Step:
        return SplitStep(self, kernels, dt, allowance)


class SplitStep(Step):
    def __init__(
        self, scheme: SplitScheme, kernels: BatchKernels, dt: float, allowance: Allowance
    ) -> None:
        super().__init__(kernels, dt)
        discrete, self._composition = self.discrete, scheme.table
        self.parameters = {"clip": math.inf, **scheme.parameters}
        if scheme.order != SplitScheme.order:
            self.parameters["order"] = int(scheme.order)
        if scheme.composition is not None:
            self.parameters["composition"] = repr(self._composition.__essentials__.tolist())
        if self._composition.goes_backwards:
            _refuse_the_irreversible(discrete)
        self._cap = Cap(scheme.cap_limit, discrete, dt)
        share = replace(allowance, spare_bytes=allowance.spare_bytes / len(discrete.components))
        self.drifts = [
            scheme.drifts(DriftSetting(*each, self._composition, dt, share))
            for each in zip(discrete.components, kernels.components, self.checks)
        ]
        shared, *own = present = [coefficients() for coefficients in discrete.all_coefficients]
        self._layering = Layering.of(shared, own)
        self._cutoffs = [*map(cutoff_in, own)]
        self._early = _early_shares(self._composition, self._layering)
        self._compile([present] * len(self._composition.kicks))
        self.phase_scales = [each.phase_scale for each in self.drifts]
        self.keeps_energy = not any(isinstance(move.flow, LocalFlow) for move in self._moves)

    def moves(self, state: BatchState, interval: Interval) -> Sequence[Move]:
        self._cap.follow(state)
        at_kicks = []
        for share in self._composition.kick_times:
            self.discrete.equation.clock.set(interval.at(share))
            at_kicks.append([coefficients() for coefficients in self.discrete.all_coefficients])
        if self._angle != self._cap.angle or not all(map(are_same, at_kicks, self._at_kicks)):
            self._compile(at_kicks)
        for each in self.drifts:
            each.begin(interval)
        return self._moves

    def _compile(self, at_kicks: Sequence[Sequence[Effects]]) -> None:
        """``at_kicks`` has, for each kick, the shared effects and then those of each component."""
        angle, moves = self._cap.angle, list[Move]()
        for index, each in enumerate(self.drifts):
            own = [effects[1 + index] for effects in at_kicks]
            each.follow(own, angle, partial(self._cap.state_of, index))
        for number, share in enumerate(self._composition.drifts):
            stages = zip(*(each.stages[number] for each in self.drifts), strict=True)
            moves += [Move(of_all, share) for of_all in stages]
            if number < len(at_kicks):
                moves += self._kick(number, *at_kicks[number])
        self._moves, self._at_kicks, self._angle = moves, at_kicks, angle

    def _kick(self, number: int, shared: Effects, *components: Effects) -> list[Move]:
        layering, own = self._layering, list[OnComponent]()
        for index, (drifts, effects) in enumerate(zip(self.drifts, components)):
            balance = balancing(effects, self.dt, self._noise_entries, drifts.space.comm)
            for flow in drifts.left_to_kick(number, effects, layering):
                own.append(OnComponent(flow, index, self.kernels, balance))
        flows = ordered(own, shared)
        flows += shared_cooling_of(shared, components, [each.space.sign for each in self.drifts])
        flows = fused(flows, layering)
        middle = [flow for flow in flows if layering.is_in_the_middle(flow)]
        outer = [flow for flow in flows if flow not in middle]
        share, early = self._composition.kicks[number], self._early[number]
        lead = share / 2 - early if layering.is_layered else 0.0
        if not (layering.is_cut and flows):
            return kick_moves(outer, middle, number, share, early, lead)
        beyond = reflection_between(early, share - early)
        middle = below_cutoffs(
            cast("list[OnComponent]", middle), self._cutoffs, beyond, self.kernels
        )
        moves = kick_moves(outer, middle, number, share, early, lead)
        if not self._composition.drifts[number + 1]:  # no drift follows, which would project
            moves += [
                Move(flow, share) for flow in below_cutoffs([], self._cutoffs, 0, self.kernels)
            ]
        return moves

    @cached_property
    def _noise_entries(self) -> list[tuple[float, float]]:
        """As ``balancing`` takes them."""
        kicks = self._composition.kicks
        return [
            (share, sum(kicks[n:]) - early)
            for n, (share, early) in enumerate(zip(kicks, self._early))
        ]

    def admit(self, u: Array) -> None:
        for flow in below_cutoffs([], self._cutoffs, 0.0, self.kernels):
            flow.move(self.kernels.whole, Portion(self.dt, 0.0, {}, 0.0), u)

    def increments(self, draws: Draws) -> list[Draws]:
        kicks, areas = self._composition.kicks, self._composition.areas
        if not any(areas):
            return [draws] * len(kicks)
        found = [dict(draws) for _ in kicks]
        for driver in self.discrete.equation.drivers:
            if driver.has_areas:
                both, rows = draws[driver.name], driver.rows
                for own, share, area in zip(found, kicks, areas):
                    own[driver.name] = both[:rows] + area / share * both[rows:]
        return [*found]

    def check(self, u: Array) -> None:
        for drifts, own in zip(self.drifts, self.discrete.by_component(u)):
            drifts.check(own)

    def turn_factor(self, component: int) -> complex:
        *_, last_share = filter(None, self._composition.drifts)
        return self.drifts[component].last_root / (2 * last_share * self.phase_scales[component])

    @property
    def solver(self) -> Solver | None:
        return max(self.drifts, key=lambda each: each.space.moves).solver

    @property
    def method(self) -> str:
        return " and ".join(dict.fromkeys(each.method for each in self.drifts))

    @property
    def has_sharp_kicks(self) -> bool:
        return any(each.has_sharp_kicks for each in self.drifts)

    @property
    def may_resonate(self) -> bool:
        return self.discrete.is_nonlinear and self._cap.angle == math.inf


def _early_shares(composition: Composition, layering: Layering) -> list[float]:
    """For each kick, the share of the step for which its outer flows act before its middle ones."""
    kicks = composition.kicks
    on_time = [t - sum(kicks[:number]) for number, t in enumerate(composition.kick_times)]
    if layering.is_cut:  # the reflection needs a share on either side
        is_inside = all(0 < early < share for early, share in zip(on_time, kicks))
        is_uneven = layering.is_layered and is_inside and not layering.has_noise_outside
        return on_time if is_uneven else [share / 2 for share in kicks]
    # Above order 2 too, the flows of a kick must have acted up to its time when they turn round.
    if layering.is_layered or composition.order > 2:
        return on_time
    if len(kicks) % 2:  # the kicks cannot mirror each other, so each mirrors itself
        return [share / 2 for share in kicks]
    return [0.0 if number % 2 else share for number, share in enumerate(kicks)]


def _refuse_the_irreversible(discrete: Discretisation) -> None:
    for coefficients in discrete.all_coefficients:
        for term, effect in coefficients.pairs:
            if isinstance(effect, LocalFlow) and (
                effect.noises or not (effect.keeps_charge or effect.is_additive)
            ):
                raise ValueError(
                    f"This splitting takes parts of a step backwards in time, but the term "
                    f"{term.keyword} cannot run backwards. Use order=2, or a Composition whose "
                    "shares are all positive."
                )
