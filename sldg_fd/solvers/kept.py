"""Solvers around kept factors: direct for a fixed matrix, and a preconditioner for a noisy one."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..space.sparse import BatchMatrix
from ..support.firedrake_types import Options
from ..support.parallel import total
from ..support.types import Array
from .base import Solver
from .callbacks import BatchKSP
from .direct.factors import Factors
from .plan import SolverPlan

# Cycles that gain less than this are better left to the Krylov method.
_SLOWEST_RATE = 0.5


class KeptSolver(Solver):
    method = "kept factors"

    def __init__(self, plan: SolverPlan, weight: float, options: Options) -> None:
        self._plan, self._weight = plan, weight
        self._batch_ksp = BatchKSP(plan.layout, plan.space.basis.comm)
        self.ksp = self._batch_ksp.ksp
        self.ksp.setTolerances(rtol=1e-14)  # which the check of the charge goes by
        options.set_from_options(self.ksp)

    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        shell = self._batch_ksp
        shell.preconditioner.action = np.copyto  # lets the old factors go before new ones come
        shell.preconditioner.action = Factors(self._plan.workspace, self._weight, blocks).solve
        shell.matrix.action = partial(_multiply, self._plan, self._weight, blocks)

    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        assert blocks is None
        self._batch_ksp.run(self.ksp.solve, rhs, x)


def _multiply(plan: SolverPlan, weight: float, blocks: Array, x: Array, y: Array) -> None:
    """Only monitors ask for this, so nothing is kept for it."""
    matrix = BatchMatrix(plan.space.stiffness, plan.space.basis.block, plan.layout, -weight)
    matrix.shifted(np.repeat(blocks[..., None], plan.layout.lanes, axis=2), x, y)


class FactorIteration:
    """As ``InnerIteration``, but each cycle solves exactly for all except the noise."""

    def __init__(self, plan: SolverPlan, weight: float, typical: Array, norm: float) -> None:
        self._factors, self._typical = Factors(plan.workspace, weight, typical), typical
        self._kernels, self._comm = plan.workspace.kernels, plan.space.basis.comm
        self._work = plan.layout.zeros()
        #: The relative residual that the round-off of a solve leaves anyway.
        self._floor = min(1e-16 * (1 + norm), 0.01)
        self.cycles, self.stalled = 0, False

    def prepare(self, blocks: Array | None) -> None:
        self._blocks, self.cycles, self.stalled = blocks, 0, False

    def apply(self, aim: float, residual: Callable[[], float], x: Array, y: Array) -> None:
        """Approximate y = A⁻¹x for a unit vector x, while the KSP takes its residual to ``aim``."""
        if self._blocks is None:  # the factors are exact
            self._factors.solve(x, y)
            self.cycles += 1
        elif not self.stalled:
            self.stalled = not self._converge(max(0.5 * aim / residual(), self._floor), x, y)
        if self.stalled:
            self._factors.solve(x, y)
            self.cycles += 1

    def _converge(self, goal: float, x: Array, y: Array) -> bool:
        y[...], norm, count = 0.0, 1.0, 0
        while norm > goal:
            self._factors.solve(self._work if count else x, self._work)
            sums = np.zeros(x.shape[-1])
            self._kernels.correct(
                len(self._typical), self._blocks, self._typical, self._work, y, sums
            )
            before, norm = norm, math.sqrt(total(self._comm, sums.sum()))
            self.cycles, count = self.cycles + 1, count + 1
            if not norm < _SLOWEST_RATE * before:
                return norm < _SLOWEST_RATE**count
        return True
