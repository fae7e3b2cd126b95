"""Solve (I + i(W - weight K)) x = u with a PETSc KSP, for a batch of samples.

K is Hermitian and shared by the samples. W is real, block diagonal, and may differ between them.
Vectors lie as in a ``StateLayout``, and W has the shape (cells, packed block, lanes).
"""

from petsctools import flatten_parameters

from ..support.agreement import agree
from ..support.types import SolverParameters
from .assembled import AssembledSolver
from .base import Solver, read_options
from .hermitian import HermitianSolver
from .kept import KeptSolver
from .plan import Allowance, SolverPlan
from .shell import ShellSolver

_SOLVER = ("ksp_", "pc_", "mat_type", "pmat_type")
_REPORTING = ("ksp_monitor", "ksp_view", "ksp_converged_reason", "ksp_converged_rate")


def make_solver(
    plan: SolverPlan,
    weight: float,
    parameters: SolverParameters | None,
    prefix: str | None,
    *,
    fixed: bool = False,
) -> Solver:
    """A tuned solver, unless the user's options ask for more than reports.

    ``fixed`` says that W is always that of ``set_typical_blocks``.
    """
    space = plan.space
    options = read_options(parameters, prefix)
    # The database has other things under a short or empty prefix, such as the script's own flags.
    own = flatten_parameters(dict(parameters or {}))
    chosen = [key for key in options.parameters if key in own or key.startswith(_SOLVER)]
    in_force = {key: options.parameters[key] for key in sorted(chosen)}
    agree(space.comm, {"solver_parameters and the options under options_prefix": in_force})
    if not all(key.startswith(_REPORTING) for key in chosen):
        return AssembledSolver(space, weight, options)
    if space.gauge is not None or not space.moves:
        return HermitianSolver(plan, weight, options)
    if fixed and plan.factors_pay_at_once:
        return KeptSolver(plan, weight, options)
    return ShellSolver(plan, weight, options, fixed)
