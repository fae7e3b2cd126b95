"""Small triangles that fill a 2D mesh, and continuous values at their corners, on all ranks."""

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from ..support.firedrake_types import Function, FunctionSpace
from ..support.parallel import total
from ..support.types import Array, Indices
from . import geometry, spaces


class Triangulation:
    """For the Functions of ``space``. Its triangles run anticlockwise, and join across seams."""

    def __init__(self, space: FunctionSpace) -> None:
        mesh, degree = space.mesh(), max(space.ufl_element().degree(), 1)
        self._comm, fine = mesh.comm, fd.FunctionSpace(mesh, "CG", 2 * degree)
        self._make_continuous(space, degree)
        lattice = spaces.reference_nodes(fine)
        self._table = spaces.tabulate(spaces.dg_space(mesh, degree), lattice)
        # The shear gives every rectangle of the lattice the same diagonal.
        inside = Delaunay(lattice + 1e-3 * lattice[:, ::-1]).simplices
        inside = inside[np.abs(np.linalg.det(np.diff(lattice[inside], axis=1))) > 1e-12]
        self._nodes = self._gathered(fine.dof_dset.lgmap.indices[spaces.cell_nodes(fine)])
        self.count = int(fine.dim())
        corners = self._gathered(spaces.physical_points(mesh, lattice))[:, inside].reshape(-1, 3, 2)
        vertices = self._nodes[:, inside].reshape(-1, 3).astype(np.int64)
        areas = np.linalg.det(np.diff(corners, axis=1)) / 2
        corners[areas < 0], vertices[areas < 0] = (
            corners[areas < 0, ::-1],
            vertices[areas < 0, ::-1],
        )
        #: For each triangle: the numbers of its vertices, their places, and its area.
        self.vertices, self.corners, self.areas = vertices, corners, np.abs(areas)
        self._lower, upper = geometry.bounding_box(mesh)
        is_periodic = geometry.seam_shifts(mesh).any(axis=0)
        #: The translation across each periodic axis, as rows.
        self.periods = np.diag(upper - self._lower)[is_periodic]
        self._find_walls()

    def in_the_box(self, point: Array) -> Array:
        turns = self.periods @ (point - self._lower) / np.square(self.periods).sum(axis=1)
        return np.asarray(point - np.floor(turns) @ self.periods)

    def _gathered(self, by_cell: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(by_cell))

    def _find_walls(self) -> None:
        ends = np.roll(self.vertices, -1, axis=1)
        keys, reverses = self.vertices * self.count + ends, ends * self.count + self.vertices
        is_a_wall = ~np.isin(keys, reverses, assume_unique=True)
        #: The edges on walls, with the mesh on their left: their vertices and their places.
        self.wall_edges = np.c_[self.vertices[is_a_wall], ends[is_a_wall]]
        places = self.corners, np.roll(self.corners, -1, axis=1)
        self.wall_places = np.stack([each[is_a_wall] for each in places], axis=1)
        #: For each of those edges, the number of its connected piece of wall.
        starts, ends = self.wall_edges.T
        self.walls = np.unique(groups(starts, ends, self.count)[starts], return_inverse=True)[1]

    def _make_continuous(self, space: FunctionSpace, degree: int) -> None:
        mesh = space.mesh()
        continuous, broken = fd.FunctionSpace(mesh, "CG", degree), spaces.dg_space(mesh, degree)
        self._embed, self._lift = (
            fd.assemble(fd.interpolate(fd.TrialFunction(each), broken)).petscmat
            for each in (continuous, space)
        )
        self._broken_nodes, self._fit = spaces.cell_nodes(broken), PETSc.KSP().create(mesh.comm)
        self._fit.setOperators(self._embed.transposeMatMult(self._embed))
        self._fit.setType("cg")
        self._fit.getPC().setType("jacobi")
        self._fit.setTolerances(rtol=1e-12)
        self._jumps = broken.dim() - continuous.dim() if space.ufl_element().degree() else 0

    def values(self, function: Function) -> tuple[Array, float]:
        """At the vertices, those of the nearest continuous field; and the variance of its noise.

        That is what white noise would need at each node, to make such jumps between cells.
        """
        given, broken = self._lift.createVecs()
        fitted, moments = self._fit.getOperators()[0].createVecs()
        given.array_w = function.dat.data_ro
        self._lift.mult(given, broken)
        before = np.array(broken.array_r)
        self._embed.multTranspose(broken, moments)
        self._fit.solve(moments, fitted)
        self._embed.mult(fitted, broken)
        values = np.empty(self.count)
        values[self._nodes] = self._gathered(broken.array_r[self._broken_nodes] @ self._table.T)
        squares = float(total(self._comm, np.square(before - broken.array_r).sum()))
        return values, squares / self._jumps if self._jumps > 0 else 0.0


def groups(first: Indices, second: Indices, count: int) -> Indices:
    """For so many things, some pairs of which are linked: the number of each one's group."""
    links = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])
