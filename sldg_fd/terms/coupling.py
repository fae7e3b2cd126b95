"""The term Σ_k H_jk u_k of a system."""

import numpy as np

from ..flows.mixtures import Mixing
from ..support.firedrake_types import Expr
from ..support.types import Array
from .shared import MatrixTerm


class Coupling(MatrixTerm):
    keyword, is_linear = "coupling", True

    def force(self, row: list[Expr], u: list[Expr], own: Expr) -> Expr:
        return sum(entry * other for entry, other in zip(row, u))

    def uniform_flow(self, matrix: np.ndarray) -> Mixing:
        return Mixing(matrix)

    def asymmetry(self, matrices: np.ndarray) -> tuple[Array, str]:
        return np.abs(matrices - matrices.conj().swapaxes(1, 2)), (
            "Hermitian, so that each entry is the conjugate of its mirror image. For loss or gain "
            "give a component a damping, and for anything else use reaction"
        )
