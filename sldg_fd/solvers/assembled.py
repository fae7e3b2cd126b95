"""The solver for users' own options: an assembled matrix, one sample after another."""

import pkgutil

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from ..errors import SolveFailure
from ..space import MeshSpace
from ..space.matrices import owned_rows
from ..support.blocks import packed_positions
from ..support.firedrake_types import Options
from ..support.libraries import check_factors
from ..support.types import Array
from .base import Solver


class AssembledSolver(Solver):
    """An AIJ or BAIJ matrix with block size 2: r and s of each unknown are neighbours."""

    method = "your solver_parameters"

    def __init__(self, space: MeshSpace, weight: float, options: Options) -> None:
        hamiltonian, block = space.hamiltonian(weight), space.basis.block
        real, imag = (space.sign * weight * owned_rows(part) for part in space.gauge_part)
        rows, first = owned_rows(hamiltonian) - real, hamiltonian.getOwnershipRange()[0]
        size, comm = rows.shape[0], hamiltonian.comm
        cell, i, j = np.indices((size // block, block, block)).reshape(3, -1)
        # Complex entries carry two things through SciPy's merge: a value of the shared
        # matrix, and the place of the entry of W that is added to it.
        source = 1 + cell * (block * (block + 1) // 2) + packed_positions(block)[i, j]
        where = (cell * block + i, first + cell * block + j)
        merged = rows + sp.csr_array((1j * source, where), shape=rows.shape) + 0.5j * (imag != 0)
        merged.sort_indices()
        self._shared, self._source = merged.data.real, merged.data.imag.astype(int)
        row = np.repeat(np.arange(size), np.diff(merged.indptr))
        self._values = np.zeros((len(row), 2, 2))
        self._values[merged.indices == first + row] = np.eye(2)
        if imag.nnz:
            self._values += imag[row, merged.indices][:, None, None] * np.eye(2)
        self._pattern = merged.indptr.astype(PETSc.IntType), merged.indices.astype(PETSc.IntType)

        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes(((2 * size, None),) * 2, bsize=2)
        self._matrix.setType(kind := _matrix_type(options))
        own = (merged.indices >= first) & (merged.indices < first + size)
        counts = [np.bincount(row[side], minlength=size) for side in (own, ~own)]
        if kind == "aij":  # which counts entries, not blocks
            counts = [np.repeat(2 * count, 2) for count in counts]
        # petsc4py takes no empty arrays here, which a rank without cells would give.
        self._matrix.setPreallocationNNZ(
            tuple(c.astype(PETSc.IntType) if size else 0 for c in counts)
        )
        self._fill()
        self._x, self._rhs = self._matrix.createVecs()
        self._product = self._x.duplicate()
        self._allowed_residual = 1e-9 + 1e-14 * hamiltonian.norm(PETSc.NormType.INFINITY)

        # Firedrake's default tolerance of 1e-7 would let the charge drift.
        options.set_default_parameter("ksp_rtol", 1e-14)
        if "pc_type" not in options.parameters:
            options.set_default_parameter("pc_type", "lu")
        if options.parameters["pc_type"] == "lu" and comm.size > 1:
            options.set_default_parameter("pc_factor_mat_solver_type", "mumps")
        _refuse_firedrakes_preconditioners(options)
        self._options = options
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._matrix)
        options.set_from_options(self.ksp)

    def set_typical_blocks(self, blocks: Array, barriers: Array) -> None:
        self._take(blocks)

    def _take(self, blocks: Array) -> None:
        imaginary = self._shared + np.append(0.0, blocks)[self._source]
        self._values[:, 1, 0], self._values[:, 0, 1] = imaginary, -imaginary
        self._fill()

    def solve(self, blocks: Array | None, rhs: Array, guess: Array, x: Array) -> None:
        with self._options.inserted_options():
            for lane in range(rhs.shape[-1]):
                if blocks is not None:  # otherwise PETSc keeps its preconditioner
                    self._take(blocks[..., lane])
                self._rhs.array_w = rhs[..., lane].ravel()
                self._x.array_w = guess[..., lane].ravel()
                check_factors(self.ksp.getPC(), "a step's matrix")
                self.ksp.solve(self._rhs, self._x)
                if self.ksp.getConvergedReason() < 0:
                    raise self._failure(lane)
                if self.ksp.getNormType() == PETSc.KSP.NormType.NONE:
                    self._check_residual(lane)
                x[..., lane] = self._x.array_r.reshape(-1, 2)

    def _fill(self) -> None:
        self._matrix.setValuesBlockedCSR(*self._pattern, self._values.ravel())
        self._matrix.assemble()

    def _check_residual(self, lane: int) -> None:
        """Methods such as "preonly" report success without looking."""
        self._matrix.mult(self._x, self._product)
        self._product.axpy(-1.0, self._rhs)
        residual, scale = self._product.norm(), self._rhs.norm()
        if not residual <= self._allowed_residual * scale:
            raise SolveFailure(
                f"the solve was inaccurate, with a relative residual of {residual / scale:.1e}",
                lane,
            )


def _refuse_firedrakes_preconditioners(options: Options) -> None:
    """They ask for a function space that this matrix does not have, and PETSc would crash."""
    for key, name in options.parameters.items():
        if key.endswith("python_type"):
            try:
                kind = pkgutil.resolve_name(str(name))
            except (ImportError, AttributeError, ValueError) as error:
                raise ValueError(
                    f"{key} is {name!r}, which cannot be imported ({error}); give module.Class."
                ) from error
            if isinstance(kind, type) and issubclass(kind, fd.PCBase):
                raise ValueError(
                    f"The preconditioner {name} needs one of Firedrake's forms, but a step is "
                    "solved with a plain matrix. Use one of PETSc's own, such as "
                    '"pc_type": "asm", or a Python class that needs only the matrix.'
                )


def _matrix_type(options: Options) -> str:
    chosen = options.parameters.get("mat_type", "aij")
    if chosen not in ("aij", "baij"):
        raise ValueError(f'mat_type "{chosen}" is not offered; use "aij" or "baij".')
    if options.parameters.get("pmat_type", chosen) != chosen:
        raise ValueError("One matrix serves the preconditioner too; set mat_type, not pmat_type.")
    return str(chosen)
