"""Multigrid on I + iH itself, for steps that are long beside h².

The first coarse level is the continuous piecewise linear space, and PETSc's GAMG coarsens
that. Each level's mass matrix is lumped and scaled away, so all levels have the form I + iH
and share their kernels.
"""

from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ...space.matrices import drop_roundoff, owned_rows
from ...support.firedrake_types import Mat, Vec
from .relax import Format, Level, Transfer, Vector

_DENSE_SIZE = 200
#: With this norm of H or less, one sweep solves a level as well as coarser ones would. They would
#: cost little work, but many messages.
_MILD_NORM = 2.0
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": _DENSE_SIZE,
    "pc_gamg_aggressive_coarsening": 0,
    "pc_gamg_threshold": 0.01,
    "mg_coarse_pc_type": "none",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
}


class DenseLevel:
    """The coarsest level, of which every rank solves its own rows."""

    def __init__(self, hamiltonian: Mat, form: Format) -> None:
        self._comm = hamiltonian.comm.tompi4py()
        matrix = np.concatenate(self._comm.allgather(owned_rows(hamiltonian).toarray()))
        inverse = np.linalg.inv(np.eye(len(matrix)) + 1j * matrix)
        self._rows = inverse[slice(*hamiltonian.getOwnershipRange())].astype(form.zeros(0).dtype)

    def cycle(self, blocks: None, rhs: Vector, x: Vector, first: bool) -> None:
        whole = rhs if self._comm.size == 1 else np.concatenate(self._comm.allgather(rhs))
        np.matmul(self._rows, whole, out=x)


class MultigridLevel(Level):
    """One level of a V-cycle. ``coarser`` lists the prolongation and H of those below."""

    def __init__(
        self, hamiltonian: Mat, block: int, form: Format, coarser: list[tuple[Mat, Mat]]
    ) -> None:
        super().__init__(hamiltonian, block, form)
        (prolongation, coarse), rest = coarser[0], coarser[1:]
        self._transfer = Transfer(prolongation, form)
        self._rhs, self._solution = (form.zeros(self._transfer.coarse_size) for _ in range(2))
        self._below: Level | DenseLevel
        if rest:
            self._below = MultigridLevel(coarse, 1, form, rest)
        elif coarse.getSize()[0] <= 2 * _DENSE_SIZE:
            self._below = DenseLevel(coarse, form)
        else:  # coarsening stops early only where the mass matrix dominates
            self._below = Level(coarse, 1, form)

    def cycle(self, blocks: Vector | None, rhs: Vector, x: Vector, first: bool) -> None:
        super().cycle(blocks, rhs, x, first)
        self.operator.residual(blocks, x, rhs, self.work)
        self._transfer.restrict(self.work, self._rhs)
        self._below.cycle(None, self._rhs, self._solution, first=True)
        self._transfer.add_prolonged(self._solution, x)
        self.operator.residual(blocks, x, rhs, self.work)
        self.sweep(self.work, x, add=True)


def multigrid(hamiltonian: Mat, sign: float, hats: Mat, block: int, form: Format) -> MultigridLevel:
    """``sign`` is that of K, and so of -H."""
    coarser = []
    for prolongation, coarse in _coarse_levels(hamiltonian, sign, hats):
        coarser.append((prolongation, coarse))
        if coarse.norm(PETSc.NormType.INFINITY) <= _MILD_NORM:
            break
    return MultigridLevel(hamiltonian, block, form, coarser)


def _coarse_levels(hamiltonian: Mat, sign: float, hats: Mat) -> Iterator[tuple[Mat, Mat]]:
    """The prolongation and H of each level, in bases whose lumped mass matrix is I."""
    coarse = drop_roundoff(hamiltonian.ptap(hats))
    constant, scale = hats.createVecRight(), hats.createVecRight()
    constant.set(1.0)
    hats.multTranspose(hats * constant, scale)
    scale.array_w = scale.array_r**-0.5
    yield _scaled(hats, None, scale), _scaled(coarse, scale, scale)

    mass = hats.transposeMatMult(hats)
    for prolongation in _aggregate(mass, coarse, sign):
        constant = _represent(prolongation, constant)
        mass, coarse = mass.ptap(prolongation), coarse.ptap(prolongation)
        finer = scale.copy()
        finer.reciprocal()
        scale = _inverse_root_of_lumped(mass, constant)
        yield _scaled(prolongation, finer, scale), _scaled(coarse, scale, scale)


def _aggregate(mass: Mat, hamiltonian: Mat, sign: float) -> list[Mat]:
    """GAMG's prolongations for the positive definite M - sign H, finest first."""
    if mass.getSize()[0] <= _DENSE_SIZE:
        return []
    definite = mass.copy()
    definite.axpy(-sign, hamiltonian)
    definite.setOption(PETSc.Mat.Option.SPD, True)
    gamg = PETSc.PC().create(mass.comm)
    gamg.setOperators(definite)
    options = OptionsManager(_AGGREGATION, default_prefix="sldg_fd_gamg_")
    options.set_from_options(gamg)
    with options.inserted_options():
        gamg.setUp()
    levels = range(gamg.getMGLevels() - 1, 0, -1)
    prolongations = [gamg.getMGInterpolation(level).copy() for level in levels]
    gamg.destroy()
    return prolongations


def _represent(prolongation: Mat, vector: Vec) -> Vec:
    """The coarse vector whose prolongation is nearest to ``vector``."""
    solver = PETSc.KSP().create(prolongation.comm)
    solver.setOperators(prolongation.transposeMatMult(prolongation))
    solver.setType("cg")
    solver.getPC().setType("jacobi")
    rhs, result = prolongation.createVecRight(), prolongation.createVecRight()
    prolongation.multTranspose(vector, rhs)
    solver.solve(rhs, result)
    solver.destroy()
    return result


def _inverse_root_of_lumped(mass: Mat, constant: Vec) -> Vec:
    """Lumping keeps the mass of the constant function, which is not all ones on coarse levels."""
    lumped = mass * constant
    with np.errstate(all="ignore"):
        diagonal = np.fmax(lumped.array_r / constant.array_r, mass.getDiagonal().array_r)
    lumped.array_w = 1 / np.sqrt(np.fmin(diagonal, 100 * mass.getDiagonal().array_r))
    return lumped


def _scaled(matrix: Mat, left: Vec | None, right: Vec) -> Mat:
    result = matrix.copy()
    result.diagonalScale(left, right)
    return result
