"""What the solvers share: their interface and the handling of options."""

from abc import ABC, abstractmethod

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..errors import SolveFailure
from ..support.arguments import petsc_parameters, petsc_prefix
from ..support.firedrake_types import KSP, Options
from ..support.types import Array, SolverParameters

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}


class Solver(ABC):
    ksp: KSP
    #: For a run's summary.
    method: str

    @property
    def iterations(self) -> int:
        """The work of the last solve, in applications of the preconditioner's basic cycle."""
        return int(self.ksp.getIterationNumber())

    @abstractmethod
    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        """Solve into ``x``, which may be ``guess``, or raise SolveFailure on all ranks.

        Without ``blocks``, W is the typical one. Call it inside ``ctrl_c_deferred``.
        """

    @abstractmethod
    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        """The part of W that samples and steps share, (cells, packed block), and its barriers.

        Multigrid takes only those, which keeps its matrix definite.
        """

    def _failure(self, lane: int, advice: str = "") -> SolveFailure:
        reason = _REASONS[self.ksp.getConvergedReason()]
        return SolveFailure(f"the KSP stopped with {reason} after {self._work()}", lane, advice)

    def _work(self) -> str:
        return f"{self.iterations} iterations"


def read_options(parameters: SolverParameters | None, prefix: str | None) -> Options:
    given = petsc_parameters("solver_parameters", parameters)
    return OptionsManager(given, petsc_prefix("options_prefix", prefix), default_prefix="sldg_fd_")
