"""The term Σ_k G_jk |u_k|² u_j of a system."""

import numpy as np
import ufl

from ..flows.mixtures import CrossTurn
from ..support.firedrake_types import Expr
from ..support.types import Array
from .shared import MatrixTerm


class CrossInteraction(MatrixTerm):
    keyword = "interaction"

    def force(self, row: list[Expr], u: list[Expr], own: Expr) -> Expr:
        return sum(g * (ufl.real(v) ** 2 + ufl.imag(v) ** 2) for g, v in zip(row, u)) * own

    def uniform_flow(self, matrix: np.ndarray) -> CrossTurn:
        return CrossTurn(matrix.real)

    def asymmetry(self, matrices: np.ndarray) -> tuple[Array, str]:
        gaps = np.abs(matrices - matrices.swapaxes(1, 2)) + np.abs(matrices.imag)
        return gaps, "real and symmetric. For anything else, use reaction"
