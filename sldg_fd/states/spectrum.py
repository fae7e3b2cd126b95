"""The lowest eigenpairs of a definite matrix, whose diagonal may span any range.

Both ways work with the inverse, whose Cholesky factor is accurate however high a wall is. A last
product with it takes the round-off out of the vectors inside the wall.
"""

import importlib
from types import ModuleType

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..errors import ConvergenceError
from ..space.matrices import owned_rows
from ..support.firedrake_types import Mat
from ..support.libraries import check_factors
from ..support.limits import MOST_EIGENSTATES, check_free_memory
from ..support.parallel import gathered, on_root
from ..support.progress import Progress
from ..support.types import Array, Comm

#: Levels closer than this, beside their height, count as one.
SAME_LEVEL = 1e-9
#: The inverse gives the eigenvalues up to this multiple of the lowest, to about 1e-9.
_REACH = 1e7
_LARGEST_DENSE = 3 * MOST_EIGENSTATES + 20


def slepc() -> ModuleType:
    try:
        return importlib.import_module("slepc4py.SLEPc")
    except ImportError:
        raise ImportError(
            "eigenstates needs SLEPc, built for the PETSc that Firedrake uses. Install that (with "
            "pip's PETSc: pip install --no-build-isolation slepc), and then run pip install "
            '--no-build-isolation ".[slepc]"; see "SLEPc" in docs/install.md. ground_state does '
            "without it."
        ) from None


def is_dense(count: int, size: int) -> bool:
    return 3 * count + 20 > size


def check_memory(count: int, size: int, comm: Comm) -> None:
    need = 8 * size * (5 * size if is_dense(count, size) else (9 * count + 20) / comm.size)
    what = f"count = {count} eigenstates of {size} unknowns"
    check_free_memory(comm, need, what, "ask for fewer, or use a coarser mesh")


def lowest(
    matrix: Mat, count: int, unit: float, progress: Progress, preconditioner: object = None
) -> tuple[Array, Array]:
    """At least ``count`` eigenvalues, in whole levels, and their vectors as columns.

    None lies below ``unit``. It overwrites the matrix. One without entries needs the
    context of a Python ``preconditioner``.
    """
    matrix.scale(1 / unit)  # SLEPc would take a small eigenvalue for 0
    size, comm = matrix.getSize()[0], matrix.comm.tompi4py()
    if not is_dense(count, size):
        if (found := _by_krylov(matrix, count, progress, preconditioner)) is not None:
            return unit * found[0], found[1]
        if size > _LARGEST_DENSE or preconditioner:
            raise ConvergenceError(
                "SLEPc did not find the eigenstates. Some may lie inside a high wall, or a narrow, "
                "deep well may lie far below them. Ask for fewer, or soften the potential."
            )
        check_memory(size, size, comm)
    rows = gathered(comm, owned_rows(matrix))
    values, vectors = on_root(comm, lambda: _densely(sp.vstack(rows).toarray(), count))
    return unit * values, vectors[slice(*matrix.getOwnershipRange())]


def _by_krylov(
    matrix: Mat, count: int, progress: Progress, preconditioner: object
) -> tuple[Array, Array] | None:
    library, found = slepc(), list[tuple[float, PETSc.Vec]]()
    solver = library.EPS().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setProblemType(library.EPS.ProblemType.HEP)
    solver.setTolerances(1e-13, 2000)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(library.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    inverse = solver.getST().getKSP()
    inverse.getPC().setType("python" if preconditioner else "cholesky")
    if preconditioner:
        inverse.getPC().setPythonContext(preconditioner)
        inverse.setType("cg")
        inverse.setTolerances(rtol=1e-13)
    else:
        inverse.getPC().setFactorSolverType("mumps")
    solver.setMonitor(
        lambda _, __, converged, *___: progress.step(f"{len(found) + converged} found")
    )
    try:
        if not preconditioner:
            inverse.setOperators(matrix)
            check_factors(inverse.getPC(), "the Hamiltonian")
        # One Krylov space holds one state of each level, so look again beside those found.
        while True:
            solver.setDimensions(wanted := max(count - len(found), 1))
            if found:
                solver.setDeflationSpace([vector for _, vector in found])
            solver.solve()
            if solver.getConverged() < wanted:
                return None
            vectors = [matrix.createVecRight() for _ in range(solver.getConverged())]
            new = [(solver.getEigenpair(i, v).real, v) for i, v in enumerate(vectors)]
            if found and min(abs(value) for value, _ in new) > (1 + SAME_LEVEL) * found[-1][0]:
                break
            found = sorted(found + new, key=lambda pair: abs(pair[0]))
            found = [p for p in found if abs(p[0]) <= (1 + SAME_LEVEL) * abs(found[count - 1][0])]
            if not all(0 < value < 1e3 * _REACH * found[0][0] for value, _ in found):
                return None
        cleaned, columns = matrix.createVecRight(), []
        if preconditioner:  # in whose norm the values inside a high wall do not count
            inverse.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        for _, vector in found:
            inverse.solve(vector, cleaned)
            columns.append(cleaned.array_r / cleaned.norm())
        return np.array([value for value, _ in found]), np.array(columns).T
    finally:
        solver.destroy()


def _densely(matrix: Array, count: int) -> tuple[Array, Array]:
    """Each round shifts the matrix up to the first eigenvalue that the last one did not reach."""
    size, shift, done = len(matrix), 0.0, 0
    values, vectors = np.empty(size), np.empty((size, size))
    while done < size and (
        done <= count or values[done - 1] <= (1 + SAME_LEVEL) * values[count - 1]
    ):
        factor = scipy.linalg.cho_factor(matrix + shift * np.eye(size), overwrite_a=True)
        inverse = scipy.linalg.cho_solve(factor, np.eye(size), overwrite_b=True)
        reciprocals, columns = (part[..., ::-1] for part in scipy.linalg.eigh(inverse))
        reached = max(int(np.count_nonzero(reciprocals * _REACH > reciprocals[0])), done)
        # A level must not be cut, or its states would not be orthogonal.
        while (
            done < reached < size and reciprocals[reached] > (1 - 1e-6) * reciprocals[reached - 1]
        ):
            reached += 1
        cleaned = inverse @ columns[:, done:reached] / reciprocals[done:reached]
        values[done:reached] = 1 / reciprocals[done:reached] - shift
        vectors[:, done:reached], done = cleaned / np.linalg.norm(cleaned, axis=0), reached
        shift = 1 / max(reciprocals[min(done, size - 1)], 1e-13 * reciprocals[0])
    kept = np.count_nonzero(values[:done] <= (1 + SAME_LEVEL) * values[count - 1])
    return values[:kept], vectors[:, :kept]
