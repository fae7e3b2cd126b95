"""The eigenstates of the linear part, through SLEPc."""

from dataclasses import replace
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from ..cells.sources import white_probes
from ..equation import only_component
from ..equation.problem import Problem
from ..errors import warn_accuracy
from ..space import MeshSpace
from ..support.agreement import collective, ranks_of
from ..support.arguments import whole_number
from ..support.libraries import VectorShell
from ..support.limits import MOST_EIGENSTATES, check_count
from ..support.parallel import free_garbage, total
from ..support.progress import Progress
from ..support.types import Array
from . import spectrum
from .landscape import Landscape
from .state import State

_SOLVER_ACCURACY, _LARGEST_RESIDUAL = 1e-8, 1e-5


@collective(ranks_of("problem"))
def eigenstates(problem: Problem, count: int, *, progress: bool | None = None) -> list[State]:
    """The ``count`` lowest states of the Hamiltonian without its nonlinearity, each of charge 1.

    They take the data of time 0. Their signs, and their basis inside a degenerate level, are the
    same on any number of ranks.

    Args:
        problem: a ``Problem``, which needs no initial value.
        count: how many states to find.
        progress: as for ``ground_state``.

    Returns:
        A list of ``State``, from the lowest up.

    Example:
        >>> levels = [each.hamiltonian for each in sl.eigenstates(problem, 3)]
    """
    count = whole_number("count", count, 1)
    component = only_component(problem, "eigenstates")
    unknowns = component.unknowns
    if count > unknowns:
        raise ValueError(
            f"count = {count} asks for more eigenstates than the {unknowns} unknowns of this mesh "
            "and degree; ask for fewer, or refine the mesh."
        )
    check_count("count", count, MOST_EIGENSTATES)
    parts = 1 if component.gauge is None else 2
    spectrum.check_memory(parts * count, parts * unknowns, problem.mesh.comm)
    spectrum.slepc()
    with Progress(progress, problem.mesh.comm, "eigenstates") as shown:
        return (_real_states if component.gauge is None else _complex_states)(problem, count, shown)


def _real_states(problem: Problem, count: int, progress: Progress) -> list[State]:
    is_dense = spectrum.is_dense(count, problem.unknowns)
    landscape = Landscape(problem, [1.0], linear=True, assembled=is_dense)
    (hamiltonian,) = landscape.parts
    # Shifted to be definite, so that it has a Cholesky factor.
    floor = hamiltonian.bottom - hamiltonian.least_scale
    potential = hamiltonian.potential - floor
    matrix, inverse = hamiltonian.space.matrix(potential), None
    if matrix.getType() == PETSc.Mat.Type.PYTHON:  # which has no entries to factorise
        inverse = VectorShell(hamiltonian.space.rough_inverse(potential))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    values, vectors = spectrum.lowest(matrix, count, hamiltonian.least_scale, progress, inverse)
    free_garbage(hamiltonian.comm)

    levels = _levels(values, vectors)
    probes = white_probes(hamiltonian.basis, max(level.shape[1] for level in levels))
    for index, level in enumerate(levels):
        # The first state is positive.
        against = (
            probes
            if index
            else np.c_[hamiltonian.basis.project(np.ones((problem.quadrature.size, 1))), probes]
        )
        overlaps = total(hamiltonian.comm, level.T @ against[:, : level.shape[1]])
        rotation, triangle = np.linalg.qr(overlaps)
        levels[index] = level @ (rotation * np.sign(np.diag(triangle)))
    chosen = np.ascontiguousarray(np.concatenate(levels, axis=1).T[:count, :, None])
    for index, u in enumerate(chosen):
        name = f"eigenstate {index}, the first such"
        if hamiltonian.warn_if_unresolved(name, u) or _warn_if_inaccurate(
            landscape, index, u[None]
        ):
            break
    return [
        _with_height(landscape.states(u[None])[0], height, floor)
        for u, height in zip(chosen, values)
    ]


def _levels(values: Array, vectors: Array) -> list[Array]:
    gaps = np.diff(values) > spectrum.SAME_LEVEL * values[1:]
    return np.split(vectors, np.flatnonzero(gaps) + 1, axis=1)


def _complex_states(problem: Problem, count: int, progress: Progress) -> list[State]:
    """As a real matrix, the Hamiltonian has each of them twice: as u and as iu."""
    landscape = Landscape(problem, [1.0], linear=True, assembled=True)
    (hamiltonian,) = landscape.parts
    floor = hamiltonian.bottom - hamiltonian.least_scale
    matrix = cast("MeshSpace", hamiltonian.space).complex_matrix(hamiltonian.potential - floor)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    values, vectors = spectrum.lowest(matrix, 2 * count, hamiltonian.least_scale, progress)
    levels, found = _levels(values, vectors[::2] + 1j * vectors[1::2]), list[Array]()
    probes = white_probes(hamiltonian.basis, max(level.shape[1] for level in levels))
    for level in levels:
        # The probes' parts in this level, made orthonormal.
        chosen = level @ total(landscape.comm, level.real.T @ probes[:, : level.shape[1] // 2])
        gram = total(landscape.comm, (chosen.conj().T @ chosen).view(float)).view(complex)
        chosen = chosen @ np.linalg.inv(np.linalg.cholesky(gram)).conj().T
        found += [np.c_[u.real, u.imag] for u in chosen.T]
    for index, u in enumerate(found[:count]):
        if hamiltonian.warn_if_unresolved(f"eigenstate {index}, the first such", u):
            break
    states = [landscape.states(u[None])[0] for u in found[:count]]
    return [_with_height(*both, floor) for both in zip(states, values[::2])]


def _with_height(state: State, height: float, floor: float) -> State:
    """``height`` is the solver's eigenvalue, above ``floor``."""
    if abs(state.hamiltonian - floor - height) > _SOLVER_ACCURACY * height:
        # The state's own energy has more digits above a deep floor, unless a wall spoils it.
        return replace(state, hamiltonian=floor + height, chemical_potential=floor + height)
    return state


def _warn_if_inaccurate(landscape: Landscape, index: int, u: Array) -> bool:
    slope = landscape.slope(u)
    if slope.residual <= _LARGEST_RESIDUAL + 1e6 * landscape.roundoff(u, slope):
        return False
    warn_accuracy(
        f"Eigenstate {index}, the first such, has the residual {slope.residual:.1e}, so it is "
        "mixed with others. Soften any narrow, deep well of the potential, or ask for fewer."
    )
    return True
