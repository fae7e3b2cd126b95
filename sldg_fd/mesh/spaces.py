"""The DG spaces, and their nodes and basis functions as NumPy arrays."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from gem.interpreter import evaluate

from ..support.arguments import Array, Indices


def dimension(mesh: Any) -> int:
    return int(mesh.geometric_dimension)


def is_simplex(mesh: Any) -> bool:
    return bool(mesh.ufl_cell().is_simplex)


def _family(mesh: Any) -> str:
    return "DG" if is_simplex(mesh) else "DQ"


def dg_space(mesh: Any, degree: int, variant: str | None = None) -> Any:
    return fd.FunctionSpace(mesh, _family(mesh), degree, variant=variant)


def vector_dg_space(mesh: Any, degree: int, variant: str | None = None) -> Any:
    return fd.VectorFunctionSpace(mesh, _family(mesh), degree, variant=variant)


def cell_nodes(space: Any) -> Indices:
    """The nodes of each cell that this rank owns, in the element's order: (cells, nodes)."""
    return np.asarray(space.cell_node_map().values)


def tabulate(space: Any, points: Array) -> Array:
    """The basis functions at points of the reference cell: (points, basis functions)."""
    element = space.finat_element
    element, point_set = getattr(element, "base_element", element), PointSet(points)
    basis = element.basis_evaluation(0, point_set)[(0,) * points.shape[1]]
    (table,) = evaluate([basis])
    size = element.space_dimension()
    return np.array(np.broadcast_to(table.arr.reshape(-1, size), (len(points), size)))


def reference_nodes(space: Any) -> Array:
    """The points of the reference cell at which a nodal space holds its values."""
    return np.array(space.finat_element.dual_basis[1].points)


def physical_points(mesh: Any, points: Array) -> Array:
    """The images of reference points in every owned cell: (cells, points, dimension)."""
    coordinates = mesh.coordinates
    space = coordinates.function_space()
    values = coordinates.dat.data_ro_with_halos.reshape(-1, dimension(mesh))
    return tabulate(space, points) @ values[cell_nodes(space)]


def reference_vertices(mesh: Any) -> Array:
    return reference_nodes(dg_space(mesh, 1, "equispaced"))


def cell_vertices(mesh: Any) -> Array:
    """The corners of every owned cell, unwrapped at a periodic seam."""
    return physical_points(mesh, reference_vertices(mesh))


def nodal_function(space: Any, values: Array, name: str) -> Any:
    """A Function from its values cell by cell, in the order of ``cell_nodes``."""
    function = fd.Function(space, name=name)
    function.dat.data_wo[cell_nodes(space).ravel()] = values.ravel()
    return function


def nodal_values(function: Any) -> Array:
    """The inverse of ``nodal_function``: (cells, nodes)."""
    return np.asarray(function.dat.data_ro[cell_nodes(function.function_space())])
