"""Whether kept factors fit in memory, and whether they pay."""

import math
from dataclasses import dataclass
from functools import cached_property

from firedrake.petsc import PETSc

from ..kernels.layout import StateLayout
from ..mesh import spaces
from ..space import MeshSpace
from ..support.firedrake_types import Vec
from ..support.parallel import largest, total
from .direct.factors import Workspace

# Rough times in seconds on one core. Only their ratios count.
_OPERATION, _FRONT_ENTRY, _CYCLE_PER_ENTRY = 2.5e-11, 1e-8, 5e-10
#: What the iterative solver takes for a long step, on boxes and on simplices.
_USUAL_CYCLES = {False: 20, True: 45}
#: Around the factors, for a matrix that the noise changes and for a fixed one.
_CYCLES_WITH_FACTORS = {False: 10, True: 3}
_BASIS_VECTORS = 22


@dataclass(frozen=True)
class Allowance:
    """What an integrator may use beyond its estimate, and how long it will be in use."""

    spare_bytes: float = math.inf
    #: Steps times samples, on this member.
    sample_steps: float = math.inf


@dataclass
class SolverPlan:
    """For the ``matrices`` of one step, each of which is solved ``solves`` times in a step."""

    space: MeshSpace
    layout: StateLayout
    allowance: Allowance
    matrices: int = 1
    solves: float = 1

    @cached_property
    def workspace(self) -> Workspace:
        return Workspace(self.space.trace_basis, self.layout.lanes)

    @cached_property
    def work_vectors(self) -> tuple[Vec, Vec]:
        """The solvers take turns, so they share these."""
        first = PETSc.Vec().createMPI((self.layout.size, None), comm=self.space.basis.comm)
        return first, first.duplicate()

    @cached_property
    def spare_vector(self) -> Vec:
        return self.work_vectors[0].duplicate()

    @cached_property
    def vector_bytes(self) -> float:
        return 8 * largest(self.space.basis.comm, self.layout.size)

    @property
    def basis_fits(self) -> bool:
        """Whether the solvers may have FGMRES's vectors."""
        return self.matrices * _BASIS_VECTORS * self.vector_bytes <= self.allowance.spare_bytes

    @cached_property
    def factors_fit(self) -> bool:
        basis, spare = self.space.basis, self.allowance.spare_bytes
        # The order of elimination is itself about as large as K.
        sparse = 100 * self._row_entries * largest(basis.comm, basis.size)
        if sparse > spare:
            return False
        order = self.space.trace_basis.dissection
        vectors = 3 * self.layout.lanes * largest(basis.comm, order.rows)
        return sparse + 16 * (self.matrices * order.entries + order.scratch + vectors) <= spare

    @cached_property
    def factors_pay_at_once(self) -> bool:
        """For matrices that never change."""
        basis, mesh = self.space.basis, self.space.basis.space.mesh()
        iterating = self._iterating(_USUAL_CYCLES[spaces.is_simplex(mesh)])
        if spaces.dimension(mesh) < 3:
            # The estimate has room for them. But all ranks hold the unknowns between ranks.
            shared = len(self.space.trace_basis.dissection.shared) ** 2
            fits = 16 * (self.matrices + 4) * shared <= max(self.allowance.spare_bytes, 0)
            return fits and 8 * shared * _OPERATION <= iterating
        # A cut through a cube bounds the work from below, and spares large meshes the analysis.
        cut = float(total(basis.comm, basis.size)) ** (2 / 3) / 2
        if 50 * cut**2 * _OPERATION > iterating * basis.comm.size or not self.factors_fit:
            return False
        order = self.space.trace_basis.dissection
        once = order.factorising * _OPERATION + order.assembling * _FRONT_ENTRY
        solves = max(self.solves * self.allowance.sample_steps, 1)
        return order.operations * _OPERATION + once / solves < iterating

    def factors_beat(self, cycles: float, fixed: bool) -> bool:
        """As the preconditioner, in place of an iteration that took so many cycles."""
        if not self.factors_fit:
            return False
        solving = self.space.trace_basis.dissection.operations * _OPERATION
        return _CYCLES_WITH_FACTORS[fixed] * solving < self._iterating(cycles)

    @cached_property
    def _row_entries(self) -> float:
        stiffness = self.space.stiffness
        entries = stiffness.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        return float(entries / stiffness.getSize()[0])

    def _iterating(self, cycles: float) -> float:
        basis = self.space.basis
        entries = (self._row_entries + basis.block) * largest(basis.comm, basis.size)
        return cycles * entries * _CYCLE_PER_ENTRY
