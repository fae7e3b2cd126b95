"""The values of a Function on a product of points, where the mesh is a box: axis by axis."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..mesh import spaces
from ..mesh.box import Axis, Box
from ..mesh.products import along_axes
from ..support.firedrake_types import Function
from ..support.parallel import total
from ..support.types import Array, Sparse

#: Beside the width of a cell, a point this near to it lies in it.
_TOLERANCE = 1e-9


def values_on_a_box(box: Box, function: Function, points: Sequence[Array]) -> Array:
    """The values on all ranks, for some ``points`` along each axis. They are NaN outside the box.

    Between cells, a value is the mean over those.
    """
    side = function.ufl_element().degree() + 1
    positions = box.positions(side)
    # A rank needs only the part of the box that holds its own cells.
    spans = [
        slice(at.min(initial=side * axis.cells), at.max(initial=0) + 1)
        for at, axis in zip(positions, box.axes)
    ]
    tables = [_table(axis, side, x) for axis, x in zip(box.axes, points)]
    own_tables = [table[:, span] for table, span in zip(tables, spans)]
    values = np.zeros([table.shape[1] for table in own_tables])
    own = tuple(at - span.start for at, span in zip(positions, spans))
    values[own] = _at_gauss_points(function)
    values = total(box.comm, np.ascontiguousarray(along_axes(own_tables, values)))
    for index, table in enumerate(tables):
        values.swapaxes(0, index)[np.diff(table.indptr) == 0] = np.nan
    return values


def _at_gauss_points(function: Function) -> Array:
    space = function.function_space()
    values = function.dat.data_ro_with_halos[spaces.cell_nodes(space)]
    gauss = spaces.dg_space(space.mesh(), function.ufl_element().degree())
    if space != gauss:
        values = values @ spaces.tabulate(space, spaces.reference_nodes(gauss)).T
    return np.ravel(values)


def _table(axis: Axis, side: int, x: Array) -> Sparse:
    """The matrix from the values at an axis's Gauss points to those at x."""
    widths = np.diff(axis.ticks)
    lower, upper = axis.ticks[:-1] - _TOLERANCE * widths, axis.ticks[1:] + _TOLERANCE * widths
    first = np.searchsorted(upper, x)
    counts = np.searchsorted(lower, x, side="right") - first
    rows = np.repeat(np.arange(len(x)), counts)
    cells = first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    inside = 2 * (x[rows] - axis.ticks[cells]) / widths[cells] - 1
    at_nodes = legendre.legvander(legendre.leggauss(side)[0], side - 1)
    entries = legendre.legvander(inside, side - 1) @ np.linalg.inv(at_nodes) / counts[rows, None]
    columns = side * cells[:, None] + np.arange(side)
    starts = side * np.append(0, np.cumsum(counts))
    return sp.csr_array((entries.ravel(), columns.ravel(), starts), (len(x), side * axis.cells))
