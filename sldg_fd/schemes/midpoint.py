"""The midpoint rule, for a batch of samples.

Real multipliers go into its matrix. Flows that change the charge stand around the solve: inside it,
a forcing would lose its fine modes, and a constant damping its exact law.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..equation.problem import Problem
from ..flows.base import AtStart, DispersionValues, Effect, Gauge, LocalFlow, Portion
from ..flows.turns import DensityTurn, StillTurn, Turn
from ..kernels.layout import LANES, BatchState
from ..noise import clipping_bound
from ..noise.drivers import Draws
from ..solvers import Allowance, Solver, SolverPlan, make_solver
from ..space import discretise
from ..space.coefficients import Effects
from ..support.parallel import anywhere
from ..support.types import Array, Clip
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme, StatePair, feels_a_noise, overflow
from .memory import ProblemSize

# For the iteration on a nonlinear term.
_TOLERANCE = 1e-14
_ROUNDOFF = 1e-11
_ITERATIONS = 100
_BLOCKS_EVENT = PETSc.Log.Event("SLDGBlocks")


@dataclass(frozen=True)
class Midpoint(Scheme):
    """The paper's implicit midpoint rule, with clipped increments.

    Args:
        clip: True for the paper's bound on the normal draws but at least 4; a number; or False.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Midpoint(clip=5))
    """

    name = "midpoint"
    weak_order = 1.0
    least_lanes = LANES
    uses_areas = False

    clip: Clip = True

    def suits(self, problem: Problem) -> bool:
        """Whether it can take the problem."""
        if problem.names:
            return False
        effects = (effect for _, effect in discretise(problem).coefficients.pairs)
        return all(isinstance(e, AtStart) or (_takes(e) and not e.needs_axes) for e in effects)

    def order_of_means(self, problem: Problem) -> float:
        return 1.0 if feels_a_noise(problem, rough=True) else 2.0

    def memory_need(self, problem: Problem) -> MemoryNeed:
        size = ProblemSize.of(problem)
        # The iterative solver has work vectors; the direct one, in 1D on one rank, none.
        vectors = 4 if problem.dimension == 1 == problem.mesh.comm.size else 9
        return MemoryNeed(
            size.unknowns * (110 * size.row_entries + 48 * size.block) + 2 * size.lu_bytes,
            size.unknowns * (16 * vectors + 6 * (size.block + 1)) + 8 * size.points,
        )

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        return MidpointIntegrator(self, problem, dt, lanes, allowance)


def _takes(effect: Effect) -> bool:
    is_outside = isinstance(effect, LocalFlow) and not effect.keeps_charge
    return is_outside or type(effect) in (DispersionValues, Gauge, StillTurn, Turn, DensityTurn)


class MidpointIntegrator(Integrator):
    solver: Solver

    def __init__(
        self, scheme: Midpoint, problem: Problem, dt: float, lanes: int, allowance: Allowance
    ) -> None:
        super().__init__(scheme, problem, dt, lanes)
        effects = self.discrete.coefficients()
        noises = turn.noises if (turn := effects.the(Turn)) else {}
        self._clipped = [driver.name for driver in noises if not driver.correlation_time]
        # A coarser step on a shared path clips the summed, unclipped draws with its own bound.
        self._bound = clipping_bound(scheme.clip, dt) if self._clipped else math.inf
        self.parameters = {"clip": self._bound}
        plan = SolverPlan(self.discrete, self.layout, allowance)
        self.solver = make_solver(plan, dt / 2, scheme.solver_parameters, scheme.options_prefix)
        self._blocks = self.kernels.empty_blocks()
        self._preconditioned_for: Array | None = None
        #: What acted after the last solve, and has yet to act on ``_before``.
        self._trailing = list[tuple[LocalFlow, Portion]]()
        self._adopt(effects)

    def takes(self, effect: Effect) -> bool:
        return _takes(effect)

    def whole_step(self, draws: Draws) -> Portion:
        clipped = {name: draws[name].clip(-self._bound, self._bound) for name in self._clipped}
        return Portion(self.dt, 1.0, {**draws, **clipped}, math.sqrt(self.dt))

    def _adopt(self, effects: Effects) -> None:
        """Take new coefficients, and rebuild the preconditioner if Q has moved far."""
        self._effects, self._turn = effects, effects.the(Turn)
        self._nonlinear = effects.the(DensityTurn)
        outside = [flow for flow in effects.flows if not flow.keeps_charge]
        self._additive = [flow for flow in outside if flow.is_additive and flow.is_rough]
        self._halved = [flow for flow in outside if flow not in self._additive]
        self._factor, self._may_gain = self._balancing(effects, (0.5,)), self._may_overflow()
        kinetic, none = self.discrete.kinetic, np.zeros(self.problem.quadrature.size)
        self._shared = none if effects.potential is None else self.dt * effects.potential
        barriers, known = kinetic.barriers(self._shared), self._preconditioned_for
        if known is None or anywhere(
            kinetic.comm, (np.abs(barriers - known) > 2 + np.abs(known) / 2).any()
        ):
            # The wells of a drive come and go, so only those that stand still are typical.
            still = self.dt * turn.values if (turn := effects.the(StillTurn)) else none
            wells = still - kinetic.barriers(still)
            self.solver.set_typical_blocks(
                *map(self.kernels.shared_blocks, (barriers + wells, barriers))
            )
            self._preconditioned_for = barriers

    def _step(self, state: BatchState, draws: Draws, new: Array) -> Array:
        self.problem.set_time((state.step + 0.5) * self.dt)
        if (effects := self.discrete.coefficients()) is not self._effects:
            self._adopt(effects)
        whole, old = self.whole_step(draws), state.u
        half = Portion(self.dt, 0.5, whole.draws, whole.scale / 2)
        for flow in self._halved:
            flow.move_into(self.kernels, half, old, self._before)
            old = self._before
        noise = self._turn.noise(self.kernels, whole) if self._turn else None
        self._solve_linear(noise, old, old, new)
        if self._nonlinear:
            self._settle(self._nonlinear, noise, old, new)
        self.kernels.extrapolate(old, new, sums := np.zeros((2, self.lanes)))
        self._check_charge(sums)
        if not (self._additive or self._halved):
            return new
        balanced = Portion(self.dt, 1.0, whole.draws, self._factor * whole.scale)
        self._trailing = [
            (flow, balanced if flow.is_balanced else whole) for flow in self._additive
        ]
        self._trailing += [(flow, half) for flow in self._halved[::-1]]
        for flow, portion in self._trailing:
            flow.move(self.kernels, portion, new)
        if self._may_gain:
            sound = np.isfinite(self.kernels.compare(new, new)[0])
            if not sound.all():
                raise overflow(int(np.argmin(sound)))
        return new

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """What stands around the solve is no motion, so both states have it."""
        if self._trailing and not self._halved:
            self._before[...] = old.u
        while self._trailing:
            flow, portion = self._trailing.pop(0)
            flow.move(self.kernels, portion, self._before)
        return StatePair(self._before if self._additive or self._halved else old.u, new.u)

    def _solve_linear(self, noise: Array | None, old: Array, guess: Array, mid: Array) -> None:
        with _BLOCKS_EVENT:
            if self._nonlinear is None:
                self.kernels.multiplier_blocks(noise, self._shared, self._blocks)
            else:
                noise = self._nonlinear.with_far_angles(self.kernels, self.dt, guess, noise)
                kernels = self.kernels.for_law(self._nonlinear.law)
                kernels.multiplier_blocks(self.dt, noise, self._shared, guess, self._blocks)
        if (powers := self._lifting(old)) is None:
            self.solver.solve(self._blocks, old, guess, mid)
        else:
            self.solver.solve(self._blocks, np.ldexp(old, powers), np.ldexp(guess, powers), mid)
            np.ldexp(mid, -powers, out=mid)

    @cached_property
    def _before(self) -> Array:
        """What a solve starts from, where that is not the old state."""
        return self.layout.zeros()

    @cached_property
    def _spare(self) -> Array:
        return self.layout.zeros()

    def _settle(self, term: DensityTurn, noise: Array | None, old: Array, mid: Array) -> None:
        """Iterate on |u_mid|². Each iterate has a real multiplier, so each conserves charge."""
        latest, previous = mid, self._spare
        before, settled = np.zeros(self.lanes), np.zeros(self.lanes, dtype=bool)
        for count in range(_ITERATIONS):
            latest, previous = previous, latest
            self._solve_linear(noise, old, previous, latest)
            norm, distance = np.sqrt(self.kernels.compare(latest, previous))
            settled |= distance <= (allowed := _TOLERANCE * norm)
            if count:
                # With contraction ρ = distance / before, what remains is distance ρ / (1 - ρ).
                settled |= distance**2 <= allowed * (before - distance)
                settled |= (before <= distance) & (distance <= _ROUNDOFF * norm)
            if settled.all():
                if latest is not mid:
                    mid[...] = latest
                return
            before = distance
        raise term.unsettled(int(np.argmin(settled)), "is not small")
