"""Find all cells that hold a point, and the value of a Function there.

Firedrake finds one of them, and on a facet the partition would decide which.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..support.firedrake_types import Function, Mesh
from ..support.parallel import total
from ..support.types import Array, Indices
from . import geometry, spaces

#: In the reference cell.
_TOLERANCE, _DIFFERENCE = 1e-9, 1e-5
_TABLE_ENTRIES = 2**21


@dataclass(frozen=True)
class Locations:
    """One entry for each pair of a point and one of this rank's cells that holds it."""

    points: Indices
    cells: Indices
    reference: Array
    #: One over the number of cells, on all ranks, that hold the point.
    shares: Array


def cells_holding(label: str | None, mesh: Mesh, points: Array) -> Locations:
    """With a ``label`` for the message, a point outside the mesh is an error."""
    corners = spaces.cell_vertices(mesh)
    centres = corners.mean(axis=1)
    reach = 1.5 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)  # cells may bulge
    tree = KDTree(points)
    near = np.flatnonzero(tree.query(centres)[0] <= reach)
    lists = tree.query_ball_point(centres[near], reach[near]) if len(near) else []
    cells = np.repeat(near, np.array(list(map(len, lists)), dtype=int))
    which = np.array([point for found in lists for point in found], dtype=int)
    if mesh.coordinates.ufl_element().degree() == 1:
        middles, widths = (corners.min(axis=1) + corners.max(axis=1)) / 2, np.ptp(corners, axis=1)
        may_hold = (np.abs(points[which] - middles[cells]) < 0.500001 * widths[cells]).all(axis=1)
        cells, which = cells[may_hold], which[may_hold]
    reference, inside = _pulled_back(mesh, cells, points[which])
    counts = total(mesh.comm, np.bincount(which[inside], minlength=len(points)))
    if label and not counts.all():
        lower, upper = geometry.bounding_box(mesh)
        raise ValueError(
            f"{label} has the point {points[np.argmin(counts)].tolist()}, which lies outside the "
            f"mesh. Choose points in its cells, which lie between {lower.tolist()} and "
            f"{upper.tolist()}."
        )
    return Locations(which[inside], cells[inside], reference[inside], 1 / counts[which[inside]])


def values_at(functions: Sequence[Function], points: Array) -> Array:
    """For scalar Functions of one space: (points, functions), with NaN outside the mesh.

    All ranks give the same points. Between cells, a value is the mean over those.
    """
    space = functions[0].function_space()
    mesh, nodes = space.mesh(), spaces.cell_nodes(space)
    nodal = np.stack([function.dat.data_ro_with_halos for function in functions], axis=-1)
    values, count = list[Array](), _TABLE_ENTRIES // max(nodes.shape[1], 64)
    for start in range(0, len(points), count):
        found = cells_holding(None, mesh, some := points[start : start + count])
        sums = np.zeros((len(some), len(functions) + 1))
        if len(found.cells):
            table = spaces.tabulate(space, found.reference)[:, None]
            own = np.c_[(table @ nodal[nodes[found.cells]])[:, 0], np.ones(len(table))]
            np.add.at(sums, found.points, own)
        sums = total(mesh.comm, sums)
        values.append(sums[:, :-1] / np.where(sums[:, -1:], sums[:, -1:], np.nan))
    return np.concatenate(values)


def _pulled_back(mesh: Mesh, cells: Indices, points: Array) -> tuple[Array, np.ndarray]:
    """By Newton's method: the reference coordinates, and whether they lie in the cell."""
    dimension, space = spaces.dimension(mesh), mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
    nodes = nodes[spaces.cell_nodes(space)[cells]] - points[:, None]
    reference = np.tile(spaces.reference_vertices(mesh).mean(axis=0), (len(cells), 1))
    if not len(cells):
        return reference, np.zeros(0, dtype=bool)
    offsets = np.vstack([np.zeros(dimension), _DIFFERENCE * np.eye(dimension)])
    for _ in range(12):
        table = spaces.tabulate(space, (reference[:, None] + offsets).reshape(-1, dimension))
        images = table.reshape(len(cells), len(offsets), -1) @ nodes
        jacobians = (images[:, 1:] - images[:, :1]).transpose(0, 2, 1) / _DIFFERENCE
        step = (np.linalg.pinv(jacobians) @ images[:, 0, :, None])[..., 0]
        before, reference = reference, np.clip(reference - step, -0.25, 1.25)
        if np.abs(reference - before).max() < 1e-12:
            break
    margins = reference.sum(axis=1) if spaces.is_simplex(mesh) else reference.max(axis=1)
    inside = (reference.min(axis=1) > -_TOLERANCE) & (margins < 1 + _TOLERANCE)
    return reference, inside & (np.abs(step).max(axis=1) < _TOLERANCE)
