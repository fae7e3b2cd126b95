"""The eigenstates of the linear part, through SLEPc."""

from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from ..cells.sources import white_probes
from ..discrete.axes import AxisKinetic
from ..errors import warn_accuracy
from ..problem import Problem, check_problem
from ..support.agreement import collective, ranks_of
from ..support.arguments import whole_number
from ..support.limits import MOST_EIGENSTATES, check_count
from ..support.parallel import free_garbage, total
from ..support.types import Array
from . import spectrum
from .hamiltonian import Hamiltonian
from .on_axes import Shell, separable_inverse, shell_matrix
from .state import State

_SOLVER_ACCURACY, _LARGEST_RESIDUAL = 1e-8, 1e-5


@collective(ranks_of("problem"))
def eigenstates(problem: Problem, count: int) -> list[State]:
    """The ``count`` lowest states of the Hamiltonian without its nonlinearity, each of charge 1.

    They take the data of time 0. Their signs, and their basis inside a degenerate level, are the
    same on any number of ranks.
    """
    count, unknowns = whole_number("count", count, 1), check_problem(problem).space.dim()
    if count > unknowns:
        raise ValueError(
            f"count = {count} asks for more eigenstates than the {unknowns} unknowns of this mesh "
            "and degree; ask for fewer, or refine the mesh."
        )
    check_count("count", count, MOST_EIGENSTATES)
    spectrum.check_memory(count, unknowns, problem.mesh.comm)
    spectrum.slepc()
    hamiltonian = Hamiltonian(problem, linear=True, assembled=spectrum.is_dense(count, unknowns))
    # Shifted to be definite, so that it has a Cholesky factor.
    floor = hamiltonian.bottom - hamiltonian.least_scale
    potential, kinetic, inverse = hamiltonian.potential - floor, hamiltonian.operator, None
    if isinstance(kinetic, AxisKinetic):
        matrix, inverse = (
            shell_matrix(kinetic, potential),
            Shell(separable_inverse(kinetic, potential)),
        )
    else:
        matrix = hamiltonian.matrix(potential)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    values, vectors = spectrum.lowest(matrix, count, inverse)
    free_garbage(hamiltonian.comm)

    gaps = np.diff(values) > spectrum.SAME_LEVEL * values[1:]
    levels = np.split(vectors, np.flatnonzero(gaps) + 1, axis=1)
    probes = white_probes(hamiltonian.basis, max(level.shape[1] for level in levels))
    for index, level in enumerate(levels):
        # The first state is positive.
        against = (
            probes
            if index
            else np.c_[hamiltonian.project(np.ones(problem.quadrature.size)), probes]
        )
        overlaps = total(hamiltonian.comm, level.T @ against[:, : level.shape[1]])
        rotation, triangle = np.linalg.qr(overlaps)
        levels[index] = level @ (rotation * np.sign(np.diag(triangle)))
    chosen = np.ascontiguousarray(np.concatenate(levels, axis=1).T[:count])
    for index, u in enumerate(chosen):
        name = f"eigenstate {index}, the first such"
        if hamiltonian.warn_if_unresolved(name, u) or _warn_if_inaccurate(hamiltonian, index, u):
            break
    return [_checked_state(hamiltonian, u, height, floor) for u, height in zip(chosen, values)]


def _checked_state(hamiltonian: Hamiltonian, u: Array, height: float, floor: float) -> State:
    """``height`` is the solver's eigenvalue, above ``floor``."""
    state = hamiltonian.state(u)
    if abs(state.hamiltonian - floor - height) > _SOLVER_ACCURACY * height:
        # The state's own energy has more digits above a deep floor, unless a wall spoils it.
        return replace(state, hamiltonian=floor + height, chemical_potential=floor + height)
    return state


def _warn_if_inaccurate(hamiltonian: Hamiltonian, index: int, u: Array) -> bool:
    balance = hamiltonian.balance(u)
    if balance.residual <= _LARGEST_RESIDUAL + 1e6 * hamiltonian.roundoff(u, balance):
        return False
    warn_accuracy(
        f"Eigenstate {index}, the first such, has the residual {balance.residual:.1e}, so it is "
        "mixed with others. Soften any narrow, deep well of the potential, or ask for fewer."
    )
    return True
