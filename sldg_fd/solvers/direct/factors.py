"""Kept factors of I + i(W - weight K), for a W that all samples share.

The matrix is complex symmetric, and its real part is definite. So block LDLᵀ needs no pivoting
between fronts, and one triangle serves both sweeps. PETSc here is real, and its LU of the real
form would hold four times the entries, and take a batch one sample at a time.
"""

import numpy as np
from firedrake.petsc import PETSc

from ...kernels.compiler import Kernels
from ...kernels.layout import LANES, aligned_zeros
from ...space.trace_basis import TraceBasis
from ...support.parallel import total
from ...support.types import Array
from .fronts import factorise

_NEAR_ENTRIES, _CACHED_ENTRIES = 50_000, 10**6
_ELIMINATE, _SUBSTITUTE = 1, 2
_EVENT = PETSc.Log.Event("SLDGFactorise")


class Workspace:
    """The kernels, the fronts' layout and the work arrays, which several factors can share."""

    def __init__(self, basis: TraceBasis, lanes: int) -> None:
        self.basis, order = basis, basis.dissection
        far = int(order.entries > _NEAR_ENTRIES)
        self.kernels = Kernels("factors.c", basis.comm, lanes, NB=basis.block, FAR=far)
        self.kernels.count_lanes(register := np.zeros(1, np.int64))
        # Large factors come from memory, so as many samples as can be should share each read.
        width = (
            lanes if order.entries > _CACHED_ENTRIES or basis.comm.size > 1 else min(lanes, LANES)
        )
        shape = width // int(register[0]), order.rows, 2 * int(register[0])
        self.reduced, self.solution = aligned_zeros(*shape), aligned_zeros(*shape)

        pivots = np.concatenate([tier.pivots for tier in order.tiers])
        borders = np.concatenate([tier.borders for tier in order.tiers])
        first, index, matrix = (
            np.cumsum(n) - n for n in (pivots, borders, pivots * (pivots + borders))
        )
        fronts = np.c_[first, pivots, borders, index, matrix][pivots > 0].astype(np.int64)
        indices = np.concatenate([*(tier.border_rows()[2] for tier in order.tiers), [0]])
        self.entries = int(pivots @ (pivots + borders))
        stride = basis.block**2 if len(basis.change) > 1 else 0
        cells = basis.cells, basis.change, stride, order.own_rows.astype(np.int32)
        tiers = len(fronts), fronts, indices.astype(np.int32)
        self.layout = width, order.rows, *cells, *tiers, self.reduced, self.solution


class Factors:
    """``blocks`` is W, packed: (cells, entries)."""

    def __init__(self, workspace: Workspace, weight: float, blocks: Array) -> None:
        self.workspace, basis = workspace, workspace.basis
        self._values = np.empty(workspace.entries, dtype=complex)
        with _EVENT:
            inverse = factorise(basis, weight, blocks, self._values)
        # Each rank applies some rows of the inverse on the unknowns between ranks.
        size, rank, ranks = len(inverse), basis.comm.rank, basis.comm.size
        self._rows = slice(size * rank // ranks, size * (rank + 1) // ranks)
        self._top = np.concatenate([inverse[self._rows].real, inverse[self._rows].imag])
        self._sweep = workspace.kernels.bound("solve", *workspace.layout, self._values)

    def solve(self, rhs: Array, x: Array) -> None:
        """``x`` may be ``rhs``."""
        basis = self.workspace.basis
        if basis.comm.size == 1:
            self._sweep(_ELIMINATE | _SUBSTITUTE, rhs, x)
            return
        shared = self.workspace.reduced[:, basis.dissection.inner :]
        shared[...] = 0.0
        self._sweep(_ELIMINATE, rhs, x)
        self.workspace.solution[:, basis.dissection.inner :] = self._solve_shared(shared)
        self._sweep(_SUBSTITUTE, rhs, x)

    def _solve_shared(self, own: Array) -> Array:
        """For this rank's part of the right-hand side: (groups, unknowns, re and im by lane)."""
        (groups, size, width), comm = own.shape, self.workspace.basis.comm
        whole = total(comm, own.swapaxes(0, 1)).reshape(size, groups * width)
        real, imag = (self._top @ whole).reshape(2, len(self._top) // 2, groups, 2, width // 2)
        solution = np.zeros((size, groups, 2, width // 2))
        solution[self._rows, :, 0] = real[:, :, 0] - imag[:, :, 1]
        solution[self._rows, :, 1] = real[:, :, 1] + imag[:, :, 0]
        return total(comm, solution).reshape(size, groups, width).swapaxes(0, 1)
