"""The default solver: one KSP on the whole batch, with a shell matrix and preconditioner."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.matrices import block_diagonal, from_rows
from ..kernels.compiler import aligned_zeros
from ..support.firedrake_types import Options, Vec
from ..support.parallel import total
from ..support.types import Array
from .base import Solver, packed_positions
from .callbacks import BatchKSP
from .chain import Chain, NotAChain
from .choice import Choice
from .inner import InnerIteration
from .kept import FactorIteration
from .multigrid import multigrid
from .relax import Format, Level
from .sparse import BatchMatrix

# A residual ρ can change the charge by 4ρ, in the same direction at every step.
_TOLERANCE = 2e-15
#: Above this root-mean-square diagonal of H, the incomplete factors alone need many cycles.
_MULTIGRID_STIFFNESS = 4.0
#: Above this norm of H, single precision loses the identity in I + iH.
_DOUBLE_STIFFNESS = 1e6
#: Round-off in its basis keeps one pass of GMRES from reducing a residual further.
_DEEPEST_REDUCTION = 1e-14
_RESTART = 8
#: From the first count of cycles on, factors are considered; at the second, they are taken if
#: they fit; at the third, a solve has failed.
_FEW_CYCLES, _PATIENCE, _MOST_CYCLES = 30, 200, 4000

_DIRECT, _FACTORS = "direct elimination", "kept noise-free factors"
_NO_ROOM = (
    "Cells this stretched or graded need kept factors, and those do not fit in memory. Raise "
    "memory_budget, use a smaller batch_size or more ranks, or improve the mesh."
)

_PRECONDITIONER_EVENT = PETSc.Log.Event("SLDGPreconditioner")


class ShellSolver(Solver):
    """Takes the direct solver where it applies, and otherwise iterates.

    If the cycles prove slow on this mesh, it changes to kept factors for good.
    """

    def __init__(self, choice: Choice, weight: float, options: Options) -> None:
        operators = choice.discrete.operators
        self._choice, self._weight, self._comm = choice, weight, operators.comm
        self._hamiltonian, self._block = operators.hamiltonian(weight), operators.block
        self._product = BatchMatrix(self._hamiltonian, self._block, choice.batch)
        self._shells = BatchKSP(operators.size, choice.batch, self._comm)
        self._shells.matrix.action, self.ksp = self._product.shifted, self._shells.ksp
        self._inner: InnerIteration | FactorIteration | None = None
        self._fixed_blocks: Array | None = None
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, divtol=1e30)
        try:
            chain = Chain(self._hamiltonian, self._block, choice.batch)
            self._shells.preconditioner.action, self.method = chain.solve, _DIRECT
        except NotAChain:
            self.method = ""
            self.ksp.setType("fgmres")
            self.ksp.setGMRESRestart(_RESTART)
            self._residual, self._correction = self._shells.operator.createVecs()
        options.set_from_options(self.ksp)

    @property
    def iterations(self) -> int:
        return super().iterations if self._inner is None else self._inner.cycles

    def _work(self) -> str:
        return f"{self.iterations} cycles of {self.method}"

    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        self._typical, self._fixed_blocks = blocks, None
        if self.method == _FACTORS:
            self._take_factors()
        elif self.method != _DIRECT:
            with _PRECONDITIONER_EVENT:
                self._take_cycles(barriers)
                PETSc.garbage_cleanup(self._comm)

    def _take_cycles(self, blocks: Array) -> None:
        diagonal = block_diagonal(blocks[:, packed_positions(self._block)])
        hamiltonian = from_rows(diagonal, self._comm)
        hamiltonian.axpy(1.0, self._hamiltonian, PETSc.Mat.Structure.DIFFERENT)
        norm = hamiltonian.norm(PETSc.NormType.INFINITY)
        form = Format(self._choice.batch, double=norm > _DOUBLE_STIFFNESS)
        level: Level
        stiffness = self._hamiltonian.getDiagonal().norm() / hamiltonian.getSize()[0] ** 0.5
        if stiffness > _MULTIGRID_STIFFNESS:
            operators, self.method = self._choice.discrete.operators, "multigrid"
            hats = operators.continuous_subspace
            level = multigrid(hamiltonian, operators.sign, hats, self._block, form)
        else:
            level, self.method = Level(hamiltonian, self._block, form), "incomplete factors"
        self._inner = InnerIteration(level, blocks, self._block, form, self._comm, norm)
        self._shells.preconditioner.action = self._inner.apply
        hamiltonian.destroy()

    def _take_factors(self) -> None:
        self._inner, self._shells.preconditioner.action = None, np.copyto  # frees the old one first
        norm = self._hamiltonian.norm(PETSc.NormType.INFINITY)
        self._inner = FactorIteration(self._choice, self._weight, self._typical, norm)
        self._shells.preconditioner.action, self.method = self._inner.apply, _FACTORS

    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        if blocks is None:
            if self._fixed_blocks is None:
                self._fixed_blocks = np.repeat(self._typical[..., None], rhs.shape[-1], axis=2)
            blocks = self._fixed_blocks
        if self._inner is not None and guess is not x:
            x[...] = guess
        may_change = self.method not in (_DIRECT, _FACTORS)
        self._attempt(blocks, rhs, x, _PATIENCE if may_change else _MOST_CYCLES)
        failed = self.ksp.getConvergedReason() < 0
        if may_change and (failed or self.iterations >= _FEW_CYCLES):
            if self._choice.factors_beat(math.inf if failed else self.iterations):
                self._take_factors()
                x[...], failed = rhs, True
            if failed:
                self._attempt(blocks, rhs, x, _MOST_CYCLES)
        if self.ksp.getConvergedReason() < 0:
            too_slow = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
            advice = _NO_ROOM if too_slow and self.method != _FACTORS else ""
            raise self._failure(self._worst_lane(blocks, rhs, x), advice)

    def _attempt(self, blocks: Array, rhs: Array, x: Array, most_cycles: int) -> None:
        shells = self._shells
        shells.matrix.arguments = shells.preconditioner.arguments = (blocks,)
        if self._inner is None:
            shells.run(self.ksp.solve, rhs, x)
        else:
            shells.run(partial(self._iterate, self._inner, blocks, most_cycles), rhs, x)

    def _iterate(
        self,
        inner: InnerIteration | FactorIteration,
        blocks: Array,
        most_cycles: int,
        rhs: Vec,
        x: Vec,
    ) -> None:
        """Solve for corrections, and update the residual by each.

        PETSc's own restart recomputes b - Ax, whose round-off lies above the goal if H is large.
        """
        ksp, residual, correction = self.ksp, self._residual, self._correction
        operator, scale = self._shells.operator, rhs.norm()
        inner.prepare(blocks)
        operator.mult(x, residual)
        residual.aypx(-1.0, rhs)
        if scale < residual.norm() < np.inf:  # rough data and a long step: zero is a better guess
            x.zeroEntries()
            rhs.copy(residual)
        goal = _TOLERANCE * scale
        while inner.cycles < most_cycles:
            aim = max(goal, _DEEPEST_REDUCTION * residual.norm())
            self._shells.preconditioner.arguments = (aim, ksp.getResidualNorm)
            ksp.setTolerances(rtol=0.0, atol=aim, max_it=_RESTART)
            ksp.solve(residual, correction)
            x.axpy(1.0, correction)
            reason = ksp.getConvergedReason()
            if reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT and (reason < 0 or aim == goal):
                return
            product = operator * correction
            residual.axpy(-1.0, product)
            product.destroy()

    def _worst_lane(self, blocks: Array, rhs: Array, x: Array) -> int:
        product = aligned_zeros(*x.shape)
        self._product.shifted(blocks, x, product)
        with np.errstate(all="ignore"):
            squares = total(self._comm, np.square(product - rhs).sum(axis=(0, 1)))
            if not np.isfinite(squares).any():  # one sample's overflow has reached them all
                squares = total(self._comm, np.abs(blocks).sum(axis=(0, 1)))
        return int(np.argmax(squares))
