"""Values that belong to single facets of cells, in UFL, for any type of cell."""

import firedrake as fd
import numpy as np

from ..support.firedrake_types import Expr, FunctionSpace, Mesh
from ..support.types import Array, Indices
from . import spaces


def _reference_normals(mesh: Mesh) -> Array:
    """In Firedrake's order of a cell's facets, where those of a box come in opposite pairs."""
    axes = np.eye(dimension := spaces.dimension(mesh))
    if spaces.is_simplex(mesh) and dimension > 1:
        return np.vstack([np.full(dimension, dimension**-0.5), -axes])
    return np.stack([-axes, axes], axis=1).reshape(-1, dimension)


def facet_vertices(mesh: Mesh) -> Indices:
    """For each facet of a cell, which of ``spaces.cell_vertices`` lie on it."""
    heights = _reference_normals(mesh) @ spaces.reference_vertices(mesh).T
    return np.array([np.flatnonzero(np.isclose(row, row.max())) for row in heights])


def facet_space(mesh: Mesh) -> FunctionSpace:
    """One number for each facet of each cell."""
    count = len(_reference_normals(mesh))
    return fd.VectorFunctionSpace(mesh, spaces.dg_space(mesh, 0).ufl_element(), dim=count)


def on_this_facet(mesh: Mesh, values: Expr) -> Expr:
    """Inside a facet integral, the entry of a member of ``facet_space`` for that facet."""
    normal = fd.dot(fd.FacetNormal(mesh), fd.Jacobian(mesh))
    cosines = fd.Constant(_reference_normals(mesh)) * normal / fd.sqrt(fd.dot(normal, normal))
    return sum(fd.conditional(cosine > 0.9, 1, 0) * values[i] for i, cosine in enumerate(cosines))


def facet_indicator(mesh: Mesh, chosen: Indices) -> Expr:
    """1 on the facets given by rows of (cell, facet of that cell), seen from that cell; else 0."""
    flags = fd.Function(space := facet_space(mesh))
    flags.dat.data[spaces.cell_nodes(space)[chosen[:, 0], 0], chosen[:, 1]] = 1.0
    return on_this_facet(mesh, flags)
