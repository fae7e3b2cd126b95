"""The kinetic operator K: the forms, with p and q eliminated, in the cells' orthonormal basis.

K = ±GᵀG plus the penalties, where G is the gradient D times the root of the dispersion's size.
A vector potential adds a Hermitian matrix to that, which is kept apart.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from .. import forms
from ..cells.basis import CellBasis
from ..equation import Component
from ..mesh import spaces
from ..support.blocks import block_diagonal
from ..support.firedrake_types import Form, Mat
from ..support.parallel import anywhere
from ..support.types import Array
from .assembly import Assembler
from .matrices import drop_roundoff, from_rows, stacked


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


class KineticMatrices(NamedTuple):
    weighted: Squares
    #: The same for a dispersion of 1.
    plain: Squares
    #: The product with each component of the vector potential, weighted like the roots.
    gauge_products: list[Mat]


def assemble_kinetic(
    equation: Component, basis: CellBasis, dispersion: Array | None, sign: float
) -> KineticMatrices:
    """``dispersion`` has its values at the quadrature points, or one matrix for all of them."""
    u, v = fd.TrialFunction(equation.function_space), fd.TestFunction(equation.function_space)
    # A cell reads its upwind neighbours, which on a parallelepiped are half of them.
    is_box = equation.is_affine and not spaces.is_simplex(equation.mesh)
    neighbours = equation.dimension * (1 if is_box and equation.hard_walls is None else 2)
    assembler = Assembler(equation.function_space, forms.mass(equation, u, v), neighbours)
    to_dofs = basis.to_dofs()
    # On boxes the nodal basis is orthogonal already.
    only_scales = not anywhere(basis.comm, np.count_nonzero(to_dofs.diagonal()) < to_dofs.nnz)
    change = from_rows(to_dofs, basis.comm)

    def orthonormal(form: Form) -> Mat:
        matrix = assembler.sparse(form)
        if not only_scales:
            return drop_roundoff(matrix.ptap(change))
        scales = change.getDiagonal()
        matrix.diagonalScale(scales, scales)
        return matrix

    def penalty(weighted: bool) -> Mat | None:
        form = forms.penalty(equation, u, v, weighted)
        return None if isinstance(form, int) else orthonormal(form)

    # One component at a time, which keeps the peak memory low and compiles one form.
    axis = fd.Constant(np.zeros(equation.dimension))
    # On affine cells the integrands are polynomials, and a smaller rule is exact.
    degree = 2 * equation.degree if equation.is_affine else None

    def by_axis(form: Form) -> list[Mat]:
        found = []
        for unit in np.eye(equation.dimension):
            axis.assign(unit)
            found.append(orthonormal(form))
        return found

    derivatives = by_axis(forms.gradient(equation, u, axis * v, degree))
    products = [] if equation.gauge is None else by_axis(forms.gauge(equation, u, axis * v))
    weighted = plain = Squares(derivatives, penalty(False), 1.0)
    if not equation.moves:
        weighted = Squares([from_rows(sp.csr_array((basis.size,) * 2), basis.comm)], None, sign)
    elif dispersion is not None:
        if dispersion.ndim == 2:
            factor = np.linalg.cholesky(sign * dispersion)
            roots, products = (
                each and [_combination(each, column) for column in factor.T]
                for each in (derivatives, products)
            )
        else:
            blocks = sign * assembler.cell_blocks(forms.flux_mass(equation, u, v))
            factors = np.linalg.cholesky(basis.of_nodal_blocks(blocks))
            root = from_rows(block_diagonal(np.linalg.inv(factors)), basis.comm)
            roots, products = (
                [drop_roundoff(root.matMult(m)) for m in each] for each in (derivatives, products)
            )
        weighted = Squares(roots, penalty(True), sign)
    assembler.close()
    return KineticMatrices(weighted, plain, products)


def _combination(matrices: list[Mat], weights: Array) -> Mat:
    first, *rest = np.flatnonzero(weights)
    result = matrices[first].copy()
    result.scale(weights[first])
    for index in rest:
        result.axpy(weights[index], matrices[index])
    return result
