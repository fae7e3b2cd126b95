"""Sum the modes at the quadrature points: from a table, or one axis at a time without one."""

from functools import cache, cached_property, partial

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_zeros
from ..mesh.quadrature import Quadrature
from ..support.types import Array, Comm, Indices
from .table import Table

_SAME_COORDINATE = 2.0**-46


class TableSum:
    """Σ c_m g_m, for a table of the modes with shape (points, modes)."""

    def __init__(self, table: Array, quadrature: Quadrature) -> None:
        self.table, self._comm = np.ascontiguousarray(table), quadrature.mesh.comm

    @cached_property
    def product(self) -> Table:
        return Table(self.table, self._comm)

    def __call__(self, coefficients: Array, out: Array) -> None:
        self.product.multiply(coefficients, None, out)


class SeparableSum:
    """Σ c_n cos(2π n·y) + s_n sin(2π n·y), for integer vectors n with n[0] ≥ 0.

    Points are visited by plane and line. Those on one line share the sums over the other
    axes, so on a box mesh a point costs a 1D series, however many modes there are.
    """

    def __init__(self, points: Array, indices: Indices, comm: Comm) -> None:
        self._kernels = cache(partial(Kernels, "synthesis.c", comm))
        self._dimension = points.shape[1]
        keys = [_ranks(axis) for axis in points.T]
        self._order = np.lexsort(keys).astype(np.int64, copy=False)
        #: For each point in turn, the last axis on which it differs from the one before.
        self._moved = np.zeros(len(points), dtype=np.int8)
        for axis, key in enumerate(keys):
            self._moved[1:][np.diff(key[self._order]) != 0] = axis
        self._moved[:1] = self._dimension - 1
        #: For each point in turn, exp(2πi y) on its axes up to that one.
        turn, axes = np.nonzero(np.arange(self._dimension) <= self._moved[:, None])
        self._turns = np.exp(2j * np.pi * points[self._order[turn], axes])
        indices = np.pad(indices, ((0, 0), (0, 3 - self._dimension)))
        self._reach = np.abs(indices).max(axis=0).astype(np.int64)
        self._indices = np.ascontiguousarray(indices, dtype=np.int64)

    def __call__(self, pairs: Array, out: Array) -> None:
        """Write the sums for coefficients (modes, 2, samples) into (points, samples)."""
        lanes = out.shape[1]
        along, across, _ = self._reach
        plane = aligned_zeros(2 * across + 1, along + 1, 2, lanes)
        line = aligned_zeros(along + 1, 2, lanes)
        self._kernels(lanes).separable_sum(
            self._dimension,
            len(self._order),
            self._order,
            self._moved,
            self._turns,
            len(self._indices),
            self._indices,
            self._reach,
            pairs,
            plane,
            line,
            *np.empty((2, self._reach.max() + 1)),
            out,
        )


def _ranks(coordinates: Array) -> np.ndarray:
    """Small integers in the same order, which sort far sooner; equal if those nearly are."""

    distinct, ranks = np.unique(np.round(coordinates / _SAME_COORDINATE), return_inverse=True)
    return ranks.astype(np.min_scalar_type(len(distinct)))
