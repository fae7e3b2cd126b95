"""The facets at which the potential rises so far that the solution ends there.

With its flux from the open side, the solution would slip into the wall by h / (k + 1)², however
high that is. So such a facet takes its flux from the wall, with a Dirichlet wall's penalty.
"""

import firedrake as fd
import numpy as np
from ufl import conditional

from ..support.firedrake_types import Expr, Function
from ..support.parallel import anywhere
from ..support.private_api import inner_facets
from ..support.types import Array
from . import spaces
from .quadrature import Quadrature

#: The slip over the true depth, squared, from which the wall's own flux is the more accurate.
_HARD = 8.0


def hard_wall_levels(quadrature: Quadrature, degree: int, heights: Array) -> Function | None:
    """Two numbers for each cell: it is a wall to a neighbour whose second is below its first.

    None if there is no such wall. ``heights`` is the physicist's potential over |a|, at the
    quadrature points.
    """
    mesh = quadrature.mesh
    by_cell = heights.reshape(-1, len(quadrature.reference_points))
    low, high = by_cell.min(axis=1), by_cell.max(axis=1)
    # No cell is wider than the domain, which spares most problems the rest.
    least = _HARD * (degree + 1) ** 4 / np.square(np.subtract(*quadrature.box)).sum()
    ends = mesh.comm.allgather((low.max(initial=-np.inf), high.min(initial=np.inf)))
    if max(top for top, _ in ends) - min(bottom for _, bottom in ends) < least:
        return None
    corners = spaces.cell_vertices(mesh)
    offsets = corners - corners.mean(axis=1, keepdims=True)
    squared_widths = (
        4 * np.linalg.eigvalsh(offsets.swapaxes(1, 2) @ offsets)[:, 0] / corners.shape[1]
    )
    # A steep but smooth potential is no wall, so the jump must dwarf the open cell's own range.
    pairs = np.c_[low - _HARD * (degree + 1) ** 4 / squared_widths, high + 10 * (high - low)]
    space = fd.VectorFunctionSpace(mesh, spaces.dg_space(mesh, 0).ufl_element(), dim=2)
    levels = fd.Function(space)
    levels.dat.data_wo[spaces.cell_nodes(space).ravel()] = pairs
    values = levels.dat.data_ro_with_halos[space.cell_node_map().values_with_halo.ravel()]
    sides = values[inner_facets(mesh)[0]]
    return levels if anywhere(mesh.comm, (sides[..., 0] > sides[:, ::-1, 1]).any()) else None


def is_wall(levels: Expr, side: str) -> Expr:
    """1 on the facets whose cell on ``side``, "+" or "-", is a wall to the other; else 0."""
    return conditional(levels(side)[0] > levels("-" if side == "+" else "+")[1], 1.0, 0.0)
