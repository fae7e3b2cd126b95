"""The midpoint step, for a batch of samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.cell_kernels import CellKernels
from ..discrete.coefficients import data_of
from ..discrete.operators import operators_of
from ..errors import ConvergenceError
from ..kernels.compiler import aligned_zeros
from ..noise import BrownianPath
from ..problem import Problem
from ..solvers import SolveFailure, make_solver
from ..support.parallel import anywhere
from ..support.types import Array, SolverParameters

_CUBIC_TOLERANCE = 1e-14
_CUBIC_ROUNDOFF = 1e-11
_CUBIC_ITERATIONS = 100
_CLEANUP_STEPS = 100

_NOISE_EVENT, _BLOCKS_EVENT = PETSc.Log.Event("SLDGNoise"), PETSc.Log.Event("SLDGBlocks")
_STEP_EVENT = PETSc.Log.Event("SLDGStep")


class Batch:
    """``size`` samples that step together. ``state`` is (unknowns, 2, size), cellwise orthonormal.

    ``bound`` is the clipping bound of the normal draws.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float,
        size: int,
        bound: float,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.problem, self.dt, self.size, self.bound = problem, dt, size, bound
        problem.set_time(0.0)
        self.data = data_of(problem)
        self.operators = operators = operators_of(problem)
        self.kernels = CellKernels(operators, size)
        self.solver = make_solver(
            operators.stiffness,
            lambda: operators.continuous_subspace,
            operators.block,
            dt,
            size,
            solver_parameters,
            options_prefix,
        )
        self._allowed_drift = max(1e-9, 1e3 * self.solver.ksp.getTolerances()[0])
        self.state, self._next = (aligned_zeros(operators.size, 2, size) for _ in range(2))
        if problem.nonlinearity is not None:
            self._previous = aligned_zeros(*self.state.shape)
        self._blocks = self.kernels.empty_blocks()
        self._increment = aligned_zeros(problem.quadrature.size, size)
        self._potential: Array | None = None
        self._preconditioned_for: Array | None = None
        self._initial = operators.project(problem.evaluate_initial())
        self.restart([0])
        self._potential_step()

    @property
    def t(self) -> float:
        return self.step * self.dt

    def restart(self, samples: Sequence[int]) -> None:
        """Go to the initial state. Lanes beyond the given samples repeat the last one."""
        self.samples = list(samples)
        self.state[...] = self._initial[:, :, None]
        self.step = 0

    def path(self, seed: int, **coupling: Any) -> BrownianPath:
        """The Brownian path of the present samples."""
        return BrownianPath(seed, self.samples, self.problem.modes, **coupling)

    def advance(self, normals: Array) -> None:
        """Take one step with the unclipped draws (modes, samples), or leave the state alone."""
        with _STEP_EVENT:
            self.data.check_mesh()
            self.problem.set_time((self.step + 0.5) * self.dt)
            try:
                self._solve(self.increment(normals), self._potential_step())
            except SolveFailure as failure:
                sample = self.samples[min(failure.lane, len(self.samples) - 1)]
                raise ConvergenceError(
                    f"The step from t = {self.t:.10g} failed for sample {sample}: {failure}. The "
                    "state is that of the last good step. Use a smaller dt, or check any "
                    "solver_parameters.",
                    sample,
                    self.t,
                ) from None
            else:
                self.state, self._next = self._next, self.state
                self.step += 1
            finally:
                self.problem.set_time(self.t)
            if self.operators.comm.size > 1 and self.step % _CLEANUP_STEPS == 0:
                PETSc.garbage_cleanup(self.operators.comm)

    def increment(self, normals: Array) -> Array | None:
        """ΔW at the quadrature points, in an array that the next call overwrites."""
        synthesis = self.data.synthesis()
        if synthesis is None:
            return None
        with _NOISE_EVENT:
            coefficients = math.sqrt(self.dt) * normals.clip(-self.bound, self.bound)
            if (spare := self.size - normals.shape[1]) > 0:
                coefficients = np.hstack([coefficients, coefficients[:, [-1] * spare]])
            synthesis(coefficients, self._increment)
        return self._increment

    def _potential_step(self) -> Array:
        """Δt Q, with the preconditioner rebuilt if Q has moved far from the one it knows."""
        potential = self.data.potential()
        if potential is not self._potential:
            self._potential, self._shared = potential, self.dt * potential
            # Only barriers go in: they keep H definite, which the factors and multigrid need.
            barriers, known = np.minimum(self._shared, 0.0), self._preconditioned_for
            if known is None or anywhere(
                self.operators.comm, (np.abs(barriers - known) > 2 + np.abs(known) / 2).any()
            ):
                self.kernels.multiplier_blocks(None, barriers, None, None, self._blocks)
                self.solver.set_typical_blocks(self._blocks[..., :1])
                self._preconditioned_for = barriers
        return self._shared

    def _solve(self, noise: Array | None, shared: Array) -> None:
        if self.problem.nonlinearity is None:
            self._solve_linear(noise, shared, None, self.state, self._next)
        else:
            self._solve_cubic(noise, shared)
        charge, change = self.kernels.extrapolate(self.state, self._next)
        # The last line of defence, against overflow and any solver that reports a false success.
        sound = np.abs(change) <= self._allowed_drift * charge
        if not (sound.all() and math.isfinite(charge.sum())):
            lane = int(np.argmin(sound))
            raise SolveFailure(
                f"the solve was inaccurate, and changed the charge {charge[lane]:.3g} by "
                f"{change[lane]:.3g}",
                lane,
            )

    def _solve_linear(
        self, noise: Array | None, shared: Array, cubic: Array | None, guess: Array, mid: Array
    ) -> None:
        with _BLOCKS_EVENT:
            self.kernels.multiplier_blocks(noise, shared, cubic, guess, self._blocks)
        self.solver.solve(self._blocks, self.state, guess, mid)

    def _solve_cubic(self, noise: Array | None, shared: Array) -> None:
        """Iterate on |u_mid|². Each iterate has a real multiplier, so each conserves charge."""
        cubic = self.dt * self.data.nonlinearity() / self.operators.weights
        self._solve_linear(noise, shared, cubic, self.state, self._next)
        before, settled = np.zeros(self.size), np.zeros(self.size, dtype=bool)
        for count in range(_CUBIC_ITERATIONS):
            self._next, self._previous = self._previous, self._next
            self._solve_linear(noise, shared, cubic, self._previous, self._next)
            norm, distance = np.sqrt(self.kernels.compare(self._next, self._previous))
            # With contraction ρ = distance / before, what remains is distance ρ / (1 - ρ).
            settled |= distance <= _CUBIC_TOLERANCE * norm
            settled |= distance**2 <= _CUBIC_TOLERANCE * norm * (before - distance)
            settled |= (count > 0) & (before <= distance) & (distance <= _CUBIC_ROUNDOFF * norm)
            if settled.all():
                return
            before = distance
        raise SolveFailure(
            f"the cubic term did not settle in {_CUBIC_ITERATIONS} iterations, as happens near "
            "blow-up or when |λ| |u|² dt is not small",
            int(np.argmin(settled)),
        )
