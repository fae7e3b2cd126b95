"""The L² distance between DG functions on two meshes of one domain.

It is integrated over the intersections of cells, where both are polynomials. Expanding it
into |a|² - 2(a, b) + |b|² instead would lose every error below 1e-8 to cancellation.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from ..errors import warn_accuracy
from ..mesh import spaces
from ..support.firedrake_types import FunctionSpace
from ..support.parallel import shared_errors, total
from ..support.private_api import simplex_rule
from ..support.types import Array, Indices
from . import polytopes

_CHUNK = 256  # pairs of cells cut at once


class _Cells:
    """Straight-sided cells, with the means to evaluate their basis at physical points."""

    def __init__(self, space: FunctionSpace, corners: Array) -> None:
        self.space, self.corners = space, corners
        self._linear = spaces.dg_space(space.mesh(), 1, "equispaced")
        self.reference = spaces.reference_vertices(space.mesh())
        self.lower, self.upper = corners.min(axis=1), corners.max(axis=1)
        shares = (corners - self.lower[:, None]) / (self.upper - self.lower)[:, None]
        at_ends = np.abs(shares - shares.round()) < 1e-12
        self.are_boxes = not spaces.is_simplex(space.mesh()) and bool(at_ends.all())

    def degree(self) -> int:
        """The total degree of the basis on an affine cell."""
        mesh = self.space.mesh()
        spread = 1 if spaces.is_simplex(mesh) else spaces.dimension(mesh)
        return int(self.space.ufl_element().degree()) * spread

    def basis(self, cells: Indices, points: Array) -> Array:
        """For points (pieces, n, dimension) inside ``cells``: (pieces, n, basis functions)."""
        corners, dimension = self.corners[cells], points.shape[2]
        points, corners = points - corners[:, :1], corners - corners[:, :1]
        design = np.c_[self.reference, np.ones(len(self.reference))]
        inverse = np.linalg.inv((np.linalg.pinv(design) @ corners)[:, :-1])
        local = np.broadcast_to(self.reference.mean(axis=0), points.shape).copy()
        # A chord iteration, which one step finishes on affine cells.
        for _ in range(200):
            hats = spaces.tabulate(self._linear, local.reshape(-1, dimension))
            update = (points - hats.reshape(*points.shape[:2], -1) @ corners) @ inverse
            local += update
            if np.abs(update).max() < 1e-13:
                table = spaces.tabulate(self.space, local.reshape(-1, dimension))
                return table.reshape(*points.shape[:2], -1)
        raise ValueError("Some cells are too distorted to compare meshes; improve the mesh.")


class Distance:
    """Compares functions of ``coarse`` with those of ``fine``, whose ranks do the work."""

    def __init__(self, coarse: FunctionSpace, fine: FunctionSpace) -> None:
        self._comm = comm = fine.mesh().comm
        for space in (coarse, fine):
            if space.mesh().coordinates.ufl_element().degree() > 1:
                raise ValueError("Curved meshes cannot be compared; give an exact reference.")
        theirs = np.concatenate(comm.allgather(spaces.cell_vertices(coarse.mesh())))
        self._coarse = _Cells(coarse, theirs)
        self._fine = _Cells(fine, spaces.cell_vertices(fine.mesh()))
        self._blocks = [spaces.cell_nodes(space).shape[1] for space in (coarse, fine)]
        degree = 2 * max(self._coarse.degree(), self._fine.degree(), 1)
        self._rule = simplex_rule(theirs.shape[2], degree)
        self._split = polytopes.simplex_corners(self._fine.reference)
        self._planes = polytopes.face_planes(theirs, self._coarse.reference)

        self._volume, width = 0.0, sum(self._blocks)
        with shared_errors(comm):
            pairs = self._candidates()
            found = [
                entry
                for start in range(0, len(pairs), _CHUNK)
                for entry in self._intersect(pairs[start : start + _CHUNK])
            ]
        self._pairs = np.array([pair for pair, _ in found], dtype=int).reshape(-1, 2)
        #: For each pair, R with ∫(a - b)² = |R (a, b)|² over the intersection.
        self._factors = np.array([factor for _, factor in found]).reshape(-1, width, width)
        self._check_overlap()

    def squared(self, coarse: Array, fine: Array) -> Array:
        """The squared distances of nodal values (nodes, 2, samples)."""
        columns = 2 * coarse.shape[-1]
        a = np.concatenate(self._comm.allgather(coarse)).reshape(-1, self._blocks[0], columns)
        b = fine.reshape(-1, self._blocks[1], columns)
        both = np.concatenate([a[self._pairs[:, 0]], b[self._pairs[:, 1]]], axis=1)
        squares = np.square(self._factors @ both).sum(axis=(0, 1))
        return total(self._comm, squares.reshape(2, -1).sum(axis=0))

    def _candidates(self) -> Indices:
        """Pairs of (coarse, fine) cells whose bounding boxes overlap."""
        coarse, fine = self._coarse, self._fine
        if not len(fine.corners):
            return np.empty((0, 2), dtype=int)
        widths = fine.upper - fine.lower
        reach = ((coarse.upper - coarse.lower).max(axis=1) + widths.max()) / 2
        near = KDTree((fine.lower + fine.upper) / 2).query_ball_point(
            (coarse.lower + coarse.upper) / 2, reach, p=np.inf
        )
        i = np.repeat(np.arange(len(near)), [len(cells) for cells in near])
        j = np.fromiter(chain.from_iterable(near), dtype=int)
        shared = np.minimum(coarse.upper[i], fine.upper[j])
        shared -= np.maximum(coarse.lower[i], fine.lower[j])
        return np.stack([i, j], axis=1)[(shared > 1e-11 * widths[j]).all(axis=1)]

    def _boxes(self, pairs: Indices) -> tuple[Indices, Array, Array]:
        """As ``_simplices``. Boxes meet in a box, which needs a small fraction of the points."""
        coarse, fine, (i, j) = self._coarse, self._fine, pairs.T
        lower = np.maximum(coarse.lower[i], fine.lower[j])
        widths = np.minimum(coarse.upper[i], fine.upper[j]) - lower
        count = 1 + max(cells.space.ufl_element().degree() for cells in (coarse, fine))
        nodes, weights = np.polynomial.legendre.leggauss(count)
        grid = np.indices((count,) * lower.shape[1]).reshape(lower.shape[1], -1).T
        points = lower[:, None] + widths[:, None] * (nodes[grid] + 1) / 2
        return np.arange(len(pairs)), points, np.outer(widths.prod(1), (weights[grid] / 2).prod(1))

    def _simplices(self, pairs: Indices) -> tuple[Indices, Array, Array]:
        """Pieces that fill the intersections: the pair, points and weights of each."""
        corners, (normals, offsets) = self._fine.corners[pairs[:, 1]], self._planes
        pieces = corners[:, self._split].reshape(-1, self._split.shape[1], corners.shape[2])
        owner = np.repeat(np.arange(len(pairs)), len(self._split))
        size, whole = np.ptp(corners, axis=1).max(axis=1), polytopes.volumes(pieces)
        smallest = 1e-13 * whole.reshape(len(pairs), -1).sum(axis=1)
        for face in range(normals.shape[1]):
            cells = pairs[owner, 0]
            heights = np.einsum("pvd,pd->pv", pieces, normals[cells, face])
            heights -= offsets[cells, face, None]
            heights[np.abs(heights) < 1e-11 * size[owner, None]] = 0.0
            pieces, sources = polytopes.clip(pieces, heights)
            solid = polytopes.volumes(pieces) > smallest[owner[sources]]
            pieces, owner = pieces[solid], owner[sources][solid]
        order = np.argsort(owner, kind="stable")
        pieces, owner = pieces[order], owner[order]
        points = pieces[:, :1] + self._rule[0] @ (pieces[:, 1:] - pieces[:, :1])
        return owner, points, polytopes.volumes(pieces)[:, None] * self._rule[1]

    def _intersect(self, pairs: Indices) -> Iterator[tuple[Indices, Array]]:
        cut = self._boxes if self._coarse.are_boxes and self._fine.are_boxes else self._simplices
        owner, points, weights = cut(pairs)
        if not len(owner):
            return
        self._volume += weights.sum()
        tables = [self._coarse.basis(pairs[owner, 0], points)]
        tables.append(-self._fine.basis(pairs[owner, 1], points))
        rows = np.sqrt(weights)[..., None] * np.concatenate(tables, axis=2)
        present, firsts = np.unique(owner, return_index=True)
        for pair, block in zip(pairs[present], np.split(rows, firsts[1:])):
            factor = np.linalg.qr(block.reshape(-1, rows.shape[2]), mode="r")
            yield pair, np.pad(factor, ((0, rows.shape[2] - len(factor)), (0, 0)))

    def _check_overlap(self) -> None:
        def measure(cells: _Cells) -> float:
            simplices = cells.corners[:, polytopes.simplex_corners(cells.reference)]
            flat = simplices.reshape(-1, *simplices.shape[2:])
            return float(polytopes.volumes(flat).sum() * self._rule[1].sum())

        shared, fine = total(self._comm, [self._volume, measure(self._fine)])
        share = shared / max(fine, measure(self._coarse))
        if share < 0.8:
            raise ValueError(
                f"Two of the meshes have only {share:.0%} of their domains in common; all levels "
                "must mesh the same domain."
            )
        if abs(share - 1) > 1e-8:
            warn_accuracy(
                f"The domains of two meshes differ by {abs(share - 1):.2g} of their volume; errors "
                "are taken over the common part, and the change of domain may dominate them."
            )
