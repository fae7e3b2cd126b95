"""The default solver: one KSP on the whole batch, with a shell matrix and preconditioner."""

import math
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ..mesh import spaces
from ..space.matrices import plus_blocks
from ..space.sparse import BatchMatrix
from ..support.blocks import block_diagonal, packed_positions
from ..support.firedrake_types import Mat, Options, Vec
from ..support.parallel import free_garbage, largest, total
from ..support.types import Array
from .base import Solver
from .callbacks import BatchKSP
from .direct.chain import Chain, NotAChain
from .iterative.inner import InnerIteration
from .iterative.multigrid import multigrid
from .iterative.relax import Format, Level
from .kept import FactorIteration
from .plan import SolverPlan

# A residual ρ can change the charge by 4ρ, in the same direction at every step.
_TOLERANCE = 2e-15
#: Above this root-mean-square diagonal of H, the incomplete factors alone need many cycles.
_MULTIGRID_STIFFNESS = 4.0
#: Above this norm of H, single precision loses the identity in I + iH.
_DOUBLE_STIFFNESS = 1e6
#: Round-off in its basis keeps one pass of GMRES from reducing a residual further.
_DEEPEST_REDUCTION = 1e-14
_RESTART = 8
#: In bytes. Above this, a Krylov basis would be most of the memory.
_SMALL_VECTOR = 2**22
#: Refinement that gains less than this in one pass needs a basis.
_SLOW_REFINEMENT = 0.1
#: With a larger W than this, it is the noise that makes a solve slow, and not the mesh.
_WEAK_NOISE = 0.3
_REASON = PETSc.KSP.ConvergedReason
#: From the first count of cycles on, another method is considered; at the second, factors are
#: taken if they fit; at the third, a solve has failed.
_FEW_CYCLES, _PATIENCE, _MOST_CYCLES = 30, 200, 4000

_DIRECT, _FACTORS = "direct elimination", "kept noise-free factors"
_NO_ROOM = (
    "Cells this stretched or graded need kept factors, and those do not fit in memory. Raise "
    "memory_budget, use a smaller batch_size or more ranks, or improve the mesh."
)

_PRECONDITIONER_EVENT = PETSc.Log.Event("SLDGPreconditioner")


class ShellSolver(Solver):
    """Takes the direct solver where it applies, and otherwise iterates.

    Large batches start by plain refinement, and get a Krylov basis only if that proves slow. If
    the cycles prove slow on this mesh, it changes for good to kept factors, or to one Krylov
    iteration for each cycle.
    """

    def __init__(self, plan: SolverPlan, weight: float, options: Options, fixed: bool) -> None:
        self._space = space = plan.space
        self._plan, self._weight, self._fixed = plan, weight, fixed
        self._comm, self._block = space.comm, space.basis.block
        self._shells = BatchKSP(plan.layout, self._comm)
        self.ksp = self._shells.ksp
        self._norm = abs(weight) * space.stiffness.norm(PETSc.NormType.INFINITY)
        self._inner: InnerIteration | FactorIteration | None = None
        self._has_basis = self._one_by_one = False
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, divtol=1e30)
        self._multiply_by(space.stiffness, -weight)
        try:
            if spaces.dimension(space.basis.space.mesh()) > 1:
                raise NotAChain
            chain = Chain(space.hamiltonian(weight), self._block, plan.layout.lanes)
            self._shells.preconditioner.action, self.method = chain.solve, _DIRECT
        except NotAChain:
            self.method = ""
            self._residual, self._correction = plan.work_vectors
            is_watched = any(key.startswith("ksp_") for key in options.parameters)
            if is_watched or (plan.vector_bytes <= _SMALL_VECTOR and plan.basis_fits):
                self._take_a_basis()
        options.set_from_options(self.ksp)

    def _multiply_by(self, matrix: Mat, weight: float = 1.0) -> None:
        self._product = BatchMatrix(matrix, self._block, self._plan.layout, weight)
        self._shells.matrix.action = self._product.shifted

    def _take_a_basis(self) -> None:
        if not self._has_basis:
            self._has_basis = True
            self.ksp.setType("fgmres")
            self.ksp.setGMRESRestart(_RESTART)

    @property
    def iterations(self) -> int:
        return super().iterations if self._inner is None else self._inner.cycles

    def _work(self) -> str:
        return f"{self.iterations} cycles of {self.method}"

    def _with_blocks(self, blocks: Array) -> Mat:
        diagonal = block_diagonal(blocks, packed_positions(self._block))
        return plus_blocks(-self._weight, self._space.stiffness, diagonal)

    def _for_each_sample(self) -> Array:
        return np.repeat(self._typical[..., None], self._plan.layout.lanes, axis=2)

    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        self._typical = blocks
        if self.method == _FACTORS:
            self._take_factors()
        elif self.method != _DIRECT:
            with _PRECONDITIONER_EVENT:
                self._take_cycles(barriers)
                free_garbage(self._comm)
        if self._fixed and self.method == _DIRECT:
            self._fixed_blocks = self._for_each_sample()
        elif self._fixed:  # the matrix takes them, which saves a copy for each sample
            self._multiply_by(matrix := self._with_blocks(blocks))
            matrix.destroy()

    def _take_cycles(self, blocks: Array) -> None:
        self._inner, self._shells.preconditioner.action = None, np.copyto  # frees the old one first
        hamiltonian, space = self._with_blocks(blocks), self._space
        norm = hamiltonian.norm(PETSc.NormType.INFINITY)
        form = Format(self._plan.layout.lanes, double=norm > _DOUBLE_STIFFNESS)
        level: Level
        diagonal = space.stiffness.getDiagonal().norm() / hamiltonian.getSize()[0] ** 0.5
        if abs(self._weight) * diagonal > _MULTIGRID_STIFFNESS:
            hats, self.method = space.continuous_subspace, "multigrid"
            sign = space.sign * math.copysign(1, self._weight)
            level = multigrid(hamiltonian, sign, hats, self._block, form)
        else:
            level, self.method = Level(hamiltonian, self._block, form), "incomplete factors"
        hamiltonian.destroy()
        self._inner = InnerIteration(level, blocks, self._block, form, self._comm, norm)
        self._inner.one_by_one = self._one_by_one
        self._shells.preconditioner.action = self._inner.apply
        if self._fixed:
            self._inner.prepare(self._for_each_sample())

    def _take_factors(self) -> None:
        self._inner, self._shells.preconditioner.action = None, np.copyto
        self._inner = FactorIteration(self._plan, self._weight, self._typical, self._norm)
        self._shells.preconditioner.action, self.method = self._inner.apply, _FACTORS

    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        if self._inner is None:
            given = (self._fixed_blocks if blocks is None else blocks,)
            self._shells.matrix.arguments = self._shells.preconditioner.arguments = given
            self._shells.run(self.ksp.solve, rhs, x)
            return
        if guess is not x:
            x[...] = guess
        self._attempt(blocks, rhs, x, self._patience)
        while self.method != _FACTORS and (self._has_failed or self.iterations >= _FEW_CYCLES):
            if not self._change_method(blocks):
                if self._has_failed:
                    self._attempt(blocks, rhs, x, _MOST_CYCLES)
                break
            x[...] = rhs
            self._attempt(blocks, rhs, x, self._patience)
        if self._has_failed:
            too_slow = self.ksp.getConvergedReason() == _REASON.DIVERGED_MAX_IT
            advice = _NO_ROOM if too_slow and self.method != _FACTORS else ""
            raise self._failure(self._worst_lane(blocks, rhs, x), advice)

    @property
    def _patience(self) -> int:
        return _MOST_CYCLES if self.method == _FACTORS else _PATIENCE

    @property
    def _has_failed(self) -> bool:
        return bool(self.ksp.getConvergedReason() < 0)

    def _change_method(self, blocks: Array | None) -> bool:
        """After a slow solve. False if nothing is left that would help."""
        plan, cycles = self._plan, math.inf if self._has_failed else self.iterations
        if plan.factors_beat(cycles, self._fixed):
            self._take_factors()
        elif self._noise_size(blocks) > _WEAK_NOISE:
            return False
        elif not self._one_by_one and (self._has_basis or plan.basis_fits):
            assert isinstance(self._inner, InnerIteration)
            self._inner.one_by_one = self._one_by_one = True
            self._take_a_basis()
        elif not self._fixed and plan.factors_fit:
            self._take_factors()
        else:
            return False
        return True

    def _noise_size(self, blocks: Array | None) -> float:
        if blocks is None:
            return 0.0
        extremes = np.stack([blocks.min(axis=2), blocks.max(axis=2)])
        return largest(self._comm, np.abs(extremes - self._typical))

    def _attempt(self, blocks: Array | None, rhs: Array, x: Array, most_cycles: int) -> None:
        assert self._inner is not None
        self._inner.prepare(blocks)
        self._blocks, self._shells.matrix.arguments = blocks, (blocks,)
        self._shells.run(partial(self._iterate, self._inner, most_cycles), rhs, x)

    def _iterate(
        self, inner: InnerIteration | FactorIteration, most_cycles: int, rhs: Vec, x: Vec
    ) -> None:
        """Solve for corrections, and update the residual by each.

        PETSc's own restart recomputes b - Ax, whose round-off lies above the goal if H is large.
        """
        ksp, residual, correction = self.ksp, self._residual, self._correction
        scale = rhs.norm()
        self._find_residual(rhs, x)
        if scale < residual.norm() < np.inf:  # rough data and a long step: zero is a better guess
            x.zeroEntries()
            rhs.copy(residual)
        goal = _TOLERANCE * scale
        if not self._has_basis and self._refine(inner, most_cycles, goal, x):
            return
        while inner.cycles < most_cycles:
            aim = max(goal, _DEEPEST_REDUCTION * residual.norm())
            self._shells.preconditioner.arguments = (aim, ksp.getResidualNorm)
            ksp.setTolerances(rtol=0.0, atol=aim, max_it=_RESTART)
            ksp.solve(residual, correction)
            x.axpy(1.0, correction)
            reason = ksp.getConvergedReason()
            if reason != _REASON.DIVERGED_MAX_IT and (reason < 0 or aim == goal):
                return
            self._find_residual(residual, correction)

    def _find_residual(self, rhs: Vec, x: Vec) -> None:
        """In one pass, and in place if ``rhs`` is the residual so far."""
        view = self._plan.layout.view
        start, values = view(rhs.array_r), view(x.array_r)
        self._product.shifted(self._blocks, values, view(self._residual.array), start)

    def _refine(
        self, inner: InnerIteration | FactorIteration, most_cycles: int, goal: float, x: Vec
    ) -> bool:
        """Without a basis. False if it has taken one, which must go on from here."""
        residual, correction = self._residual, self._correction
        norm = size = residual.norm()
        while goal < norm < math.inf and inner.cycles < most_cycles:
            residual.scale(1 / size)
            self._shells.preconditioner.arguments = (goal, lambda norm=norm: norm)
            self.ksp.solve(residual, correction)
            if inner.stalled:  # the cycles alone gain little, so take the step of least residual
                self._shells.operator.mult(correction, change := self._plan.spare_vector)
                correction.scale(change.dot(residual) / change.dot(change))
            x.axpy(norm, correction)
            self._find_residual(residual, correction)
            before, size = norm, residual.norm()
            norm *= size
            if size > _SLOW_REFINEMENT and norm > goal and self._plan.basis_fits:
                residual.scale(before)
                self._take_a_basis()
                self.ksp.setConvergedReason(_REASON.DIVERGED_MAX_IT)
                return False
        failure = _REASON.DIVERGED_MAX_IT if math.isfinite(norm) else _REASON.DIVERGED_NANORINF
        self.ksp.setConvergedReason(_REASON.CONVERGED_ATOL if norm <= goal < math.inf else failure)
        return True

    def _worst_lane(self, blocks: Array | None, rhs: Array, x: Array) -> int:
        product = self._plan.layout.zeros()
        self._product.shifted(blocks, x, product)
        with np.errstate(all="ignore"):
            squares = total(self._comm, np.square(product - rhs).sum(axis=(0, 1)))
            if not np.isfinite(squares).any():  # one sample's overflow has reached them all
                squares = total(
                    self._comm, np.abs(rhs if blocks is None else blocks).sum(axis=(0, 1))
                )
        return int(np.argmax(squares))
