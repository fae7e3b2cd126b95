"""The default solver: one KSP on the whole batch, with a shell matrix and preconditioner."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from ..discrete.matrices import block_diagonal, from_rows
from ..kernels.compiler import aligned_zeros
from ..support.firedrake_types import Mat, Options, Vec
from ..support.parallel import total
from ..support.types import Array
from .base import Solver, packed_positions
from .chain import Chain, NotAChain
from .inner import InnerIteration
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
_RESTART, _MOST_RESTARTS = 8, 500

_PRECONDITIONER_EVENT = PETSc.Log.Event("SLDGPreconditioner")


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """An exception inside a callback would leave the KSP's vectors locked for good."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt


class _Shell:
    """The context of a Python Mat or PC. It does not refer to the solver, so no cycle forms."""

    def __init__(self, batch: int) -> None:
        self.action: Callable[..., None]
        #: Passed to the action before the two vectors.
        self.arguments: tuple[object, ...] = ()
        self._shape = (-1, 2, batch)

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        self.action(*self.arguments, x.array_r.reshape(self._shape), y.array_w.reshape(self._shape))

    apply = mult


class ShellSolver(Solver):
    """Takes the direct solver where it applies, and otherwise iterates."""

    def __init__(
        self,
        hamiltonian: Mat,
        coarse_space: Callable[[], Mat],
        block: int,
        batch: int,
        options: Options,
    ) -> None:
        self._hamiltonian, self._coarse_space = hamiltonian, coarse_space
        self._block, self._batch = block, batch
        self._comm = comm = hamiltonian.comm.tompi4py()
        self._product = BatchMatrix(hamiltonian, block, batch)
        self._matrix, self._preconditioner = _Shell(batch), _Shell(batch)
        self._matrix.action = self._product.shifted
        self._inner: InnerIteration | None = None

        sizes = (2 * batch * self._product.size, None)
        operator = PETSc.Mat().createPython((sizes, sizes), self._matrix, comm=comm)
        operator.setUp()
        self._rhs, self._x = operator.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(operator)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._preconditioner)
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, divtol=1e30)
        try:
            self._preconditioner.action = Chain(hamiltonian, block, batch).solve
            self._direct = True
            self.ksp.setType("preonly")
        except NotAChain:
            self._direct = False
            self.ksp.setType("fgmres")
            self.ksp.setGMRESRestart(_RESTART)
            self._residual, self._correction = operator.createVecs()
        options.set_from_options(self.ksp)

    @property
    def iterations(self) -> int:
        return super().iterations if self._inner is None else self._inner.cycles

    def set_typical_blocks(self, blocks: Array) -> None:
        if self._direct:
            return
        with _PRECONDITIONER_EVENT:
            diagonal = block_diagonal(blocks[:, packed_positions(self._block), 0])
            hamiltonian = from_rows(diagonal, self._comm)
            hamiltonian.axpy(1.0, self._hamiltonian, PETSc.Mat.Structure.DIFFERENT)
            norm = hamiltonian.norm(PETSc.NormType.INFINITY)
            form = Format(self._batch, double=norm > _DOUBLE_STIFFNESS)
            level: Level
            stiffness = self._hamiltonian.getDiagonal().norm() / hamiltonian.getSize()[0] ** 0.5
            if stiffness > _MULTIGRID_STIFFNESS:
                level = multigrid(hamiltonian, self._coarse_space(), self._block, form)
            else:
                level = Level(hamiltonian, self._block, form)
            self._inner = InnerIteration(level, blocks, self._block, form, self._comm, norm)
            self._preconditioner.action = self._inner.apply
            hamiltonian.destroy()
            PETSc.garbage_cleanup(self._comm)

    def solve(self, blocks: Array, rhs: Array, guess: Array, x: Array) -> None:
        if not self._direct and guess is not x:
            x[...] = guess
        self._matrix.arguments = (blocks,)
        with _ctrl_c_deferred():
            self._rhs.placeArray(rhs.reshape(-1))
            self._x.placeArray(x.reshape(-1))
            if self._inner is None:
                self._preconditioner.arguments = (blocks,)
                self.ksp.solve(self._rhs, self._x)
            else:
                self._iterate(self._inner, blocks)
            self._preconditioner.arguments = ()  # they refer to the KSP, which owns the shell
            self._rhs.resetArray()
            self._x.resetArray()
        if self.ksp.getConvergedReason() < 0:
            raise self._failure(self._worst_lane(blocks, rhs, x))

    def _iterate(self, inner: InnerIteration, blocks: Array) -> None:
        """Solve for corrections, and update the residual by each.

        PETSc's own restart recomputes b - Ax, whose round-off lies above the goal if H is large.
        """
        ksp, residual, correction = self.ksp, self._residual, self._correction
        operator, scale = ksp.getOperators()[0], self._rhs.norm()
        inner.prepare(blocks)
        operator.mult(self._x, residual)
        residual.aypx(-1.0, self._rhs)
        if scale < residual.norm() < np.inf:  # rough data and a long step: zero is a better guess
            self._x.zeroEntries()
            self._rhs.copy(residual)
        goal = _TOLERANCE * scale
        for _ in range(_MOST_RESTARTS):
            aim = max(goal, _DEEPEST_REDUCTION * residual.norm())
            self._preconditioner.arguments = (aim, ksp.getResidualNorm)
            ksp.setTolerances(rtol=0.0, atol=aim, max_it=_RESTART)
            ksp.solve(residual, correction)
            self._x.axpy(1.0, correction)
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
