"""The L² distance between DG functions on two products of 1D meshes, axis by axis.

``Distance`` would hold a matrix for each pair of cells, which is too large at a high degree.
"""

import numpy as np
import scipy.sparse as sp

from ..mesh.box import Axis
from ..mesh.products import along_axes
from ..space import BoxSpace
from ..support.parallel import total
from ..support.types import Array, Sparse


def share_a_box(first: BoxSpace, second: BoxSpace) -> bool:
    ours, theirs = (np.array([a.ticks[[0, -1]] for a in k.box.axes]) for k in (first, second))
    return bool((np.abs(ours - theirs) <= 1e-12 * np.ptp(ours, axis=1, keepdims=True)).all())


class BoxDistance:
    def __init__(self, first: BoxSpace, second: BoxSpace) -> None:
        self._both, count = (first, second), max(first.basis.side, second.basis.side)
        common = [
            Axis(np.union1d(a.ticks, b.ticks), None)
            for a, b in zip(first.box.axes, second.box.axes)
        ]
        self._tables = [
            [_table(space, own, fine, count) for own, fine in zip(space.box.axes, common)]
            for space in self._both
        ]

    def squared(self, first: Array, second: Array) -> Array:
        """Of two batches. A lane at a time, since each rank holds the whole box."""
        found = np.zeros(first.shape[-1])
        for lane in range(len(found)):
            a, b = map(_at_points, self._both, self._tables, (first[..., lane], second[..., lane]))
            found[lane] = np.square(a - b).sum()
        return found


def _table(space: BoxSpace, own: Axis, fine: Axis, count: int) -> Sparse:
    """√weight times the basis of ``own`` at the Gauss points of ``fine``."""
    points, side = fine.points(count), space.basis.side
    weights = np.outer(np.diff(fine.ticks), np.polynomial.legendre.leggauss(count)[1] / 2).ravel()
    cells = np.clip(np.searchsorted(own.ticks, points) - 1, 0, own.cells - 1)
    widths = np.diff(own.ticks)[cells]
    values = space.basis.line_at(2 * (points - own.ticks[cells]) / widths - 1)
    entries = np.ravel(np.sqrt(weights / widths)[:, None] * values)
    columns = np.ravel(side * cells[:, None] + np.arange(side))
    return sp.csr_array(
        (entries, columns, side * np.arange(len(points) + 1)), (len(points), side * own.cells)
    )


def _at_points(space: BoxSpace, tables: list[Sparse], u: Array) -> Array:
    grid = np.zeros([*(table.shape[1] for table in tables), 2])
    grid[tuple(space.positions)] = u
    return along_axes(tables, total(space.comm, grid))
