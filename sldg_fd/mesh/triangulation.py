"""Small triangles that fill a 2D mesh, and continuous values at their corners, on all ranks."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import Delaunay

from ..support.firedrake_types import Function, FunctionSpace
from ..support.types import Array, Indices
from . import geometry, spaces


class Triangulation:
    """For the Functions of ``space``. Its triangles run anticlockwise, and join across seams."""

    def __init__(self, space: FunctionSpace) -> None:
        mesh, degree = space.mesh(), max(space.ufl_element().degree(), 1)
        self._comm, fine = mesh.comm, fd.FunctionSpace(mesh, "CG", 2 * degree)
        continuous, broken = fd.FunctionSpace(mesh, "CG", degree), spaces.dg_space(mesh, degree)
        self._lift, embed = (
            spaces.tabulate(each, spaces.reference_nodes(broken)) for each in (space, continuous)
        )
        self._own_nodes = spaces.cell_nodes(space)
        self._fit = _ContinuousFit(self._numbers_in(continuous), embed)
        self._jumps = broken.dim() - continuous.dim() if space.ufl_element().degree() else 0
        lattice = spaces.reference_nodes(fine)
        self._table = spaces.tabulate(broken, lattice)
        # The shear gives every rectangle of the lattice the same diagonal.
        inside = Delaunay(lattice + 1e-3 * lattice[:, ::-1]).simplices
        inside = inside[np.abs(np.linalg.det(np.diff(lattice[inside], axis=1))) > 1e-12]
        self._nodes = self._numbers_in(fine)
        self.count = int(fine.dim())
        corners = self._gathered(spaces.physical_points(mesh, lattice))[:, inside].reshape(-1, 3, 2)
        vertices = self._nodes[:, inside].reshape(-1, 3)
        first, second = np.diff(corners, axis=1).transpose(1, 2, 0)
        areas = (first[0] * second[1] - first[1] * second[0]) / 2
        for each in (corners, vertices):
            each[areas < 0] = each[areas < 0, ::-1]
        #: For each triangle: the numbers of its vertices, their places, and its area.
        self.vertices, self.corners, self.areas = vertices, corners, np.abs(areas)
        self._lower, upper = geometry.bounding_box(mesh)
        is_periodic = geometry.seam_shifts(mesh).any(axis=0)
        #: The translation across each periodic axis, as rows.
        self.periods = np.diag(upper - self._lower)[is_periodic]
        heights = np.c_[lattice, 1 - (lattice.sum(axis=1) if spaces.is_simplex(mesh) else lattice)]
        is_on_a_facet = np.zeros(self.count, bool)
        is_on_a_facet[self._nodes[:, heights.min(axis=1) < 1e-12]] = True
        self._find_walls(is_on_a_facet[vertices])

    def in_the_box(self, point: Array) -> Array:
        turns = self.periods @ (point - self._lower) / np.square(self.periods).sum(axis=1)
        return np.asarray(point - np.floor(turns) @ self.periods)

    def _gathered(self, by_cell: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(by_cell))

    def _numbers_in(self, space: Any) -> Indices:
        """The nodes of every cell, by the numbers that all ranks share."""
        return self._gathered(space.dof_dset.lgmap.indices[spaces.cell_nodes(space)]).astype(
            np.intp
        )

    def _find_walls(self, is_on_a_facet: np.ndarray) -> None:
        """An edge is on a wall if no triangle has it the other way round."""
        triangles, first = np.nonzero(is_on_a_facet & np.roll(is_on_a_facet, -1, axis=1))
        edges = triangles[:, None], np.c_[first, (first + 1) % 3]
        keys, reverses = np.array([[self.count, 1], [1, self.count]]) @ self.vertices[edges].T
        is_a_wall = ~np.isin(keys, reverses, assume_unique=True)
        #: The edges on walls, with the mesh on their left: their vertices and their places.
        self.wall_edges = self.vertices[edges][is_a_wall]
        self.wall_places = self.corners[edges][is_a_wall]
        #: For each of those edges, the number of its connected piece of wall.
        starts, ends = self.wall_edges.T
        self.walls = np.unique(groups(starts, ends, self.count)[starts], return_inverse=True)[1]

    def values(self, function: Function) -> tuple[Array, float]:
        """At the vertices, those of the nearest continuous field; and the variance of its noise.

        That is what white noise would need at each node, to make such jumps between cells.
        """
        given = self._gathered(function.dat.data_ro_with_halos[self._own_nodes]) @ self._lift.T
        fitted = self._fit(given)
        values = np.empty(self.count)
        values[self._nodes] = fitted @ self._table.T
        squares = float(np.square(given - fitted).sum())
        return values, squares / self._jumps if self._jumps > 0 else 0.0


class _ContinuousFit:
    """The least-squares fit of a continuous field to values at the nodes of each cell.

    ``nodes`` has each cell's numbers among its unknowns, and ``table`` its basis in a cell.
    """

    def __init__(self, nodes: Indices, table: Array) -> None:
        self._nodes, self._table, self._products = nodes, table, table.T @ table
        self._diagonal = self._summed(np.broadcast_to(self._products.diagonal(), nodes.shape))

    def _summed(self, by_cell: Array) -> Array:
        return np.asarray(np.bincount(self._nodes.ravel(), by_cell.ravel()), float)

    def __call__(self, given: Array) -> Array:
        shape = (len(self._diagonal),) * 2
        normal = LinearOperator(shape, lambda x: self._summed(x[self._nodes] @ self._products))
        jacobi = sp.diags_array(1 / self._diagonal)
        solution, _ = cg(normal, self._summed(given @ self._table), rtol=1e-12, M=jacobi)
        return np.asarray(solution[self._nodes] @ self._table.T)


def groups(first: Indices, second: Indices, count: int) -> Indices:
    """For so many things, some pairs of which are linked: the number of each one's group."""
    links = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
