"""The paper's midpoint rule.

With the four fields of ``forms.midpoint_residual`` reduced to u, the state in the middle of a step
solves (I + i(W - K dt/2)) u_mid = u. K is the kinetic operator, and W holds half the angles by
which the real multipliers turn u. The step ends in 2 u_mid - u.

Flows that change the charge stand around that solve. Inside it, a forcing would lose its fine
modes, and a constant damping its exact law.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from ..cells.kernels import CellKernels
from ..equation import AnyProblem, System
from ..flows.base import DispersionValues, Effect, Gauge, Interval, LocalFlow, Portion
from ..flows.turns import DensityTurn, StillTurn, Turn
from ..kernels.layout import BatchState
from ..noise import clipping_bound
from ..noise.drivers import Draws
from ..solvers import Allowance, Solver, SolverPlan, make_solver
from ..space import BatchKernels, DiscreteComponent, Discretisation, MeshSpace, discretise
from ..space.coefficients import Effects
from ..support.parallel import anywhere
from ..support.types import Array, Clip
from .base import MemoryNeed, Move, Scheme, Stage, Step, feels_a_noise
from .checks import ChargeCheck
from .integrator import can_apply
from .kicks import OnComponent, balancing
from .memory import ProblemSize

# For the iteration on a nonlinear term.
_TOLERANCE = 1e-14
_ROUNDOFF = 1e-11
_ITERATIONS = 100

_IN_THE_MATRIX = DispersionValues, Gauge, StillTurn, Turn, DensityTurn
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
    uses_areas = False
    kick_times = ((0.5, 1.0),)
    noisy_order = 1.0

    clip: Clip = True

    def discretise(self, problem: AnyProblem) -> Discretisation:
        if isinstance(problem, System):
            raise ValueError(
                'scheme="midpoint" cannot take a System. Use scheme="auto", "splitting" or '
                '"tensor", or their steppers.'
            )
        return discretise(problem)

    def takes(self, component: DiscreteComponent, effect: Effect) -> bool:
        is_around_the_solve = isinstance(effect, LocalFlow) and not effect.keeps_charge
        return is_around_the_solve or type(effect) in _IN_THE_MATRIX

    def suits(self, problem: AnyProblem) -> bool:
        """Whether it can take the problem."""
        if isinstance(problem, System):
            return False
        (component,) = discretise(problem).components
        return all(can_apply(self, component, effect) for _, effect in component.coefficients.pairs)

    def order_of_means(self, discrete: Discretisation) -> float:
        return 1.0 if feels_a_noise(discrete.components[0], rough=True) else 2.0

    def memory_need(self, component: DiscreteComponent) -> MemoryNeed:
        equation = component.equation
        size = ProblemSize.of(equation)
        # The iterative solver has work vectors; the direct one, in 1D on one rank, none.
        vectors = 4 if equation.dimension == 1 == equation.mesh.comm.size else 9
        return MemoryNeed(
            size.unknowns * (110 * size.row_entries + 48 * size.block) + 2 * size.lu_bytes,
            size.unknowns * (16 * vectors + 6 * (size.block + 1)) + 8 * size.points,
        )

    def step(self, kernels: BatchKernels, dt: float, allowance: Allowance) -> Step:
        return MidpointStep(self, kernels, dt, allowance)


class MidpointStep(Step):
    feels_strong_noise = True
    phase_scales = (1.0,)

    def __init__(
        self, scheme: Midpoint, kernels: BatchKernels, dt: float, allowance: Allowance
    ) -> None:
        super().__init__(kernels, dt)
        (self._component,), (cells,) = self.discrete.components, kernels.components
        effects = self._component.coefficients()
        turn = effects.the(Turn)
        noises = turn.noises if turn else {}
        self._clipped = [driver.name for driver in noises if not driver.correlation_time]
        # A coarser step on a shared path clips the summed, unclipped draws with its own bound.
        self._bound = clipping_bound(scheme.clip, dt) if self._clipped else math.inf
        self.parameters = {"clip": self._bound}
        self.keeps_energy = not self._component.is_nonlinear
        plan = SolverPlan(cast("MeshSpace", self._component.space), cells.layout, allowance)
        solver = make_solver(plan, dt / 2, scheme.solver_parameters, scheme.options_prefix)
        self._solve = MidpointSolve(plan.space, cells, solver, self.checks[0], dt)
        self._compile(effects)

    @property
    def solver(self) -> Solver:
        return self._solve.solver

    @property
    def method(self) -> str:
        return self.solver.method

    def moves(self, state: BatchState, interval: Interval) -> Sequence[Move]:
        self.discrete.equation.clock.set(interval.at(0.5))
        effects = self._component.coefficients()
        if effects is not self._effects:
            self._compile(effects)
        return self._moves

    def _compile(self, effects: Effects) -> None:
        self._solve.take(effects)
        balance = balancing(effects, self.dt, [(1.0, 0.5)], self._component.space.comm)
        halved, added = list[Move](), list[Move]()
        for flow in effects.flows:
            if flow.is_additive and flow.is_rough:
                added.append(Move(OnComponent(flow, 0, self.kernels, balance), 1.0))
            elif not flow.keeps_charge:
                halved.append(Move(OnComponent(flow, 0, self.kernels), 0.5))
        self._moves = [*halved, Move([self._solve], 1.0), *added, *halved[::-1]]
        self._effects, self._may_gain = effects, self.checks[0].may_overflow()

    def increments(self, draws: Draws) -> list[Draws]:
        return [self.whole_increments(draws)]

    def whole_increments(self, draws: Draws) -> Draws:
        clipped = {name: draws[name].clip(-self._bound, self._bound) for name in self._clipped}
        return {**draws, **clipped}

    def check(self, u: Array) -> None:
        if self._may_gain:
            self.checks[0].refuse_overflow(u)


class MidpointSolve(Stage):
    """The part of the step that keeps the charge."""

    def __init__(
        self, space: MeshSpace, cells: CellKernels, solver: Solver, check: ChargeCheck, dt: float
    ) -> None:
        self._space, self._cells, self._check, self._dt = space, cells, check, dt
        self.solver = solver
        #: W, which has a block for each cell and sample.
        self._blocks = cells.empty_blocks()
        self._preconditioned_for: Array | None = None

    def take(self, effects: Effects) -> None:
        """Take new coefficients, and rebuild the preconditioner if the potential has moved far."""
        space, none = self._space, np.zeros_like(self._space.basis.weights)
        self._turn, self._nonlinear = effects.the(Turn), effects.the(DensityTurn)
        #: The angles by which the potential turns all samples.
        self._angles = none if effects.potential is None else self._dt * effects.potential
        barriers, known = space.barriers(self._angles), self._preconditioned_for
        if known is not None:
            has_moved = np.abs(barriers - known) > 2 + np.abs(known) / 2
            if not anywhere(space.comm, has_moved.any()):
                return
        # The wells of a drive come and go, so only those that stand still are typical.
        turn = effects.the(StillTurn)
        still = none if turn is None else self._dt * turn.values
        wells = still - space.barriers(still)
        blocks = self._cells.shared_blocks
        self.solver.set_typical_blocks(blocks(barriers + wells), blocks(barriers))
        self._preconditioned_for = barriers

    def move(self, portion: Portion, u: Array, out: Array) -> None:
        noise = self._turn.noise(self._cells, portion) if self._turn else None
        self._solve_linear(noise, u, u, out)
        if self._nonlinear:
            self._settle(self._nonlinear, noise, u, out)
        sums = np.zeros((2, self._cells.lanes))
        self._cells.extrapolate(u, out, sums)
        self._check.add(sums)
        self._check.verify(self.solver)

    def _solve_linear(self, noise: Array | None, old: Array, guess: Array, mid: Array) -> None:
        """One solve by PETSc's KSP, with the nonlinearity taken from ``guess``."""
        cells, dt = self._cells, self._dt
        with _BLOCKS_EVENT:
            if self._nonlinear is None:
                cells.multiplier_blocks(noise, self._angles, self._blocks)
            else:
                noise = self._nonlinear.with_far_angles(cells, dt, guess, noise)
                with_law = cells.for_law(self._nonlinear.law)
                with_law.multiplier_blocks(dt, noise, self._angles, guess, self._blocks)
        powers = self._check.lifting(old)
        if powers is None:
            self.solver.solve(self._blocks, old, guess, mid)
        else:
            self.solver.solve(self._blocks, np.ldexp(old, powers), np.ldexp(guess, powers), mid)
            np.ldexp(mid, -powers, out=mid)

    @cached_property
    def _spare(self) -> Array:
        return self._cells.layout.zeros()

    def _settle(self, term: DensityTurn, noise: Array | None, old: Array, mid: Array) -> None:
        """Iterate on |u_mid|². Each iterate has a real multiplier, so each conserves charge."""
        latest, previous, lanes = mid, self._spare, self._cells.lanes
        before, settled = np.zeros(lanes), np.zeros(lanes, dtype=bool)
        for count in range(_ITERATIONS):
            latest, previous = previous, latest
            self._solve_linear(noise, old, previous, latest)
            norm, distance = np.sqrt(self._cells.compare(latest, previous))
            allowed = _TOLERANCE * norm
            settled |= distance <= allowed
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
