"""The field that releases up to format 3 made of an array, by which their stored work is known."""

import math

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from ..mesh import geometry, spaces
from ..mesh.interpolants import in_cells
from ..support.firedrake_types import Function, Mesh
from ..support.limits import highest_degree
from ..support.parallel import largest
from ..support.types import Array
from .grid import Grid

_REPEATED = 40


def by_splines(values: Array, mesh: Mesh, degree: int | None) -> Function:
    axes, periodic = Grid.over(mesh, values.shape)
    if degree is None:
        points = largest(mesh.comm, geometry.cell_extents(mesh) / [a[1] - a[0] for a in axes])
        degree = min(math.ceil(points) + 3, 9, highest_degree(mesh.ufl_cell().cellname))
    splines = []
    for axis, is_periodic in zip(axes, periodic):
        places = np.arange(-_REPEATED * is_periodic, len(axis) + _REPEATED * is_periodic)
        repeated, order = values.take(places, axis=0, mode="wrap"), min(5, len(places) - 1)
        splines.append(make_interp_spline(axis[0] + (axis[1] - axis[0]) * places, repeated, order))
        values = np.moveaxis(splines[-1].c, 0, -1)
    whole = NdBSpline(tuple(s.t for s in splines), values, tuple(s.k for s in splines))
    space = spaces.dg_space(mesh, degree)
    return spaces.nodal_function(space, in_cells(whole, mesh, spaces.reference_nodes(space)), "")
