"""The step of the high-order Strang splitting of Foster, dos Reis and Strange (arXiv:2210.17543).

It is drift, kick, drift, kick, drift. A kick is the local flows that the drift does not hold.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
from firedrake.petsc import PETSc

from ..equation.problem import Problem
from ..flows.additive import Feed
from ..flows.base import Effect, LocalFlow, Portion
from ..flows.thermal import Projected
from ..flows.turns import Turn
from ..kernels.layout import BatchState
from ..noise.drivers import Draws
from ..space import discretise
from ..space.coefficients import Effects, are_same
from ..support.types import Array
from .base import Integrator, Scheme, StatePair, feels_a_noise
from .cap import Cap
from .source import SharedSource, lines_through

SHORT, LONG = (3 - math.sqrt(3)) / 6, 1 / math.sqrt(3)
#: As shares of the step.
DRIFTS = SHORT, LONG, SHORT
KICK_TIMES = SHORT, 1 - SHORT
_KICK_EVENT = PETSc.Log.Event("SLDGKick")


def splits(problem: Problem, held: tuple[type[Effect], ...]) -> bool:
    """Whether the kicks leave an error of their own, beside drifts that hold these effects."""
    coefficients = discretise(problem).coefficients
    return (
        feels_a_noise(problem)
        or bool(problem.shared_terms)
        or any(
            coefficients.is_driven(type(flow)) or not flow.commutes_with_all(problem.mesh.comm)
            for flow in coefficients().flows
            if not isinstance(flow, held)
        )
    )


class DriftsAndKicks(Integrator):
    """The step, for any kind of drift. A subclass calls ``_adopt`` when it is ready."""

    feels_strong_noise = False
    held_in_drifts: tuple[type[Effect], ...]
    #: As ``Stage.root``, for what ends a step. ``_spare`` has the state before that.
    _last_root: complex = 2.0
    #: Onto the modes below a cut-off, if there is one.
    _project: Callable[[Array], Array] | None = None
    #: If set, it gets states inside the drifts, each with the time for which its flux flows. The
    #: tensor scheme gives a time for each axis.
    on_passage: Callable[[float | Array, Array], None] | None = None

    def __init__(self, scheme: Scheme, problem: Problem, dt: float, lanes: int, cap: Cap) -> None:
        super().__init__(scheme, problem, dt, lanes)
        self._cap = cap
        self._source: SharedSource | None = None
        self._spare = self.layout.zeros()
        #: The effects and the cap's angle for which the drifts are prepared.
        self._adopted, self._angle = list[object](), math.nan
        #: Whether the noises act in the middle of a kick, when all other flows have acted up to the
        #: kick's own time. Order 2 needs that, unless they commute with those.
        self._is_layered = self._needs_layers()
        flows = (flow for part in self.parts for flow in part.discrete.coefficients.latest.flows)
        #: Whether all other turns of the phase commute with the noises, and so act once, with them.
        self._gathers_turns = self._is_layered and all(
            flow.keeps_density for flow in flows if flow.noises or flow.needs_axes
        )

    @property
    def parts(self) -> Sequence["DriftsAndKicks"]:
        return (self,)

    def _needs_layers(self) -> bool:
        flows = self.discrete.coefficients.latest.flows
        if any(isinstance(flow, Turn) and flow.noises for flow in flows):
            # Beside W, an additive noise has order 1/2 anyway.
            return not all(f.commutes_with_turns or (f.noises and f.is_additive) for f in flows)
        return any(flow.noises for flow in flows)

    @property
    def keeps_energy(self) -> bool:
        return not self._first_kick()

    @property
    def may_resonate(self) -> bool:
        return self.is_nonlinear and self._cap.angle == math.inf

    def advance_without_noise(self, state: BatchState) -> BatchState:
        with ExitStack() as watchers:
            for part in self.parts:
                watchers.callback(setattr, part, "on_passage", part.on_passage)
                part.on_passage = None
            return super().advance_without_noise(state)

    @property
    def _early(self) -> float:
        return SHORT if self._is_layered else 0.5

    @abstractmethod
    def _hold(self, effects: Effects) -> None:
        """Prepare the drifts."""

    @abstractmethod
    def _drift(self, index: int, u: Array, new: Array) -> Array:
        """Gives ``new`` or ``_spare``, and writes to no other array. The last gives ``new``."""

    @abstractmethod
    def _finish(self, u: Array) -> None:
        """Check the end of a step."""

    def takes(self, effect: Effect) -> bool:
        return isinstance(effect, (LocalFlow, *self.held_in_drifts))

    def _held(self, effects: Effects) -> list[object]:
        """The drifts are prepared anew if one of these objects is."""
        held = (effect for effect in effects if isinstance(effect, self.held_in_drifts))
        return [effect for effect in held if not isinstance(effect, Feed)]

    def _kicked(self, effects: Effects) -> list[LocalFlow]:
        flows = [flow for flow in effects.flows if not isinstance(flow, self.held_in_drifts)]
        return flows if self._source is None else [*map(self._source.fed, flows)]

    def _adopt(self, effects: Effects) -> None:
        self._effects, held = effects, self._held(effects)
        if self._angle != self._cap.angle or not are_same(held, self._adopted):
            self._angle = self._cap.angle
            self._hold(effects)
            self._adopted = held
        if Feed in self.held_in_drifts:
            self._source = SharedSource.of(effects, self.discrete.kinetic, self._source)
        self._kicks: list[tuple[LocalFlow | Projected, float]] | None = None
        self._factor = self._balancing(effects, (1 - self._early, self._early))

    def _first_kick(self) -> list[tuple[LocalFlow | Projected, float]]:
        """Its flows, each with its share of the step."""
        if self._kicks is None:
            flows = self._kicked(self._effects)
            middle = [flow for flow in flows if self._is_in_the_middle(flow)]
            others = self._projected([flow for flow in flows if flow not in middle])
            self._kicks = [
                *((flow, self._early) for flow in others),
                *((each, 0.5) for flow in middle for each in self._projected([flow])),
                *((flow, 0.5 - self._early) for flow in others[::-1] if self._is_layered),
            ]
        return self._kicks

    def _is_in_the_middle(self, flow: LocalFlow) -> bool:
        if flow.noises:
            return self._is_layered or flow.is_additive
        return self._gathers_turns and flow.keeps_density

    def _projected(self, flows: Sequence[LocalFlow]) -> list[LocalFlow | Projected]:
        """As few as can be, since each costs two projections."""
        if self._project is None:
            return [*flows]
        found = list[LocalFlow | Projected]()
        for is_bath, group in itertools.groupby(flows, lambda flow: flow.needs_axes):
            together = list(group)
            found += together if is_bath else [Projected(together, self._project)]
        return found

    def start(self, samples: Sequence[int], seed: int) -> BatchState:
        state = super().start(samples, seed)
        if self._project is not None:
            state.u[...] = self._project(state.u)
        return state

    def _work_arrays(self) -> list[Array]:
        return [*super()._work_arrays(), self._spare]

    def _refresh(self) -> bool:
        """Take the terms' present values. True if they are new."""
        effects = self.discrete.coefficients()
        if is_new := effects is not self._effects or self._angle != self._cap.angle:
            self._adopt(effects)
        return is_new

    def _source_in_this_step(self) -> Array | None:
        """As ``lines_through`` gives it; if it is steady, the same array. For the first drift."""
        if (first := self._source) is None:
            return None
        with self.problem.clock.at(self.problem.clock.now + LONG * self.dt):
            second = SharedSource.of(self.discrete.coefficients(), self.discrete.kinetic, first)

        def lines() -> Array:
            values = first.in_the_drifts, (second or first).in_the_drifts
            return self.dt * lines_through(*values, KICK_TIMES, DRIFTS)

        return self.kernels.kept(first, None, lines) if second is first else lines()

    def _step(self, state: BatchState, draws: Draws, new: Array) -> Array:
        u = state.u
        self._cap.follow(u)
        for index in range(len(DRIFTS)):
            if has_a_kick := index < len(KICK_TIMES):
                self.problem.set_time((state.step + KICK_TIMES[index]) * self.dt)
                self._refresh()
            u = self._drift(index, u, new)
            if has_a_kick:
                self._kick(draws, u, index)
        self._finish(u)
        return u

    def _kick(self, draws: Draws, u: Array, which: int) -> None:
        """Its increments are ΔW/2 ± √3 H, where H has a twelfth of the variance of ΔW."""
        halves, scale = dict(draws), math.sqrt(self.dt) / 2
        for driver in self.problem.drivers:
            if driver.has_areas:
                both, rows = draws[driver.name], driver.rows
                halves[driver.name] = (np.subtract if which else np.add)(both[:rows], both[rows:])
        lead = (0.25 - SHORT) * (1 - 2 * which) * self._is_layered
        with _KICK_EVENT:
            # In opposite orders, which keeps the step symmetric.
            for flow, share in self._first_kick()[:: 1 - 2 * which]:
                factor = self._factor if flow.is_additive and flow.is_balanced else 1.0
                parts, size = (flow.halves, 0.5) if isinstance(flow, Projected) else ([flow], 1.0)
                portion = Portion(self.dt, size * share, halves, size * factor * scale, lead)
                for part in parts:
                    part.move(self.kernels, portion, u)

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """The last stage: over a whole step, the phase of a fast wave could come full circle."""
        scaled = complex(self._last_root) / (2 * SHORT * self.phase_scale)
        return StatePair(self._spare, new.u, scaled.real, scaled.imag)
