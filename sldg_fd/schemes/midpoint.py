"""The midpoint rule, for a batch of samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc

from ..kernels.layout import LANES, aligned_zeros
from ..noise import BrownianPath, clipping_bound
from ..noise.base import Synthesis
from ..problem import Problem
from ..solvers import Allowance, SolverPlan, make_solver
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import TermValues
from .base import (
    UNLIMITED,
    BatchState,
    Integrator,
    MemoryNeed,
    SchemeOptions,
    StatePair,
    acting_terms,
    overflow,
    unsettled,
)
from .exchange import Exchange
from .memory import ProblemSize
from .paths import Draws, Path

# For the iteration on a nonlinear term.
_TOLERANCE = 1e-14
_ROUNDOFF = 1e-11
_ITERATIONS = 100

_NOISE_EVENT, _BLOCKS_EVENT = PETSc.Log.Event("SLDGNoise"), PETSc.Log.Event("SLDGBlocks")


@dataclass(frozen=True)
class Midpoint:
    """The paper's implicit midpoint rule, with clipped increments."""

    name: ClassVar[str] = "midpoint"
    weak_order: ClassVar[float] = 1.0
    least_lanes: ClassVar[int] = LANES

    options: SchemeOptions

    def __post_init__(self) -> None:
        if self.options.pade_degree is not None:
            raise ValueError(
                'pade_degree belongs to scheme="splitting"; add that, or leave it out.'
            )

    def strong_order(self, problem: Problem) -> float:
        if problem.modes and problem.forcing:  # they do not commute
            return 0.5
        return 1.0 if problem.modes or problem.forcing else 2.0

    def order_of_means(self, problem: Problem) -> float:
        return 1.0 if acting_terms(problem) & {"noise", "forcing"} else 2.0

    def draws_per_step(self, problem: Problem) -> int:
        return problem.modes

    def path(
        self,
        problem: Problem,
        seed: int,
        samples: Sequence[int],
        *,
        coarsening: int = 1,
        halved: bool = False,
    ) -> Path:
        return Path(BrownianPath, problem, seed, samples, coarsening, halved)

    def memory_need(self, problem: Problem) -> MemoryNeed:
        size = ProblemSize.of(problem)
        # The iterative solver has work vectors; the direct one, in 1D on one rank, none.
        vectors = 4 if problem.dimension == 1 == problem.mesh.comm.size else 9
        return MemoryNeed(
            size.unknowns * (110 * size.row_entries + 48 * size.block),
            size.unknowns * (16 * vectors + 6 * (size.block + 1)) + 8 * size.points,
        )

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        return MidpointIntegrator(problem, dt, lanes, self.options, allowance)


class MidpointIntegrator(Integrator):
    drive_times = (0.5,)

    def __init__(
        self, problem: Problem, dt: float, lanes: int, options: SchemeOptions, allowance: Allowance
    ) -> None:
        # A coarser step on a shared path clips the summed, unclipped draws with its own bound.
        self._bound = clipping_bound(options.clip, dt) if problem.modes else math.inf
        self.parameters, self.draws_per_step = {"clip": self._bound}, problem.modes
        super().__init__(problem, dt, lanes)
        self._operators, plan = self.discrete.operators, SolverPlan(self.discrete, lanes, allowance)
        self.solver = make_solver(plan, dt / 2, options.solver_parameters, options.options_prefix)
        self._blocks = self.kernels.empty_blocks()
        self._increment = aligned_zeros(problem.quadrature.size, lanes)
        self._exchange = Exchange(self._operators, self.kernels, dt, dt, (0.5,))
        self._preconditioned_for: Array | None = None
        self._forcing_draws: Array | None = None
        self._adopt(self.discrete.coefficients())

    def increment(self, draws: Draws) -> Array | None:
        return self._synthesise(self.discrete.coefficients().noise, draws.noise)

    def _synthesise(self, synthesis: Synthesis | None, draws: Array) -> Array | None:
        if synthesis is None:
            return None
        with _NOISE_EVENT:
            coefficients = math.sqrt(self.dt) * draws.clip(-self._bound, self._bound)
            synthesis(self._padded(coefficients), self._increment)
        return self._increment

    def _adopt(self, values: TermValues) -> None:
        """Take new coefficients, and rebuild the preconditioner if Q has moved far."""
        self._values, weights = values, self._operators.weights
        potential = values.potential
        self._shared = np.zeros_like(weights) if potential is None else self.dt * potential
        barriers, known = self._operators.barriers(self._shared), self._preconditioned_for
        if known is None or anywhere(
            self._operators.comm, (np.abs(barriers - known) > 2 + np.abs(known) / 2).any()
        ):
            # The wells of a drive come and go, so only those that stand still are typical.
            still = np.zeros_like(weights) if values.linear is None else self.dt * values.linear
            wells = still - self._operators.barriers(still)
            self.solver.set_typical_blocks(
                *map(self.kernels.shared_blocks, (barriers + wells, barriers))
            )
            self._preconditioned_for = barriers

    def _step(self, state: BatchState, draws: Draws, new: Array) -> None:
        self.problem.set_time((state.step + 0.5) * self.dt)
        if (values := self.discrete.coefficients()) is not self._values:
            self._adopt(values)
        noise, old = self._synthesise(values.noise, draws.noise), state.u
        if values.damping is not None:
            self._announce("damp", old)
            old = self._exchange.damp(values, self.dt / 2, old, self._before)
        self._solve_linear(noise, old, old, new)
        if values.nonlinear is not None:
            self._settle(noise, old, new)
        self.kernels.extrapolate(old, new, sums := np.zeros((2, self.lanes)))
        self._check_charge(sums)
        if draws.forcing is not None:  # here it needs no array of its own
            self._forcing_draws = self._padded(draws.forcing)
            self._exchange.force(values, self._forcing_draws, new, new)
        if values.damping is not None:
            self._announce("damp", new)
            self._exchange.damp(values, self.dt / 2, new, new)
        if self._exchange.may_overflow:
            sound = np.isfinite(self.kernels.compare(new, new)[0])
            if not sound.all():
                raise overflow(int(np.argmin(sound)))

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """Damping and forcing are no motion, so both states have them."""
        if self._forcing_draws is not None:
            before = old.u if self.problem.damping is None else self._before
            self._exchange.force(self._values, self._forcing_draws, before, self._before)
            self._forcing_draws = None
        if self.problem.damping is not None:
            self._exchange.damp(self._values, self.dt / 2, self._before, self._before)
        is_open = self.problem.damping is not None or self.problem.forcing is not None
        return StatePair(self._before if is_open else old.u, new.u)

    def _solve_linear(self, noise: Array | None, old: Array, guess: Array, mid: Array) -> None:
        with _BLOCKS_EVENT:
            if (law := self._values.nonlinear) is None:
                self.kernels.multiplier_blocks(noise, self._shared, self._blocks)
            else:
                kernels = self.kernels.for_law(law)
                kernels.multiplier_blocks(self.dt, noise, self._shared, guess, self._blocks)
        self._solve(self.solver, self._blocks, old, guess, mid)

    @cached_property
    def _before(self) -> Array:
        """What a step starts from, where that is not the old state."""
        return aligned_zeros(self._operators.size, 2, self.lanes)

    @cached_property
    def _spare(self) -> Array:
        return aligned_zeros(self._operators.size, 2, self.lanes)

    def _settle(self, noise: Array | None, old: Array, mid: Array) -> None:
        """Iterate on |u_mid|². Each iterate has a real multiplier, so each conserves charge."""
        latest, previous = mid, self._spare
        before, settled = np.zeros(self.lanes), np.zeros(self.lanes, dtype=bool)
        for count in range(_ITERATIONS):
            latest, previous = previous, latest
            self._solve_linear(noise, old, previous, latest)
            norm, distance = np.sqrt(self.kernels.compare(latest, previous))
            # With contraction ρ = distance / before, what remains is distance ρ / (1 - ρ).
            settled |= distance <= _TOLERANCE * norm
            settled |= distance**2 <= _TOLERANCE * norm * (before - distance)
            settled |= (count > 0) & (before <= distance) & (distance <= _ROUNDOFF * norm)
            if settled.all():
                if latest is not mid:
                    mid[...] = latest
                return
            before = distance
        raise unsettled(self._values, int(np.argmin(settled)), "is not small")
