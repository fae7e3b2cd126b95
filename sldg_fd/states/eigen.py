"""The eigenstates of the linear part, through SLEPc."""

from __future__ import annotations

import importlib
from types import ModuleType

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..noise import WhiteNoise
from ..noise.labelled import LabelledDraws
from ..noise.white import WhiteSum
from ..problem import Problem, check_problem
from ..support.arguments import whole_number
from ..support.firedrake_types import Mat
from ..support.parallel import free_garbage, largest, total
from ..support.types import Array
from .state import Hamiltonian, State

#: Beside the kinetic energy. Levels closer than this count as one.
_SAME_LEVEL = 1e-9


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
    slepc, hamiltonian = _slepc(), Hamiltonian(problem, linear=True)
    # Shifted to be definite, so that it has a Cholesky factor.
    floor = -largest(hamiltonian.comm, -hamiltonian.potential) - hamiltonian.least_scale
    matrix = hamiltonian.matrix(hamiltonian.potential - floor)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    values, vectors = _lowest(slepc, matrix, count)
    free_garbage(hamiltonian.comm)

    gaps = np.diff(values) > _SAME_LEVEL * values[1:]
    levels = np.split(vectors, np.flatnonzero(gaps) + 1, axis=1)
    probes = _probes(hamiltonian, max(level.shape[1] for level in levels))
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
        if hamiltonian.warn_if_unresolved(f"eigenstate {index}, the first such", u):
            break
    return [hamiltonian.state(u) for u in chosen]


def _slepc() -> ModuleType:
    try:
        return importlib.import_module("slepc4py.SLEPc")
    except ImportError:
        raise ImportError(
            "eigenstates needs SLEPc, built for the PETSc that Firedrake uses. Install that (with "
            "pip's PETSc: pip install --no-build-isolation slepc), and then run pip install "
            '--no-build-isolation ".[slepc]"; see "SLEPc" in docs/install.md. ground_state does '
            "without it."
        ) from None


def _lowest(slepc: ModuleType, matrix: Mat, count: int) -> tuple[Array, Array]:
    """At least ``count`` eigenvalues, in whole levels, and their vectors as columns."""
    size, found = matrix.getSize()[0], list[tuple[float, PETSc.Vec]]()
    solver = slepc.EPS().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setProblemType(slepc.EPS.ProblemType.HEP)
    solver.setTolerances(1e-13, 2000)
    if 3 * count + 20 > size:
        solver.setType("lapack")
    else:
        solver.setTarget(0.0)
        solver.setWhichEigenpairs(slepc.EPS.Which.TARGET_MAGNITUDE)
        solver.getST().setType("sinvert")
        factors = solver.getST().getKSP().getPC()
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
    # One Krylov space holds one state of each level, so look again beside those found.
    while len(found) < size:
        wanted = size if solver.getType() == "lapack" else max(count - len(found), 1)
        solver.setDimensions(wanted)
        if found:
            solver.setDeflationSpace([vector for _, vector in found])
        solver.solve()
        if solver.getConverged() < wanted:
            raise ConvergenceError(
                "SLEPc did not find the eigenstates. Soften any narrow, deep well of the "
                "potential, which lies far below them, or ask for fewer."
            )
        vectors = [matrix.createVecRight() for _ in range(solver.getConverged())]
        new = [(solver.getEigenpair(i, vector).real, vector) for i, vector in enumerate(vectors)]
        if found and min(value for value, _ in new) > (1 + _SAME_LEVEL) * found[count - 1][0]:
            break
        found = sorted(found + new, key=lambda pair: pair[0])
        found = [pair for pair in found if pair[0] <= (1 + _SAME_LEVEL) * found[count - 1][0]]
        if solver.getType() == "lapack":
            break
    solver.destroy()
    return np.array([value for value, _ in found]), np.array([v.array_r for _, v in found]).T


def _probes(hamiltonian: Hamiltonian, count: int) -> Array:
    """Fixed samples of white noise, which overlap with every state: (unknowns, count)."""
    problem, operators = hamiltonian.problem, hamiltonian.operators
    noise = WhiteNoise().on(problem.mesh, problem.degree)
    synthesis, draws = (
        noise.synthesis(problem.quadrature),
        LabelledDraws(0, [0], noise.labels, operators.comm),
    )
    assert isinstance(synthesis, WhiteSum)
    modes = operators.basis.transpose(0, 2, 1) @ synthesis.weighted_modes
    values = np.hstack([draws(step, 0)[::2] for step in range(count)])
    return (modes @ values.reshape(operators.cells, operators.block, count)).reshape(-1, count)
