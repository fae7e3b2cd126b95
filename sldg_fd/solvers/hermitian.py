"""The solver for a K that is complex, as with a vector potential.

The tuned solvers need a real one. Here PETSc keeps the LU factors of the matrix without its noise.
"""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..mesh import spaces
from ..space.matrices import from_rows
from ..space.sparse import BatchMatrix
from ..support.firedrake_types import Options
from ..support.libraries import check_factors
from ..support.parallel import total
from ..support.types import Array, Sparse
from .assembled import AssembledSolver
from .base import read_options
from .plan import SolverPlan

_TOLERANCE, _ROUNDOFF = 1e-15, 1e-13
#: An iteration that gains less than this is left for each sample's own factors.
_SLOWEST_RATE = 0.6


class HermitianSolver(AssembledSolver):
    method = "kept LU factors"

    def __init__(self, plan: SolverPlan, weight: float, options: Options) -> None:
        self._space, self._weight = plan.space, weight
        basis, comm = self._space.basis, self._space.comm
        options.set_default_parameter("ksp_type", "preonly")
        if spaces.dimension(basis.space.mesh()) > 1:
            options.set_default_parameter("pc_factor_mat_solver_type", "mumps")
        super().__init__(self._space, weight, options)
        sizes = (2 * basis.size, None), (PETSc.DECIDE, plan.layout.lanes)
        self._given, self._found = (PETSc.Mat().createDense(sizes, comm=comm).setUp() for _ in "bx")
        self._given.assemble(), self._found.assemble()
        nothing = from_rows(Sparse((basis.size, basis.size)), comm)
        self._blocks_alone = BatchMatrix(nothing, basis.block, plan.layout)

    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        super().set_typical_blocks(blocks, barriers)
        self._typical = blocks[..., None]

    def _by_factors(self, rhs: Array) -> Array:
        self._given.getDenseArray()[...] = rhs.reshape(2 * len(rhs), rhs.shape[-1])
        with self._options.inserted_options():
            check_factors(self.ksp.getPC(), "a step's matrix")
            self.ksp.matSolve(self._given, self._found)
        return np.array(self._found.getDenseArray(True), order="C").reshape(rhs.shape)

    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        if blocks is None:
            x[...] = self._by_factors(rhs)
            return
        rest, latest, before = blocks - self._typical, guess, np.inf
        while True:
            self._blocks_alone.shifted(rest, latest, given := np.empty_like(rhs), rhs)
            previous, latest = latest, self._by_factors(given + latest)
            change, size = total(self._space.comm, [np.sum(v**2) for v in (latest - previous, rhs)])
            if change <= _TOLERANCE**2 * size or not change < _SLOWEST_RATE**2 * before:
                break
            before = change
        if change <= _ROUNDOFF**2 * size:
            x[...] = latest
        else:
            self._one_by_one.solve(blocks, rhs, guess, x)

    @cached_property
    def _one_by_one(self) -> AssembledSolver:
        return AssembledSolver(self._space, self._weight, read_options(None, None))
