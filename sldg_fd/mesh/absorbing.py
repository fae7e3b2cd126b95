"""A damping that swallows the waves which reach some walls."""

import math
from collections.abc import Iterable
from itertools import combinations

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from ..support.agreement import collective, ranks_of
from ..support.arguments import positive_number
from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere
from ..support.private_api import wall_facets
from ..support.types import Array
from . import geometry, spaces
from .facets import facet_vertices

_POWER = 3
#: Of the amplitude of a wave at the given speed, after the way to the wall and back.
_SURVIVING = 1e-4
_CANDIDATES, _CHUNK = 12, 4096


@collective(ranks_of("mesh"))
def absorbing_layer(
    mesh: Mesh,
    width: float,
    speed: float | None = None,
    *,
    strength: float | None = None,
    walls: int | Iterable[int] | None = None,
) -> Expr:
    """γ = strength (1 - distance / width)³ within ``width`` of some walls, for ``damping=``.

    Args:
        mesh: that of the problem.
        width: two of the longest wavelengths or more, since a thinner layer itself reflects.
        speed: that of the fastest waves, 2|a|k. It sets the strength at which 1e-8 of their
            charge comes back from the wall.
        strength: γ on the walls, in place of ``speed``.
        walls: markers; by default all walls, or the sides of a periodic box that has none.

    Returns:
        The field γ.

    Example:
        >>> open_box = problem.replace(damping=sl.absorbing_layer(mesh, width=2, speed=5))
    """
    geometry.check_mesh(mesh)
    width = positive_number("width", width)
    if (speed is None) == (strength is None):
        raise ValueError(
            "Give either the speed of the fastest waves, 2|a|k, or the layer's strength."
        )
    if strength is None:
        strength = (
            -math.log(_SURVIVING) * (_POWER + 1) * positive_number("speed", speed) / (2 * width)
        )
    corners, facets = spaces.cell_vertices(mesh), _chosen_facets(mesh, walls)
    points = corners.reshape(-1, corners.shape[-1])
    if len(facets):
        chunks = np.array_split(points, 1 + len(points) // _CHUNK)
        tree = KDTree(facets.mean(axis=1))
        distances = np.concatenate([_distances(chunk, facets, tree) for chunk in chunks])
    else:
        lower, upper = geometry.bounding_box(mesh)
        distances = np.minimum(points - lower, upper - points).min(axis=1)
    by_cell = distances.reshape(corners.shape[:2])
    if anywhere(
        mesh.comm, ((by_cell.min(axis=1) < 1e-9 * width) & (by_cell.max(axis=1) > width)).any()
    ):
        raise ValueError(
            f"A layer of width {width} is thinner than some cells at the walls; widen it, or "
            "refine the mesh there."
        )
    distance = spaces.nodal_function(spaces.dg_space(mesh, 1, "equispaced"), distances, "distance")
    depth = fd.max_value(1 - distance / fd.Constant(width), 0)
    return fd.Constant(positive_number("strength", strength)) * depth**_POWER


def _chosen_facets(mesh: Mesh, walls: int | Iterable[int] | None) -> Array:
    """Those of all ranks: (facets, vertices, dimension)."""
    facets, marked = wall_facets(mesh)
    if walls is not None:
        present = [marker for marker in sorted(marked) if anywhere(mesh.comm, marked[marker].any())]
        wanted = list(walls) if isinstance(walls, Iterable) else [walls]
        if not wanted or any(marker not in present for marker in wanted):
            raise ValueError(f"walls is {walls!r}, but must be some of the markers {present}.")
        facets = facets[np.any([marked[marker] for marker in wanted], axis=0)]
    own = spaces.cell_vertices(mesh)[facets[:, :1], facet_vertices(mesh)[facets[:, 1]]]
    return np.concatenate(mesh.comm.allgather(own))


def _distances(points: Array, facets: Array, tree: KDTree) -> Array:
    """To the nearest vertex, edge or triangle of the facets around each point."""
    nearest = tree.query(points, range(1, min(_CANDIDATES, len(facets)) + 1))[1]
    vertices = facets[nearest] - points[:, None, None]
    best = np.linalg.norm(vertices, axis=-1).min(axis=2)
    for count in range(2, points.shape[1] + 1):
        for first, *others in combinations(range(facets.shape[1]), count):
            origin = vertices[:, :, first, :, None]
            edges = vertices[:, :, others].swapaxes(-1, -2) - origin
            gram = edges.swapaxes(-1, -2)
            shares = -np.linalg.solve(gram @ edges, gram @ origin)
            inside = (shares.min(axis=(2, 3)) >= 0) & (shares.sum(axis=(2, 3)) <= 1)
            gaps = np.linalg.norm((origin + edges @ shares)[..., 0], axis=-1)
            best = np.where(inside, np.minimum(best, gaps), best)
    return np.asarray(best.min(axis=1))
