"""Cut simplices by planes, in any dimension and many at once.

libsupermesh gives the same volumes, but takes five times as long on distorted hexahedra.
"""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from ..support.types import Array, Indices


def simplex_corners(reference: Array) -> Indices:
    """The corners of simplices that fill a reference cell: (simplices, dimension + 1)."""
    dimension = reference.shape[1]
    if len(reference) == dimension + 1:
        return np.arange(dimension + 1)[None]
    walks = (
        np.tri(dimension + 1, dimension, -1)
        @ np.eye(dimension)[list(permutations(range(dimension)))]
    )
    return np.asarray(np.abs(walks[:, :, None] - reference).sum(axis=3).argmin(axis=2))


def face_planes(corners: Array, reference: Array) -> tuple[Array, Array]:
    """Normals and offsets, (cells, faces, ...), with n·x ≤ offset inside each convex cell."""
    dimension = reference.shape[1]
    sides = [*reference.T, 1 - reference.sum(axis=1)]
    if len(reference) > dimension + 1:
        sides = [*reference.T, *(1 - reference.T)]
    faces = corners[:, [np.flatnonzero(np.isclose(side, 0)) for side in sides]]
    centres = faces.mean(axis=2)
    normals = np.linalg.svd(faces - centres[:, :, None])[2][:, :, -1]
    outwards = centres - corners.mean(axis=1, keepdims=True)
    normals *= np.sign((normals * outwards).sum(axis=2, keepdims=True))
    return normals, (normals * centres).sum(axis=2)


def volumes(simplices: Array) -> Array:
    """Relative to the reference simplex."""
    return np.asarray(np.abs(np.linalg.det(simplices[:, 1:] - simplices[:, :1])))


def clip(simplices: Array, heights: Array) -> tuple[Array, Indices]:
    """The parts where the linear function ``heights`` is negative, and the simplex each is from."""
    dimension = simplices.shape[2]
    order = np.argsort(heights, axis=1)
    heights = np.take_along_axis(heights, order, axis=1)
    simplices = np.take_along_axis(simplices, order[:, :, None], axis=1)
    inside = np.where(heights[:, -1] <= 0, dimension + 1, (heights < 0).sum(axis=1))
    pieces, sources = [], []
    for count in range(1, dimension + 2):
        chosen = np.flatnonzero(inside == count)
        v, h = simplices[chosen], heights[chosen]
        kept, lost = v[:, :count, None], v[:, None, count:]
        share = h[:, :count, None] / (h[:, :count, None] - h[:, None, count:])
        # Row i holds kept corner i and the cuts on its edges to the lost corners. These points
        # form a product of two simplices, which the staircases through the grid triangulate.
        grid = np.concatenate([kept, kept + share[..., None] * (lost - kept)], axis=2)
        for rows, columns in _staircases(count, dimension):
            pieces.append(grid[:, rows, columns])
            sources.append(chosen)
    return np.concatenate(pieces), np.concatenate(sources)


def _staircases(rows: int, length: int) -> Iterator[tuple[Indices, Indices]]:
    for downs in combinations(range(length), rows - 1):
        row = np.append(0, np.cumsum(np.isin(np.arange(length), downs)))
        yield row, np.arange(length + 1) - row
