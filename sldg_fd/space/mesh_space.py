"""The space on any mesh, whose kinetic operator is a sparse matrix."""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from .. import forms
from ..cells.basis import CellBasis
from ..cells.kernels import CellKernels
from ..cells.operators import Spectral
from ..equation import Component
from ..kernels.layout import StateLayout
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Expr, Mat, Vec
from ..support.libraries import check_factors
from ..support.parallel import free_garbage, largest
from ..support.types import Array, Sparse
from .base import Space
from .coefficients import Effects
from .kinetic import KineticMatrices, Squares, assemble_kinetic
from .matrices import as_real, drop_roundoff, from_rows, multiplier, stacked, symmetrised
from .polynomials import ByPolynomials
from .sparse import BatchMatrix, SquaredNorm
from .trace_basis import TraceBasis

#: In 3D, factors of more unknowns than this cost more than the cycles that they save.
_MOST_FACTORISED = 20_000
_DIRECT = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_TWO_LEVELS = {
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 3,
    "mg_coarse_pc_type": "gamg",
    "pc_mg_galerkin": "both",
}


class MeshSpace(Space):
    """Its matrices are assembled when they are first asked for."""

    has_axes = False

    def __init__(self, equation: Component, effects: Effects) -> None:
        super().__init__(equation, CellBasis(equation.function_space, equation.quadrature), effects)
        self._multipliers = dict[int, Callable[[Array], Array]]()

    def kernels(self, lanes: int, components: int = 1) -> CellKernels:
        return CellKernels(self.basis, lanes, components, self)

    @cached_property
    def _matrices(self) -> KineticMatrices:
        with PETSc.Log.Event("SLDGAssemble"):
            found = assemble_kinetic(self.equation, self.basis, self._dispersion, self.sign)
        free_garbage(self.comm)
        return found

    @property
    def is_assembled(self) -> bool:
        return "_matrices" in vars(self)

    @property
    def squares(self) -> Squares:
        """K in its parts."""
        return self._matrices.weighted

    @property
    def gradient(self) -> Squares:
        """The same for a dispersion of 1, so that the roots are the derivatives along the axes."""
        return self._matrices.plain

    @cached_property
    def stiffness(self) -> Mat:
        """K. Any asymmetry, even of round-off, would make the charge drift steadily."""
        with PETSc.Log.Event("SLDGAssemble"):
            return symmetrised(drop_roundoff(self.squares.summed()))

    @cached_property
    def gauge_part(self) -> tuple[Mat, Mat]:
        """The real and the imaginary part of what the vector potential adds to ±K.

        Each root G becomes G - iM, where M multiplies by a component of A.
        """
        if self.gauge is None:
            return (from_rows(sp.csr_array((self.basis.size,) * 2), self.comm),) * 2
        products = self._matrices.gauge_products
        cross = stacked(products).transposeMatMult(stacked(self.squares.roots))
        mirrored = cross.transpose(PETSc.Mat())
        cross.axpy(-1.0, mirrored, PETSc.Mat.Structure.UNKNOWN)
        return symmetrised(Squares(products, None, 1.0).summed()), cross

    @cached_property
    def trace_basis(self) -> TraceBasis:
        with PETSc.Log.Event("SLDGAssemble"):
            return TraceBasis(self.basis, self.squares)

    @cached_property
    def continuous_subspace(self) -> Mat:
        """The matrix whose columns are the continuous hat functions; for degree 0, the cells."""
        change = from_rows(self.basis.from_dofs(), self.comm)
        if self.basis.block == 1:
            return change
        hats = fd.TrialFunction(fd.FunctionSpace(self.basis.space.mesh(), "CG", 1))
        return drop_roundoff(
            change.matMult(fd.assemble(fd.interpolate(hats, self.basis.space)).petscmat)
        )

    def hamiltonian(self, weight: float) -> Mat:
        """A new matrix, -weight K."""
        matrix = self.stiffness.copy()
        matrix.scale(-weight)
        return matrix

    @cached_property
    def cell_stiffness(self) -> Array:
        diagonal = self.stiffness.getDiagonal().array_r
        return np.asarray(np.abs(diagonal).reshape(-1, self.basis.block).mean(axis=1))

    def times(self, u: Array) -> Array:
        if u.ndim > 1:
            return self.sign * self._product(self.stiffness, u)
        # The roots leave the round-off in the finest modes.
        roots, penalty, sign = self.squares
        result = sum(self._of_vector(r.multTranspose, self._product(r, u)) for r in roots)
        return np.asarray(result if penalty is None else result + sign * self._product(penalty, u))

    def gauge_times(self, u: Array) -> Array:
        real, imag = (self._product(part, u) for part in self.gauge_part)
        return real + StateLayout.times_i(imag)

    def slopes(self, u: Array, weighted: bool = False) -> list[Array]:
        roots = (self.squares if weighted else self.gradient).roots
        return [self._product(root, u) for root in roots]

    @cached_property
    def _vectors(self) -> tuple[Vec, Vec]:
        return self.squares.roots[0].createVecs()

    def _product(self, matrix: Mat, u: Array) -> Array:
        if u.ndim == 1:
            return self._of_vector(matrix.mult, u)
        if id(matrix) not in self._multipliers:
            self._multipliers[id(matrix)] = multiplier(matrix)
        return self._multipliers[id(matrix)](u)

    def _of_vector(self, multiply: Callable[[Vec, Vec], None], u: Array) -> Array:
        vector, product = self._vectors
        vector.array_w = u
        multiply(vector, product)
        return np.array(product.array_r)

    def _norm(self) -> float:
        return float(self.stiffness.norm(PETSc.NormType.INFINITY))

    def squared_gradient(self, cells: CellKernels, u: Array, weighted: bool = False) -> Array:
        roots, penalty, sign = self.squares if weighted else self.gradient
        result = np.zeros(cells.lanes)
        for root in roots:  # a sum of squares cannot cancel
            make = partial(self._squared_norm, root, cells.layout)
            cells.kept(self, (id(root), "norm"), make).add(u, result)
        if penalty is not None:
            result += sign * self._batched(cells, penalty).products(u)[1]
        return result

    def _squared_norm(self, root: Mat, layout: StateLayout) -> SquaredNorm:
        # In 1D, a cell's gradient reads one trace of one neighbour.
        reads_one = self.equation.dimension == 1 and self.equation.hard_walls is None
        return SquaredNorm(root, self.basis.block if reads_one else 1, layout)

    def momentum(self, cells: CellKernels, u: Array) -> Array:
        return np.array([self._batched(cells, each).products(u)[2] for each in self.gradient.roots])

    def _batched(self, cells: CellKernels, matrix: Mat) -> BatchMatrix:
        return cells.kept(self, id(matrix), partial(BatchMatrix, matrix, 1, cells.layout))

    def diffusion(self, values: Array, expression: Expr) -> Spectral:
        matrix = self._diffusion_matrix(values, expression)
        return ByPolynomials(multiplier(matrix), 0.0, matrix.norm(PETSc.NormType.INFINITY))

    def _diffusion_matrix(self, values: Array, expression: Expr) -> Mat:
        """Its flux is the projection of d∇u, which needs no inverse of d."""
        equation, (derivatives, penalty, _) = self.equation, self.gradient
        size = largest(self.comm, values)
        if size == -largest(self.comm, -values):
            matrix = self.gradient.summed()
            matrix.scale(size)
            return symmetrised(matrix)
        weight = from_rows(block_diagonal(self.basis.weighted_blocks(values)), self.comm)
        matrix = stacked(derivatives).transposeMatMult(stacked([weight @ d for d in derivatives]))
        if penalty is not None:
            u, v = (
                fd.TrialFunction(equation.function_space),
                fd.TestFunction(equation.function_space),
            )
            nodal = fd.assemble(forms.penalty(equation, u, v, expression)).petscmat
            matrix.axpy(1.0, nodal.ptap(from_rows(self.basis.to_dofs(), self.comm)))
        return symmetrised(drop_roundoff(matrix))

    def matrix(self, potential: Array) -> Mat:
        matrix = from_rows(block_diagonal(self.basis.weighted_blocks(potential)), self.comm)
        matrix.axpy(self.sign, self.stiffness)
        return matrix

    def complex_matrix(self, potential: Array, blocks: Sparse | None = None) -> Mat:
        """As ``matrix``, with any vector potential, on real and imaginary parts in turn.

        ``blocks`` is added to this rank's diagonal block.
        """
        matrix, (real, imag) = self.matrix(potential), self.gauge_part
        matrix.axpy(1.0, real)
        return as_real(matrix, imag, blocks)

    def rough_inverse(self, potential: Array) -> Callable[[Array], Array]:
        is_large = self.equation.dimension == 3 and self.equation.unknowns > _MOST_FACTORISED
        if self.gauge is not None and not is_large:
            apply = _applying(_preconditioner(self.complex_matrix(potential), None))
            return lambda u: apply(u.ravel()).reshape(u.shape)
        matrix = self.matrix(potential + self.gauge_energy)
        coarse = self.continuous_subspace if is_large else None
        return _by_columns(_applying(_preconditioner(matrix, coarse)))

    def _poisson_solver(self, shift: float, is_singular: bool) -> Callable[[Array], Array]:
        matrix = symmetrised(drop_roundoff(self.gradient.summed()))
        diagonal, sizes = matrix.getDiagonal(), np.abs(self._constant[:, 0])
        diagonal.shift(shift)
        if is_singular and np.argmax(self.comm.allgather(sizes.max(initial=0))) == self.comm.rank:
            diagonal.array[sizes.argmax()] *= 2  # which holds one value at 0
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        factors = PETSc.PC().create(self.comm)
        factors.setOperators(matrix)
        factors.setType("cholesky")
        factors.setFactorSolverType("mumps")
        check_factors(factors, "Poisson's equation")
        return _by_columns(_applying(factors))


def _preconditioner(matrix: Mat, coarse: Mat | None) -> PETSc.PC:
    """Cholesky's factors, or two levels of multigrid if there is a ``coarse`` subspace."""
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    chosen = _DIRECT if coarse is None else _TWO_LEVELS
    options = OptionsManager(chosen, default_prefix="sldg_fd_ground_")
    if coarse is not None:
        pc.setOptionsPrefix(options.options_prefix)  # the levels take it when they are made
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, coarse)
    options.set_from_options(pc)
    with options.inserted_options():
        check_factors(pc, "the Hamiltonian")
        pc.apply(*matrix.createVecs())  # which sets up the levels
    return pc


def _applying(pc: PETSc.PC) -> Callable[[Array], Array]:
    given, found = pc.getOperators()[0].createVecs()

    def apply(vector: Array) -> Array:
        given.array_w = vector
        pc.apply(given, found)
        return np.array(found.array_r)

    return apply


def _by_columns(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda columns: np.stack([apply(column) for column in columns.T], axis=1)
