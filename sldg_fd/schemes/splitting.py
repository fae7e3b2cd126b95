"""The high-order Strang splitting of Foster, dos Reis and Strange (arXiv:2210.17543).

A step is drift, kick, drift, kick, drift. A kick is the local flows that the drift does not hold.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..cells.effects import Effect, LocalFlow, Portion
from ..cells.flows import StillTurn
from ..discrete import discretise
from ..discrete.coefficients import Effects, are_same
from ..kernels.layout import LANES, BatchState
from ..noise.drivers import Draws
from ..problem import Problem
from ..solvers import Allowance
from ..support.types import Array
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme, StatePair, feels_a_noise
from .drift import Drift, Stage
from .memory import ProblemSize
from .pade import PadeDrift

SHORT, LONG = (3 - math.sqrt(3)) / 6, 1 / math.sqrt(3)
#: As shares of the step.
_DRIFTS = SHORT, LONG, SHORT
_KICK_EVENT = PETSc.Log.Event("SLDGKick")


@dataclass(frozen=True)
class Splitting(Scheme):
    """The second-order splitting, which clips nothing.

    Args:
        pade_degree: of the drifts; 2 by default. Each degree costs three solves in a step.
        drift: a ``schemes.Drift`` of your own, in place of Padé's.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
    """

    name = "splitting"
    weak_order = 2.0
    # Its factors come from memory, and more samples share the cost of that.
    least_lanes = 2 * LANES
    uses_areas = True

    pade_degree: int | None = None
    drift: Drift | None = None

    def __post_init__(self) -> None:
        if self.drift is not None and self.pade_degree is not None:
            raise ValueError(
                "pade_degree belongs to the default drift; give it or drift, not both."
            )
        if not isinstance(self.chosen_drift, Drift):
            raise TypeError(f"drift must be a schemes.Drift, not {type(self.drift).__name__}.")

    @property
    def chosen_drift(self) -> Drift:
        if self.drift is not None:
            return self.drift
        return PadeDrift() if self.pade_degree is None else PadeDrift(self.pade_degree)

    def order_of_means(self, problem: Problem) -> float:
        drift = self.chosen_drift
        return min(drift.order, 2.0) if splits(problem, drift.holds) else drift.order

    def memory_need(self, problem: Problem) -> MemoryNeed:
        size, (kept, per_sample) = ProblemSize.of(problem), self.chosen_drift.memory_need(problem)
        return MemoryNeed(kept, per_sample + 48 * size.unknowns + 8 * size.points)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        return SplittingIntegrator(self, problem, dt, lanes, allowance)


def splits(problem: Problem, held: tuple[type[Effect], ...]) -> bool:
    """Whether the kicks leave an error of their own, beside drifts that hold these effects."""
    coefficients = discretise(problem).coefficients
    return feels_a_noise(problem) or any(
        coefficients.is_driven(type(flow)) or not flow.commutes_with_all(problem.mesh.comm)
        for flow in coefficients().flows
        if not isinstance(flow, held)
    )


class DriftsAndKicks(Integrator):
    """The step, for any kind of drift. A subclass calls ``_adopt`` when it is ready."""

    drive_times = (SHORT, 1 - SHORT)
    feels_strong_noise, is_split = False, True
    held_in_drifts: tuple[type[Effect], ...]
    #: As ``Stage.root``, for what ends a step. ``_spare`` has the state before that.
    _last_root: complex = 2.0

    def __init__(self, scheme: Scheme, problem: Problem, dt: float, lanes: int) -> None:
        super().__init__(scheme, problem, dt, lanes)
        self._spare = self.layout.zeros()
        pairs = self.discrete.coefficients.pairs
        flows = [
            (bool(term.noises), e.is_additive) for term, e in pairs if isinstance(e, LocalFlow)
        ]
        # For order 2, an additive noise must enter when all other terms have acted up to its own
        # time. Beside another kind of noise it has order 1/2 anyway.
        self._adds_midway = (True, True) in flows and (True, False) not in flows
        self._early = SHORT if self._adds_midway else 0.5
        self._adopted: list[object] | None = None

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
        return [effect for effect in effects if isinstance(effect, self.held_in_drifts)]

    def _kicked(self, effects: Effects, apart: bool) -> list[LocalFlow]:
        """``apart`` says whether ``on_work`` is set."""
        return [flow for flow in effects.flows if not isinstance(flow, self.held_in_drifts)]

    def _adopt(self, effects: Effects) -> None:
        self._effects, held = effects, self._held(effects)
        if self._adopted is None or not are_same(held, self._adopted):
            self._hold(effects)
            self._adopted = held
        self._parts = dict[bool, list[tuple[LocalFlow, float]]]()
        self._factor = self._balancing(effects, (1 - self._early, self._early))

    def _first_kick(self) -> list[tuple[LocalFlow, float]]:
        """Its flows, each with its share of the step."""
        if (apart := self.on_work is not None) not in self._parts:
            flows = self._kicked(self._effects, apart)
            others = [flow for flow in flows if not flow.is_additive]
            self._parts[apart] = [
                *((flow, self._early) for flow in others),
                *((flow, 0.5) for flow in flows if flow.is_additive),
                *((flow, 0.5 - self._early) for flow in others[::-1] if self._adds_midway),
            ]
        return self._parts[apart]

    def _step(self, state: BatchState, draws: Draws, new: Array) -> Array:
        u = state.u
        for index in range(len(_DRIFTS)):
            if has_a_kick := index < len(self.drive_times):
                self.problem.set_time((state.step + self.drive_times[index]) * self.dt)
                if (effects := self.discrete.coefficients()) is not self._effects:
                    self._adopt(effects)
            if self.on_part is not None:
                self.on_part(None, u)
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
        with _KICK_EVENT:
            # In opposite orders, which keeps the step symmetric.
            for flow, share in self._first_kick()[:: 1 - 2 * which]:
                factor = self._factor if flow.is_additive else 1.0
                self._move(flow, Portion(self.dt, share, halves, factor * scale), u)

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """The last stage: over a whole step, the phase of a fast wave could come full circle."""
        scaled = complex(self._last_root) / (2 * SHORT * self.phase_scale)
        return StatePair(self._spare, new.u, scaled.real, scaled.imag)


class SplittingIntegrator(DriftsAndKicks):
    #: If set, it gets each stage of a drift, and the states at its two ends.
    on_stage: Callable[[Stage, Array, Array], None] | None = None

    def __init__(
        self, scheme: Splitting, problem: Problem, dt: float, lanes: int, allowance: Allowance
    ) -> None:
        self.drift = scheme.chosen_drift
        self.held_in_drifts = self.drift.holds
        self.may_kick_a_potential = not issubclass(StillTurn, self.drift.holds)
        super().__init__(scheme, problem, dt, lanes)
        self.parameters = {"clip": math.inf, **self.drift.parameters}
        self.phase_scale = self.drift.phase_scale(_DRIFTS)
        shares = list(dict.fromkeys(_DRIFTS))
        stages = self.drift.stages(self, [share * dt for share in shares], allowance)
        self.stages = dict(zip(shares, stages))
        self._stages_in_a_step = sum(len(self.stages[share]) for share in _DRIFTS)
        self.solver, self._last_root = self.stages[LONG][-1].solver, self.stages[SHORT][-1].root
        self._adopt(self.discrete.coefficients())

    @property
    def still_parts(self) -> tuple[StillTurn | None, StillTurn | None]:
        parts = super().still_parts
        return parts[::-1] if self.may_kick_a_potential else parts

    def _hold(self, effects: Effects) -> None:
        for stages in self.stages.values():
            for stage in stages:
                stage.adopt(effects)

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        if not index:
            self._sums, self._stages_left = np.zeros((2, self.lanes)), self._stages_in_a_step
        for stage in self.stages[_DRIFTS[index]]:
            self._stages_left -= 1
            before, u = u, self._spare if self._stages_left % 2 else new
            if (powers := self._lifting(before)) is None:
                stage.move_and_count(before, u, self._sums)
            else:
                stage.move_and_count(
                    np.ldexp(before, powers), u, lifted := np.zeros((2, self.lanes))
                )
                np.ldexp(u, -powers, out=u)
                self._sums += np.ldexp(lifted, -2 * powers)
            if self.on_stage is not None:
                self.on_stage(stage, before, u)
        return u

    def _finish(self, u: Array) -> None:
        self._sums[0] /= self._stages_in_a_step
        self._check_charge(self._sums)
