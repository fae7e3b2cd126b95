"""Solve (I + i(W - (Δt/2) K)) u_mid = u_old with a PETSc KSP, for a batch of samples.

K is real, symmetric and shared by the samples. W is block diagonal and differs between them.
A batched complex vector has shape (unknowns, 2, samples), and W (cells, packed block, samples).
"""

from __future__ import annotations

from collections.abc import Callable

from petsctools import flatten_parameters

from ..support.firedrake_types import Mat
from ..support.types import SolverParameters
from .assembled import AssembledSolver
from .base import SolveFailure, Solver, read_options
from .shell import ShellSolver

__all__ = ["SolveFailure", "Solver", "make_solver"]

_SOLVER = ("ksp_", "pc_", "mat_type", "pmat_type")
_REPORTING = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "ksp_converged_rate")


def make_solver(
    stiffness: Mat,
    coarse_space: Callable[[], Mat],
    block: int,
    dt: float,
    batch: int,
    parameters: SolverParameters | None,
    prefix: str | None,
) -> Solver:
    """The tuned solver, unless the user's options ask for more than reports."""
    options = read_options(parameters, prefix)
    hamiltonian = stiffness.copy()
    hamiltonian.scale(-dt / 2)
    # The database has other things under a short or empty prefix, such as the script's own flags.
    own = flatten_parameters(dict(parameters or {}))
    chosen = [key for key in options.parameters if key in own or key.startswith(_SOLVER)]
    if all(key.startswith(_REPORTING) for key in chosen):
        return ShellSolver(hamiltonian, coarse_space, block, batch, options)
    return AssembledSolver(hamiltonian, block, options)
