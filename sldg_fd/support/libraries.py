"""Checks of what PETSc and Firedrake would pass over in silence."""

from collections.abc import Callable

from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

from ..errors import ConvergenceError
from .firedrake_types import Mat, Vec
from .parallel import largest
from .types import Array, Comm

_REASONS = PETSc.PC.FailedReason
_MUMPS_LACKS_MEMORY = -5, -7, -8, -9, -13, -19


def check_factors(preconditioner: PETSc.PC, what: str) -> None:
    """Factorise now. After a failure PETSc only notes it, and goes on to give infinities."""
    preconditioner.setUp()
    reason = largest(preconditioner.comm.tompi4py(), abs(preconditioner.getFailedReason()))
    if reason == _REASONS.NOERROR:
        return
    cause = next(name for name, value in vars(_REASONS).items() if value == reason)
    is_full = reason == _REASONS.FACTOR_OUTMEMORY
    if preconditioner.getFactorSolverType() == "mumps":
        status = preconditioner.getFactorMatrix().getMumpsInfog(1)
        cause, is_full = f"MUMPS's error {status}", is_full or status in _MUMPS_LACKS_MEMORY
    if is_full:
        raise MemoryError(
            f"The factors of {what} do not fit in the memory that the solver may use ({cause}). "
            "Use a coarser mesh or more ranks, or raise any limit that you have given to MUMPS."
        )
    raise ConvergenceError(
        f"PETSc could not factorise {what} ({cause}). Check any options that you have given to "
        "PETSc or MUMPS, and the units of the data."
    )


def refuse_while_taping(what: str) -> None:
    if annotate_tape():
        raise ValueError(
            f"firedrake.adjoint is annotating, but {what} is not recorded on its tape, so a "
            "gradient would miss it. Call pause_annotation() first; or, for a gradient, solve "
            "sldg_fd.forms.midpoint_residual with Firedrake's own solve."
        )


class VectorShell:
    """A function of real vectors, as PETSc's Python matrices and preconditioners call it."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function, self._factor = function, 1.0

    def scale(self, _: object, factor: float) -> None:
        self._factor *= factor

    def mult(self, _: object, x: Vec, y: Vec) -> None:
        y.array_w = self._factor * self._function(x.array_r)

    apply = mult


def shell_matrix(sizes: object, times: Callable[[Array], Array], comm: Comm) -> Mat:
    """A matrix without entries, whose product is ``times``."""
    return PETSc.Mat().createPython(sizes, VectorShell(times), comm).setUp()
