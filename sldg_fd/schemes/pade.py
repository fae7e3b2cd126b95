"""A drift by a diagonal Padé approximant, which is a product of midpoint steps of complex lengths.

Its matrices are the same for all samples and steps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..equation.problem import Problem
from ..flows.additive import Feed
from ..flows.base import DispersionValues, Gauge, Portion
from ..flows.turns import StillTurn
from ..solvers import Allowance, Solver, SolverPlan, make_solver
from ..space.coefficients import Effects
from ..support.arguments import whole_number
from ..support.types import Array, Tree
from .base import Integrator, MemoryNeed
from .drift import Drift, Stage
from .memory import ProblemSize
from .rational import pace, pade_roots, saturating_roots

_HIGHEST_DEGREE = 8
#: Multigrid needs I - H definite, so it is told of no larger shift.
_LARGEST_SHIFT = 0.6
#: The memory that factorising takes for a while, in sets of factors.
_FACTORISING = 2


@dataclass(frozen=True)
class PadeDrift(Drift):
    """Each ``degree`` costs one solve; or two, if the phase of a step levels off at a ``cap``."""

    holds = DispersionValues, Gauge, StillTurn, Feed

    degree: int = 2
    cap: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", whole_number("pade_degree", self.degree, 1))
        if self.degree > _HIGHEST_DEGREE:
            raise ValueError(
                f"pade_degree must be at most {_HIGHEST_DEGREE}, but is {self.degree}; beyond "
                "that, a smaller dt gains more."
            )

    @property
    def order(self) -> float:
        return 2.0 * self.degree

    @property
    def parameters(self) -> Tree:
        return {"pade_degree": self.degree}

    def roots(self, share: float, sign: float = 1.0) -> list[complex]:
        """For a drift over this share of a step, and the dispersion's sign."""
        if self.cap == math.inf:
            return pade_roots(self.degree)
        return saturating_roots(self.degree, share * self.cap, sign)

    def phase_scale(self, shares: Sequence[float]) -> float:
        """The phase at which it slows a wave packet as much as a midpoint step does at 1/2."""
        if self.cap < math.inf:
            phases = np.linspace(0, self.cap, 201)
            speeds = sum(share * pace(self.roots(share), share * phases) for share in shares)
            return float(2 * phases[np.argmax(speeds < 16 / 17)])
        degree = self.degree
        slowing = sum(s ** (2 * degree + 1) for s in shares) / math.perm(2 * degree, degree) ** 2
        return float(2 * (16 * slowing) ** (-0.5 / degree))

    def memory_need(self, problem: Problem) -> MemoryNeed:
        """With factors in 1D and 2D, where they are the smaller, and else the iterative solver."""
        size, solvers = ProblemSize.of(problem), 2 * len(self.roots(0.5))
        kept, per_sample = 70 * size.row_entries, 16 * 2
        if size.lu_bytes:
            return MemoryNeed(solvers * size.lu_bytes, 32 * (solvers + 1) * size.unknowns)
        if problem.dimension < 3:
            fill = size.block + (6 if problem.dimension == 1 else 4 * math.log2(2 + size.unknowns))
            kept += int(16 * (solvers + _FACTORISING) * fill)
        else:
            kept += solvers * (45 * size.row_entries + 48 * size.block)
            per_sample += 48 + 4 * (size.block + 1) + solvers * (32 + 2 * (size.block + 1))
        return MemoryNeed(size.unknowns * kept, size.unknowns * per_sample)

    def stages(
        self, integrator: Integrator, lengths: Sequence[float], allowance: Allowance
    ) -> list[list[Stage]]:
        sign = integrator.discrete.kinetic.sign
        roots = [self.roots(length / integrator.dt, sign) for length in lengths]
        count = len(roots[0])
        if not integrator.problem.moves:
            return [[Rest(integrator, t / count)] * count for t in lengths]
        matrices, solves = len(lengths) * count, 3 / len(lengths)
        plan = SolverPlan(integrator.discrete, integrator.layout, allowance, matrices, solves)
        return [[PadeStage(integrator, plan, z, t) for z in own] for own, t in zip(roots, lengths)]


class PadeStage(Stage):
    """u ← 2 Re(z) (z - iτA)⁻¹ u - u, for one root z and a drift of length τ."""

    solver: Solver

    def __init__(self, integrator: Integrator, plan: SolverPlan, root: complex, tau: float) -> None:
        self._kernels, self._kinetic = integrator.kernels, integrator.discrete.kinetic
        self.root, self._weight = root, tau / root.real
        self.midpoint_length = 2 * self._weight
        options = integrator.scheme.solver_parameters, integrator.scheme.options_prefix
        self.solver = make_solver(plan, self._weight, *options, fixed=True)

    def adopt(self, effects: Effects) -> None:
        basis, sign = self._kernels.basis, self._kinetic.sign * math.copysign(1, self._weight)
        still = turn.values if (turn := effects.the(StillTurn)) else np.zeros_like(basis.weights)
        whole, barriers = map(self._kernels.shared_blocks, (still, self._kinetic.barriers(still)))
        diagonal, shift = np.equal(*np.tril_indices(basis.block)), self.root.imag / self.root.real
        self.solver.set_typical_blocks(
            2 * self._weight * whole + shift * diagonal,
            2 * self._weight * barriers + sign * min(sign * shift, _LARGEST_SHIFT) * diagonal,
        )

    def move(self, u: Array, out: Array) -> None:
        self.move_and_count(u, out, np.zeros((2, self._kernels.lanes)))

    def move_and_count(self, u: Array, out: Array, sums: Array) -> None:
        self.solver.solve(None, u, u, out)
        self._kernels.extrapolate(u, out, sums)


class Rest(Stage):
    """Without a dispersion, the potential turns u in each cell, exactly."""

    def __init__(self, integrator: Integrator, length: float) -> None:
        self._kernels, self._portion = integrator.kernels, Portion(length, 1.0, {}, 0.0)
        self.midpoint_length = 0.0

    def adopt(self, effects: Effects) -> None:
        self._turn = effects.the(StillTurn)

    def move(self, u: Array, out: Array) -> None:
        out[...] = u
        if self._turn is not None:
            self._turn.move(self._kernels, self._portion, out)
