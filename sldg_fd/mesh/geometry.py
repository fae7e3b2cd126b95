"""Whether a mesh can be used, and its extent, periods and cell sizes.

Every tolerance here is relative, so that the unit of length does not matter.
"""

import firedrake as fd
import numpy as np

from ..support.firedrake_types import Mesh
from ..support.parallel import anywhere, largest, total
from ..support.private_api import has_overlap, inner_facets, most_cells_on_a_facet, refresh_halos
from ..support.types import Array
from . import spaces
from .facets import facet_vertices

_FOLDED_REMEDY = "A periodic mesh needs at least 3 cells in each periodic direction."


def check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"mesh must be a Firedrake mesh, not {type(mesh).__name__}.")
    if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
        raise ValueError("This Firedrake is built for complex numbers; use a real build.")
    if mesh.extruded:
        raise ValueError(
            "Extruded meshes are not supported; use a mesh of hexahedra or tetrahedra, such as "
            "BoxMesh(..., hexahedral=True), or of quadrilaterals in 2D."
        )
    if mesh.topological_dimension != spaces.dimension(mesh):
        raise ValueError(
            f"The mesh has {mesh.topological_dimension}D cells in {spaces.dimension(mesh)}D space, "
            "and embedded curves and surfaces are not supported. Use a flat mesh; in Gmsh, draw "
            "a 2D domain in the plane z = 0."
        )
    if (crowd := int(largest(mesh.comm, most_cells_on_a_facet(mesh)))) > 2:
        raise ValueError(
            f"The mesh has {crowd} cells on one facet, so some cells are listed twice. Gmsh's "
            "format 2.2 repeats a cell for each physical group that holds it; save in format 4.1, "
            f"or put each cell in one group. {_FOLDED_REMEDY}"
        )
    if mesh.comm.size > 1 and anywhere(mesh.comm, not has_overlap(mesh)):
        raise ValueError("The fluxes need a mesh with overlap; keep the default overlap_type.")
    refresh_halos([mesh.coordinates])
    _check_cells(mesh)
    _check_facets(mesh)


def _check_cells(mesh: Mesh) -> None:
    corners, reference = spaces.cell_vertices(mesh), spaces.reference_vertices(mesh)
    distance = np.abs(reference[:, None] - reference).sum(axis=2)
    shapes = []
    for corner in [0] if spaces.is_simplex(mesh) else range(len(reference)):
        ends = np.flatnonzero(np.isclose(distance[corner], 1))
        inverse = np.linalg.inv(reference[ends] - reference[corner])
        edges = inverse @ (corners[:, ends] - corners[:, [corner]])
        with np.errstate(all="ignore"):
            shapes.append(np.linalg.det(edges / np.linalg.norm(edges, axis=2, keepdims=True)))
    shape = np.array(shapes)
    sound = (shape > 1e-12).all(axis=0) | (shape < -1e-12).all(axis=0)
    broken = int(total(mesh.comm, np.count_nonzero(~sound)))
    if broken:
        raise ValueError(
            f"The mesh is degenerate: {broken} cells have no volume or are twisted. "
            f"{_FOLDED_REMEDY} Otherwise, mesh the domain again."
        )


def _check_facets(mesh: Mesh) -> None:
    """The two outward normals of each facet between cells must be opposite."""
    corners, (cells, facets) = spaces.cell_vertices(mesh, with_halo=True), inner_facets(mesh)
    centres, normals = _centres_and_normals(corners, corners[:, facet_vertices(mesh)])
    gap = centres[cells[:, 0], facets[:, 0]] - centres[cells[:, 1], facets[:, 1]]
    mismatch = normals[cells[:, 0], facets[:, 0]] + normals[cells[:, 1], facets[:, 1]]
    faulty = ~(np.square(mismatch).sum(axis=1) <= 1e-10)
    if not anywhere(mesh.comm, faulty.any()):
        return
    lower, upper = bounding_box(mesh)
    touching = np.linalg.norm(gap, axis=1) < 1e-8 * np.linalg.norm(upper - lower)
    if not anywhere(mesh.comm, (faulty & touching).any()):
        raise ValueError(
            "The mesh is periodic by a rotation or a reflection, as a sector is, and only seams "
            f"that are translations are supported. Mesh the whole domain. {_FOLDED_REMEDY}"
        )
    raise ValueError(
        f"The mesh is folded: neighbouring cells overlap. {_FOLDED_REMEDY} "
        "Otherwise, mesh the domain again."
    )


def _centres_and_normals(corners: Array, vertices: Array) -> tuple[Array, Array]:
    """For the vertices of each cell's facets: (cells, facets, vertices, dimension)."""
    centres, count = vertices.mean(axis=2), vertices.shape[2]
    normals = outward = centres - corners.mean(axis=1, keepdims=True)
    if count > 1:
        # Those of a quadrilateral are its diagonals.
        along = vertices[:, :, -1] - vertices[:, :, 0]
        across = vertices[:, :, 1] - vertices[:, :, 2 * (count == 4)]
        normals = along[..., ::-1] * [1, -1] if count == 2 else np.cross(along, across)
    sides = np.sign(np.einsum("cfd,cfd->cf", normals, outward))
    return centres, normals * (sides / np.linalg.norm(normals, axis=2))[..., None]


def has_parallel_facets(mesh: Mesh) -> bool:
    """Whether every cell is an affine image of the reference cell."""
    corners, reference = spaces.cell_vertices(mesh), spaces.reference_vertices(mesh)
    design = np.c_[reference, np.ones(len(reference))]
    corners = corners - corners[:, :1]
    misfit = np.abs(corners - design @ np.linalg.pinv(design) @ corners).max(axis=1)
    bent = mesh.coordinates.ufl_element().degree() > 1
    return not anywhere(mesh.comm, bent or (misfit > 1e-10 * np.ptp(corners, axis=1)).any())


def cell_extents(mesh: Mesh) -> Array:
    """The width of every owned cell along each axis."""
    return np.ptp(spaces.cell_vertices(mesh), axis=1)


def bounding_box(mesh: Mesh) -> tuple[Array, Array]:
    axes = spaces.cell_vertices(mesh).reshape(-1, spaces.dimension(mesh)).T
    lower = np.array([-largest(mesh.comm, -axis) for axis in axes])
    return lower, np.array([largest(mesh.comm, axis) for axis in axes])


def joined_centres(mesh: Mesh) -> Array:
    """Those of the owned cells, moved by whole boxes so that a part across a seam is one piece."""
    centres, (lower, upper) = spaces.cell_vertices(mesh).mean(axis=1), bounding_box(mesh)
    for axis, widths, period in zip(centres.T, cell_extents(mesh).T, upper - lower):
        gaps = np.diff(ordered := np.sort(axis))
        if len(gaps) and gaps.max() > max(1.5 * widths.max(), period - np.ptp(axis)):
            axis[axis <= ordered[np.argmax(gaps)]] += period
    return centres


def seam_shifts(mesh: Mesh) -> Array:
    """The distinct translations that identify points across periodic seams: (shifts, dimension).

    They are read from the coordinates, which jump there; labels and flags are not reliable.
    """
    dim = spaces.dimension(mesh)
    space = spaces.vector_dg_space(mesh, 1, "equispaced")
    corners = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh))
    positions = corners.dat.data_ro_with_halos.reshape(-1, dim)
    positions = positions[space.cell_node_map().values_with_halo.ravel()]
    vertices = fd.FunctionSpace(mesh, "CG", 1).cell_node_map().values_with_halo.ravel()
    _, first, inverse = np.unique(vertices, return_index=True, return_inverse=True)
    lower, upper = bounding_box(mesh)
    shifts = positions - positions[first][inverse]
    shifts[np.abs(shifts) < 1e-8 * (upper - lower)] = 0.0

    def distinct(rows: Array) -> Array:
        return rows[np.unique(np.round(rows / (upper - lower), 7), axis=0, return_index=True)[1]]

    return distinct(np.concatenate(mesh.comm.allgather(distinct(shifts[shifts.any(axis=1)]))))
