"""The kinetic operator K: the forms, with p and q eliminated, in the cells' orthonormal basis.

K = ±GᵀG plus the penalties, where G is the gradient D times the root of the dispersion's size.
A vector potential adds a Hermitian matrix to that, which is kept apart.
"""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from .. import forms
from ..cells.basis import CellBasis
from ..equation.problem import Problem
from ..kernels.layout import StateLayout
from ..mesh import spaces
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Expr, Form, Mat, Vec
from ..support.libraries import check_factors
from ..support.parallel import anywhere, free_garbage, largest, total
from ..support.types import Array
from .assembly import Assembler
from .matrices import drop_roundoff, from_rows, multiplier, stacked, symmetrised


class Squares(NamedTuple):
    """The matrix ``sign`` times the sum of GᵀG over ``roots``, plus ``penalty``."""

    roots: list[Mat]
    penalty: Mat | None
    sign: float

    def summed(self) -> Mat:
        rows = stacked(self.roots)
        whole = rows.transposeMatMult(rows)
        rows.destroy()
        whole.scale(self.sign)
        if self.penalty is not None:
            whole.axpy(1.0, self.penalty)
        return whole


class Kinetic:
    """Its matrices are assembled when they are first asked for, by all ranks together."""

    def __init__(
        self,
        problem: Problem,
        basis: CellBasis,
        dispersion: Array | None,
        gauge: Array | None = None,
    ) -> None:
        self._problem: Problem = weakref.proxy(problem)
        self.basis, self.comm = basis, basis.comm
        #: The vector potential at the quadrature points, if there is one.
        self.gauge, self.moves = gauge, problem.moves
        self._dispersion, mean = dispersion, 1.0
        if dispersion is not None and dispersion.ndim == 2:
            mean = float(np.trace(dispersion)) / len(dispersion)
        elif dispersion is not None:
            mean = np.divide(*total(self.comm, [basis.weights @ dispersion, basis.weights.sum()]))
        #: The sign of the dispersion, and its mean size. Without one, the sign is the physicist's.
        self.sign, self.dispersion_size = 1.0 if mean > 0 else -1.0, float(abs(mean))
        diameter = np.linalg.norm(np.subtract(*problem.quadrature.box))
        #: The kinetic energy of a wave as long as the domain, near enough.
        self.least_energy = self.dispersion_size / float(diameter) ** 2
        self._has_dirichlet_walls = anywhere(self.comm, problem.walls.is_dirichlet.any())
        self._inverses = dict[float, Callable[[Array], Array]]()
        self._multipliers = dict[int, Callable[[Array], Array]]()

    @property
    def scalar_dispersion(self) -> Array:
        """At the quadrature points. A matrix counts by the mean of its diagonal."""
        if self._dispersion is not None and self._dispersion.ndim == 1:
            return self._dispersion
        return np.full(len(self.basis.weights), self.sign * self.dispersion_size)

    @property
    def is_assembled(self) -> bool:
        return "_assembled" in vars(self)

    @property
    def squares(self) -> Squares:
        """K in its parts."""
        return self._assembled[0]

    @property
    def gradient(self) -> Squares:
        """The same for a dispersion of 1, so that the roots are the derivatives along the axes."""
        return self._assembled[1]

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
        products = self._assembled[2]
        cross = stacked(products).transposeMatMult(stacked(self.squares.roots))
        mirrored = cross.transpose(PETSc.Mat())
        cross.axpy(-1.0, mirrored, PETSc.Mat.Structure.UNKNOWN)
        return symmetrised(Squares(products, None, 1.0).summed()), cross

    @cached_property
    def _assembled(self) -> tuple[Squares, Squares, list[Mat]]:
        with PETSc.Log.Event("SLDGAssemble"):
            found = self._assemble(self._problem)
        free_garbage(self.comm)
        return found

    def _assemble(self, problem: Problem) -> tuple[Squares, Squares, list[Mat]]:
        u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
        # A cell reads its upwind neighbours, which on a parallelepiped are half of them.
        is_box = problem.is_affine and not spaces.is_simplex(problem.mesh)
        neighbours = problem.dimension * (1 if is_box and problem.hard_walls is None else 2)
        assembler = Assembler(problem.space, forms.mass(problem, u, v), neighbours)
        to_dofs = self.basis.to_dofs()
        # On boxes the nodal basis is orthogonal already.
        only_scales = not anywhere(self.comm, np.count_nonzero(to_dofs.diagonal()) < to_dofs.nnz)
        change = from_rows(to_dofs, self.comm)

        def orthonormal(form: Form) -> Mat:
            matrix = assembler.sparse(form)
            if not only_scales:
                return drop_roundoff(matrix.ptap(change))
            scales = change.getDiagonal()
            matrix.diagonalScale(scales, scales)
            return matrix

        def penalty(weighted: bool) -> Mat | None:
            form = forms.penalty(problem, u, v, weighted)
            return None if isinstance(form, int) else orthonormal(form)

        # One component at a time, which keeps the peak memory low and compiles one form.
        axis = fd.Constant(np.zeros(problem.dimension))
        # On affine cells the integrands are polynomials, and a smaller rule is exact.
        degree = 2 * problem.degree if problem.is_affine else None

        def by_axis(form: Form) -> list[Mat]:
            found = []
            for unit in np.eye(problem.dimension):
                axis.assign(unit)
                found.append(orthonormal(form))
            return found

        derivatives = by_axis(forms.gradient(problem, u, axis * v, degree))
        products = [] if self.gauge is None else by_axis(forms.gauge(problem, u, axis * v))
        weighted = plain = Squares(derivatives, penalty(False), 1.0)
        if not self.moves:
            weighted = Squares([self.gauge_part[0]], None, self.sign)
        elif self._dispersion is not None:
            if self._dispersion.ndim == 2:
                factor = np.linalg.cholesky(self.sign * self._dispersion)
                roots, products = (
                    each and [_combination(each, column) for column in factor.T]
                    for each in (derivatives, products)
                )
            else:
                blocks = self.sign * assembler.cell_blocks(forms.flux_mass(problem, u, v))
                factors = np.linalg.cholesky(self.basis.of_nodal_blocks(blocks))
                root = from_rows(block_diagonal(np.linalg.inv(factors)), self.comm)
                roots, products = (
                    [drop_roundoff(root.matMult(m)) for m in each]
                    for each in (derivatives, products)
                )
            weighted = Squares(roots, penalty(True), self.sign)
        assembler.close()
        return weighted, plain, products

    def diffusion(self, values: Array, expression: Expr) -> Mat:
        """A new matrix of -∇·(d∇), with the flux P(d∇u), which needs no inverse of d."""
        problem, (derivatives, penalty, _) = self._problem, self.gradient
        if (size := largest(self.comm, values)) == -largest(self.comm, -values):
            (matrix := self.gradient.summed()).scale(size)
            return symmetrised(matrix)
        weight = from_rows(block_diagonal(self.basis.weighted_blocks(values)), self.comm)
        matrix = stacked(derivatives).transposeMatMult(stacked([weight @ d for d in derivatives]))
        if penalty is not None:
            u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
            nodal = fd.assemble(forms.penalty(problem, u, v, expression)).petscmat
            matrix.axpy(1.0, nodal.ptap(from_rows(self.basis.to_dofs(), self.comm)))
        return symmetrised(drop_roundoff(matrix))

    @cached_property
    def cell_stiffness(self) -> Array:
        """The mean size of K's diagonal in each cell: about the energy of its shortest waves."""
        diagonal = self.stiffness.getDiagonal().array_r
        return np.asarray(np.abs(diagonal).reshape(-1, self.basis.block).mean(axis=1))

    @property
    def fastest(self) -> float:
        """A bound on the kinetic energy of any wave."""
        return self._with_gauge(self.stiffness.norm(PETSc.NormType.INFINITY))

    def _with_gauge(self, fastest: float) -> float:
        if self.gauge is None:
            return float(fastest)
        a = np.ones(1) if self._dispersion is None else np.abs(self._dispersion)
        size = a.sum(axis=1).max() if a.ndim == 2 else a
        return (
            float(fastest**0.5 + largest(self.comm, size * (self.gauge**2).sum(axis=1)) ** 0.5) ** 2
        )

    def times(self, u: Array) -> Array:
        """±Ku, positive, for an array whose first axis is the unknowns. It leaves out the gauge."""
        if u.ndim > 1:
            return self.sign * self._product(self.stiffness, u)
        # The roots leave the round-off in the finest modes.
        roots, penalty, sign = self.squares
        result = sum(self._of_vector(r.multTranspose, self._product(r, u)) for r in roots)
        return np.asarray(result if penalty is None else result + sign * self._product(penalty, u))

    def gauge_times(self, u: Array) -> Array:
        """What the vector potential adds to that, for the real and imaginary parts on axis 1."""
        real, imag = (self._product(part, u) for part in self.gauge_part)
        return real + StateLayout.times_i(imag)

    def whole_times(self, u: Array) -> Array:
        return self.times(u) if self.gauge is None else self.times(u) + self.gauge_times(u)

    def slopes(self, u: Array, weighted: bool = False) -> list[Array]:
        """∂u along each axis; if ``weighted``, the roots of K times u."""
        roots = (self.squares if weighted else self.gradient).roots
        return [self._product(root, u) for root in roots]

    def solve(self, shift: float, columns: Array) -> Array:
        """As in ``Operators``. The dispersion has no part in it."""
        is_singular = not (shift or self._has_dirichlet_walls)
        if shift not in self._inverses:
            self._inverses[shift] = self._inverse(shift, is_singular)
        centred = self._without_means if is_singular else np.asarray
        return centred(self._inverses[shift](centred(columns)))

    @cached_property
    def _constant(self) -> Array:
        one = self.basis.project(np.ones((len(self.basis.weights), 1)))
        return one / np.sqrt(total(self.comm, np.square(one).sum()))

    def _without_means(self, columns: Array) -> Array:
        return np.asarray(columns - self._constant * total(self.comm, self._constant.T @ columns))

    def _inverse(self, shift: float, is_singular: bool) -> Callable[[Array], Array]:
        """If it is singular, of columns without a mean, and up to a constant."""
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
        given, found = matrix.createVecs()

        def solve(column: Array) -> Array:
            given.array_w = column
            factors.apply(given, found)
            return np.array(found.array_r)

        return lambda columns: np.stack([solve(column) for column in columns.T], axis=1)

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

    @cached_property
    def mean_stiffness(self) -> float:
        """The kinetic energy of a unit of white noise."""
        return float(np.divide(*total(self.comm, [self.cell_stiffness.sum(), self.basis.cells])))

    def barriers(self, potential: Array) -> Array:
        """The part of a potential that adds to -K, and so keeps it definite."""
        return self.sign * np.minimum(self.sign * potential, 0.0)

    def hamiltonian(self, weight: float) -> Mat:
        """A new matrix, -weight K."""
        matrix = self.stiffness.copy()
        matrix.scale(-weight)
        return matrix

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


def _combination(matrices: list[Mat], weights: Array) -> Mat:
    first, *rest = np.flatnonzero(weights)
    result = matrices[first].copy()
    result.scale(weights[first])
    for index in rest:
        result.axpy(weights[index], matrices[index])
    return result
