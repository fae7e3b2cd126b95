"""The DG spaces, and their nodes and basis functions as NumPy arrays."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..support.firedrake_types import Function, FunctionSpace, Mesh
from ..support.parallel import free_garbage
from ..support.private_api import reference_nodes as reference_nodes
from ..support.private_api import tabulate as tabulate
from ..support.types import Array, Indices


def dimension(mesh: Mesh) -> int:
    return int(mesh.geometric_dimension)


def is_simplex(mesh: Mesh) -> bool:
    return bool(mesh.ufl_cell().is_simplex)


def _family(mesh: Mesh) -> str:
    return "DG" if is_simplex(mesh) else "DQ"


def dg_space(mesh: Mesh, degree: int, variant: str | None = None) -> FunctionSpace:
    return fd.FunctionSpace(mesh, _family(mesh), degree, variant=variant)


def vector_dg_space(mesh: Mesh, degree: int, variant: str | None = None) -> FunctionSpace:
    return fd.VectorFunctionSpace(mesh, _family(mesh), degree, variant=variant)


def cell_nodes(space: FunctionSpace) -> Indices:
    """The nodes of each cell that this rank owns, in the element's order: (cells, nodes)."""
    return np.asarray(space.cell_node_map().values)


def point_mapper(mesh: Mesh, points: Array, with_halo: bool = False) -> Callable[[slice], Array]:
    """From some owned cells to the images of reference points: (cells, points, dimension)."""
    coordinates = mesh.coordinates
    space = coordinates.function_space()
    values = coordinates.dat.data_ro_with_halos.reshape(-1, dimension(mesh))
    nodes = space.cell_node_map().values_with_halo if with_halo else cell_nodes(space)
    table = tabulate(space, points)
    return lambda cells: table @ values.take(nodes[cells], axis=0)


def physical_points(mesh: Mesh, points: Array, with_halo: bool = False) -> Array:
    """The same for all of them."""
    return point_mapper(mesh, points, with_halo)(slice(None))


def reference_vertices(mesh: Mesh) -> Array:
    return reference_nodes(dg_space(mesh, 1, "equispaced"))


def reference_lattice(mesh: Mesh, divisions: int) -> Array:
    """Evenly spaced points of the reference cell."""
    grid = np.indices([divisions + 1] * dimension(mesh)).reshape(dimension(mesh), -1).T
    return (grid[grid.sum(axis=1) <= divisions] if is_simplex(mesh) else grid) / divisions


def cell_vertices(mesh: Mesh, with_halo: bool = False) -> Array:
    """The corners of every owned cell, unwrapped at a periodic seam."""
    return physical_points(mesh, reference_vertices(mesh), with_halo)


def nodal_function(space: FunctionSpace, values: Array, name: str) -> Function:
    """A Function from its values cell by cell, in the order of ``cell_nodes``."""
    free_garbage(space.mesh().comm)
    function = fd.Function(space, name=name)
    function.dat.data_wo[cell_nodes(space).ravel()] = values.ravel()
    return function


def nodal_values(function: Function) -> Array:
    """The inverse of ``nodal_function``: (cells, nodes)."""
    return np.asarray(function.dat.data_ro[cell_nodes(function.function_space())])
