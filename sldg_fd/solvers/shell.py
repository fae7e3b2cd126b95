"""The default solver: one KSP on the whole batch, with a shell matrix and preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..arguments import Array
from ..matrices import from_rows
from ..native import aligned_zeros
from ..parallel import total
from .base import Solver, packed_positions
from .chain import Chain, NotAChain
from .incomplete import IncompleteFactors
from .multigrid import multigrid
from .sparse import BatchMatrix

#: Above this mean diagonal entry of |H|, multigrid takes less time than the incomplete factors.
_MULTIGRID_STIFFNESS = 10.0
#: Above this norm of H, the direct solver's round-off would show in the charge.
_REFINEMENT_STIFFNESS = 1e9
# A residual ρ can change the charge by 4ρ, in the same direction at every step.
_TOLERANCE = 2e-15
KSP_TYPE = "bcgs"


class _Shell:
    """The context of a Python Mat or PC. It does not refer to the solver, so no cycle forms."""

    def __init__(self, batch: int) -> None:
        self.action: Callable[..., None]
        #: Passed to the action before the two vectors.
        self.arguments: tuple[Any, ...] = ()
        self._shape = (-1, 2, batch)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self.action(*self.arguments, x.array_r.reshape(self._shape), y.array_w.reshape(self._shape))

    apply = mult


class ShellSolver(Solver):
    def __init__(
        self, hamiltonian: Any, coarse_space: Callable[[], Any], block: int, batch: int, options: Any
    ) -> None:
        self._hamiltonian, self._coarse_space = hamiltonian, coarse_space
        self._block, self._batch = block, batch
        self._comm = comm = hamiltonian.comm.tompi4py()
        self._product = BatchMatrix(hamiltonian, block, batch)
        self._matrix, self._preconditioner = _Shell(batch), _Shell(batch)
        self._matrix.action = self._product.shifted

        sizes = (2 * batch * self._product.size, None)
        operator = PETSc.Mat().createPython((sizes, sizes), self._matrix, comm=comm)
        operator.setUp()
        self._rhs, self._x = operator.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(operator)
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(self._preconditioner)
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, divtol=1e30, max_it=5000)
        try:
            self._preconditioner.action = Chain(hamiltonian, block, batch).solve
            self.method = "direct"
            self.ksp.setType("preonly")
            if hamiltonian.norm(PETSc.NormType.INFINITY) > _REFINEMENT_STIFFNESS:
                self.ksp.setType("richardson")
                self.ksp.setNormType(PETSc.KSP.NormType.NONE)
                self.ksp.setTolerances(max_it=2)
        except NotAChain:
            stiffness = -hamiltonian.getDiagonal().sum() / hamiltonian.getSize()[0]
            self.method = "multigrid" if stiffness > _MULTIGRID_STIFFNESS else "incomplete"
            self.ksp.setType(KSP_TYPE)
            self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
            self.ksp.setInitialGuessNonzero(True)
        options.set_from_options(self.ksp)

    def set_typical_blocks(self, blocks: Array) -> None:
        if self.method == "direct":
            return
        cells, size = len(blocks), self._product.size
        dense = blocks[:, packed_positions(self._block), 0]
        diagonal = sp.bsr_array((dense, np.arange(cells), np.arange(cells + 1)), (size, size))
        diagonal = diagonal.tocsr()
        diagonal.eliminate_zeros()
        hamiltonian = from_rows(diagonal, self._comm)
        hamiltonian.axpy(1.0, self._hamiltonian, PETSc.Mat.Structure.DIFFERENT)
        with PETSc.Log.Event("SLDGPreconditioner"):
            if self.method == "multigrid":
                cycle = multigrid(hamiltonian, self._coarse_space(), self._block, self._batch)
                self._preconditioner.action = cycle.apply
            else:
                factors = IncompleteFactors(hamiltonian, self._block, self._batch)
                self._preconditioner.action = factors.apply
        hamiltonian.destroy()
        PETSc.garbage_cleanup(self._comm)

    def solve(self, blocks: Array, rhs: Array, x: Array) -> None:
        self._matrix.arguments = (blocks,)
        if self.method == "direct":
            self._preconditioner.arguments = (blocks,)
        self._rhs.placeArray(rhs.reshape(-1))
        self._x.placeArray(x.reshape(-1))
        try:
            self.ksp.solve(self._rhs, self._x)
        finally:
            self._rhs.resetArray()
            self._x.resetArray()
        if self.ksp.getConvergedReason() < 0:
            raise self._failure(self._worst_lane(blocks, rhs, x))

    def _worst_lane(self, blocks: Array, rhs: Array, x: Array) -> int:
        residual = aligned_zeros(*x.shape)
        self._product.shifted(blocks, x, residual, rhs=rhs)
        with np.errstate(all="ignore"):
            squares = total(self._comm, np.square(residual).sum(axis=(0, 1)))
            if not np.isfinite(squares).any():  # one sample's overflow has reached them all
                squares = total(self._comm, np.abs(blocks).sum(axis=(0, 1)))
        return int(np.argmax(squares))
