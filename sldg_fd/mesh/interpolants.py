"""A polynomial in each cell for values that can be had anywhere, of the degree that they need."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..support.firedrake_types import FunctionSpace, Mesh
from ..support.limits import highest_degree
from ..support.parallel import largest, shared_errors
from ..support.types import Array
from . import spaces

_WANTED_ERROR = 1e-10


class Interpolant(NamedTuple):
    space: FunctionSpace
    #: Real or complex: (cells, nodes).
    values: np.ndarray
    #: The largest between the nodes, beside the largest value.
    error: float


def interpolant(
    function: Callable[[Array], np.ndarray], mesh: Mesh, degrees: Iterable[int]
) -> Interpolant:
    """Of the first of the ``degrees`` that leaves only round-off, or else of the last."""
    for degree in degrees:
        space = spaces.dg_space(mesh, min(degree, highest_degree(mesh.ufl_cell().cellname)))
        between = spaces.reference_nodes(spaces.dg_space(mesh, abs(degree - 1)))
        values = in_cells(function, mesh, spaces.reference_nodes(space))
        gaps = values @ spaces.tabulate(space, between).T - in_cells(function, mesh, between)
        peak = largest(mesh.comm, np.abs(values))
        if (error := largest(mesh.comm, np.abs(gaps)) / (peak or math.inf)) < _WANTED_ERROR:
            break
    return Interpolant(space, values, error)


def in_cells(function: Callable[[Array], np.ndarray], mesh: Mesh, reference: Array) -> np.ndarray:
    """At the images of some points of the reference cell: (cells, points)."""
    points = spaces.physical_points(mesh, reference).reshape(-1, spaces.dimension(mesh))
    with shared_errors(mesh.comm):
        return function(points).reshape(-1, len(reference))
