"""The kick of a splitting by a real field. It is unitary and symplectic in each cell."""

from __future__ import annotations

import numpy as np

from ..discrete.operators import Operators
from ..kernels.compiler import Kernels
from ..support.types import Array


class Kicks:
    """It changes ``u`` in place."""

    def __init__(self, operators: Operators, batch: int) -> None:
        self._operators = operators
        distinct, points, block = operators.basis.shape
        self._table = operators.cells, operators.basis, points * block if distinct > 1 else 0
        self._kernels = Kernels("kicks.c", operators.comm, batch, NB=block, NQ=points)
        self._left = np.zeros((operators.cells, batch), dtype=bool)

    def turn(self, noise: Array | None, shared: Array | None, u: Array) -> None:
        """u ← exp(-i M_w) u, for w = noise + shared at the quadrature points."""
        self._kernels.turn(*self._table, noise, shared, u, self._left)
        if self._left.any():
            self._turn_far(noise, shared, u)
            self._left[...] = False

    def _turn_far(self, noise: Array | None, shared: Array | None, u: Array) -> None:
        """By eigenvectors, where w varies too much for a series, as across a moving hard wall."""
        (cells, lanes), basis = np.nonzero(self._left), self._operators.basis
        _, points, block = basis.shape
        w = np.zeros((len(cells), points))
        if noise is not None:
            w += noise.reshape(-1, points, noise.shape[-1])[cells, :, lanes]
        if shared is not None:
            w += shared.reshape(-1, points)[cells]
        finite = np.abs(w).max(axis=1) < 1e150
        basis = basis[cells % len(basis)]
        angles, vectors = np.linalg.eigh(
            basis.swapaxes(1, 2) * np.where(finite[:, None], w, 0)[:, None] @ basis
        )
        by_cell = u.reshape(-1, block, 2, u.shape[-1])
        modes = np.einsum("cij,ci->cj", vectors, by_cell[cells, :, :, lanes] @ [1, 1j])
        turned = np.einsum("cij,cj->ci", vectors, np.exp(-1j * angles) * modes)
        turned[~finite] = np.nan  # the check of the charge names the sample, on all ranks
        by_cell[cells, :, :, lanes] = np.stack([turned.real, turned.imag], axis=2)
