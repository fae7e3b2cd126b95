"""What the two solvers share: their interface and the handling of options."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..support.firedrake_types import KSP, Options
from ..support.types import Array, SolverParameters

_REASONS = {v: k for k, v in vars(PETSc.KSP.ConvergedReason).items() if isinstance(v, int)}


class SolveFailure(Exception):
    """The step failed for the sample in position ``lane`` of the batch."""

    def __init__(self, reason: str, lane: int) -> None:
        super().__init__(reason)
        self.lane = lane


class Solver(ABC):
    ksp: KSP

    @property
    def iterations(self) -> int:
        """The work of the last solve, in applications of the preconditioner's basic cycle."""
        return int(self.ksp.getIterationNumber())

    @abstractmethod
    def solve(self, blocks: Array, rhs: Array, guess: Array, x: Array) -> None:
        """Solve into ``x``, which may be ``guess``, or raise SolveFailure on all ranks."""

    def set_typical_blocks(self, blocks: Array) -> None:  # noqa: B027
        """Tell the preconditioner the part of W that samples and steps share, as one sample."""

    def _failure(self, lane: int) -> SolveFailure:
        reason, iterations = _REASONS[self.ksp.getConvergedReason()], self.ksp.getIterationNumber()
        return SolveFailure(f"the KSP stopped with {reason} after {iterations} iterations", lane)


def read_options(parameters: SolverParameters | None, prefix: str | None) -> Options:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError('solver_parameters must be a dict, such as {"pc_type": "lu"}.')
    if prefix is not None and not isinstance(prefix, str):
        raise TypeError("options_prefix must be a string.")
    return OptionsManager(dict(parameters or {}), prefix, default_prefix="sldg_fd_")


def packed_positions(block: int) -> np.ndarray:
    """For each entry of a symmetric block, its place in the packed lower triangle."""
    i, j = np.indices((block, block))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return np.asarray(high * (high + 1) // 2 + low)
