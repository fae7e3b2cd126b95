"""The high-order Strang splitting of Foster, dos Reis and Strange (arXiv:2210.17543).

A step is drift, kick, drift, kick, drift. A kick is the local flows that the drift does not hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..cells.effects import Effect, LocalFlow, Portion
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

_SHORT, _LONG = (3 - math.sqrt(3)) / 6, 1 / math.sqrt(3)
#: As shares of the step.
_DRIFTS = _SHORT, _LONG, _SHORT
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
        coefficients, drift = discretise(problem).coefficients, self.chosen_drift
        splits = feels_a_noise(problem) or any(
            coefficients.is_driven(type(flow)) or not flow.commutes_with_all(problem.mesh.comm)
            for flow in coefficients().flows
            if not isinstance(flow, drift.holds)
        )
        return min(drift.order, 2.0) if splits else drift.order

    def memory_need(self, problem: Problem) -> MemoryNeed:
        size, (kept, per_sample) = ProblemSize.of(problem), self.chosen_drift.memory_need(problem)
        return MemoryNeed(kept, per_sample + 48 * size.unknowns + 8 * size.points)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        return SplittingIntegrator(self, problem, dt, lanes, allowance)


class SplittingIntegrator(Integrator):
    drive_times = (_SHORT, 1 - _SHORT)
    feels_strong_noise, is_split = False, True
    #: If set, it gets each stage of a drift, and the states at its two ends.
    on_stage: Callable[[Stage, Array, Array], None] | None = None

    def __init__(
        self, scheme: Splitting, problem: Problem, dt: float, lanes: int, allowance: Allowance
    ) -> None:
        self.drift = scheme.chosen_drift
        self.held_in_drifts = self.drift.holds
        super().__init__(scheme, problem, dt, lanes)
        self.parameters = {"clip": math.inf, **self.drift.parameters}
        self.phase_scale = self.drift.phase_scale(_DRIFTS)
        shares = list(dict.fromkeys(_DRIFTS))
        stages = self.drift.stages(self, [share * dt for share in shares], allowance)
        self.stages = dict(zip(shares, stages))
        self.solver = self.stages[_LONG][-1].solver
        self._spare = self.layout.zeros()
        pairs = self.discrete.coefficients.pairs
        flows = [
            (bool(term.noises), e.is_additive) for term, e in pairs if isinstance(e, LocalFlow)
        ]
        # For order 2, an additive noise must enter when all other terms have acted up to its own
        # time. Beside another kind of noise it has order 1/2 anyway.
        self._adds_midway = (True, True) in flows and (True, False) not in flows
        self._held: list[Effect] | None = None
        self._adopt(self.discrete.coefficients())

    def takes(self, effect: Effect) -> bool:
        return isinstance(effect, (LocalFlow, *self.drift.holds))

    def _adopt(self, effects: Effects) -> None:
        self._effects = effects
        held = [effect for effect in effects if isinstance(effect, self.drift.holds)]
        if self._held is None or not are_same(held, self._held):
            for stages in self.stages.values():
                for stage in stages:
                    stage.adopt(effects)
            self._held = held
        flows = [flow for flow in effects.flows if flow not in held]
        others = [flow for flow in flows if not flow.is_additive]
        early = _SHORT if self._adds_midway else 0.5
        #: The first kick's flows, each with its share of the step.
        self._parts = [(flow, early) for flow in others]
        self._parts += [(flow, 0.5) for flow in flows if flow.is_additive]
        self._parts += [(flow, 0.5 - early) for flow in others[::-1] if self._adds_midway]
        self._factor = self._balancing(effects, (1 - early, early))

    def _step(self, state: BatchState, draws: Draws, new: Array) -> Array:
        u, count = state.u, 0
        sums = np.zeros((2, self.lanes))
        targets = new, self._spare  # the stages take turns with these
        for index, share in enumerate(_DRIFTS):
            if has_a_kick := index < len(self.drive_times):
                self.problem.set_time((state.step + self.drive_times[index]) * self.dt)
                if (effects := self.discrete.coefficients()) is not self._effects:
                    self._adopt(effects)
            if self.on_part is not None:
                self.on_part(None, u)
            for stage in self.stages[share]:
                before, u = u, targets[count % 2]
                self._take(stage, before, u, sums)
                count += 1
            if has_a_kick:
                self._kick(draws, u, index)
        sums[0] /= count
        self._check_charge(sums)
        self._spare = before
        return u

    def _take(self, stage: Stage, u: Array, out: Array, sums: Array) -> None:
        if (powers := self._lifting(u)) is None:
            stage.move_and_count(u, out, sums)
        else:
            stage.move_and_count(np.ldexp(u, powers), out, lifted := np.zeros_like(sums))
            np.ldexp(out, -powers, out=out)
            sums += np.ldexp(lifted, -2 * powers)
        if self.on_stage is not None:
            self.on_stage(stage, u, out)

    def _kick(self, draws: Draws, u: Array, which: int) -> None:
        """Its increments are ΔW/2 ± √3 H, where H has a twelfth of the variance of ΔW."""
        halves, scale = dict(draws), math.sqrt(self.dt) / 2
        for driver in self.problem.drivers:
            if driver.has_areas:
                both, rows = draws[driver.name], driver.rows
                halves[driver.name] = (np.subtract if which else np.add)(both[:rows], both[rows:])
        with _KICK_EVENT:
            # In opposite orders, which keeps the step symmetric.
            for flow, share in self._parts[:: 1 - 2 * which]:
                factor = self._factor if flow.is_additive else 1.0
                self._move(flow, Portion(self.dt, share, halves, factor * scale), u)

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """The last stage: over a whole step, the phase of a fast wave could come full circle."""
        scaled = complex(self.stages[_SHORT][-1].root) / (2 * _SHORT * self.phase_scale)
        return StatePair(self._spare, new.u, scaled.real, scaled.imag)
