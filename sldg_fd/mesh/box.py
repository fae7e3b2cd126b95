"""Recognise a mesh that is a product of 1D meshes, from its cells and facets alone."""

from dataclasses import dataclass

import numpy as np

from ..support.firedrake_types import Mesh
from ..support.parallel import anywhere, largest, total
from ..support.private_api import inner_facets, wall_facets
from ..support.types import Array, Comm, Indices
from . import spaces
from .geometry import has_parallel_facets
from .walls import Walls

#: Beside the width of a cell, coordinates this close are the same.
_SAME = 1e-9
_AXES = "xyz"


class NotABox(ValueError):
    """The problem does not separate by axes. Its text says why."""


@dataclass(frozen=True)
class Axis:
    #: The ends of its cells, which rise.
    ticks: Array
    #: "dirichlet" or "neumann" at the lower and the upper end; None if it is periodic.
    walls: tuple[str, str] | None

    @property
    def cells(self) -> int:
        return len(self.ticks) - 1

    @property
    def is_uniform(self) -> bool:
        even = np.linspace(self.ticks[0], self.ticks[-1], len(self.ticks))
        return bool(np.abs(self.ticks - even).max() <= 1e-14 * np.abs(self.ticks).max())

    def points(self, per_cell: int) -> Array:
        """The Gauss points of all its cells."""
        shares = (np.polynomial.legendre.leggauss(per_cell)[0] + 1) / 2
        return np.ravel(self.ticks[:-1, None] + np.diff(self.ticks)[:, None] * shares)


@dataclass(frozen=True)
class Box:
    """The arrays have a row for each of this rank's cells, and a column for each axis."""

    comm: Comm
    axes: tuple[Axis, ...]
    #: The cell's number along the axis.
    places: Indices
    #: The axis of the reference cell that lies along it, and whether that points backwards.
    directions: Indices
    is_flipped: np.ndarray

    def positions(self, per_cell: int) -> list[Indices]:
        """For a product rule on each cell: where each point is among an axis's ``points``."""
        ranks = np.indices([per_cell] * len(self.axes), np.int32).reshape(len(self.axes), -1)
        found = []
        for place, direction, flip in zip(self.places.T, self.directions.T, self.is_flipped.T):
            inside = np.where(flip[:, None], per_cell - 1 - ranks[direction], ranks[direction])
            found.append((per_cell * place[:, None].astype(np.int32) + inside).ravel())
        return found

    def separable_part(self, values: Array, per_cell: int) -> tuple[list[Array], Array]:
        """A function of each coordinate, and what their sum leaves of ``values``.

        Each is the least of the values across its axis, so it never holds a wall that is not there.
        """
        bottom, parts = -largest(self.comm, -values), list[Array]()
        whole = np.zeros_like(values)
        for axis, position in zip(self.axes, self.positions(per_cell)):
            least = np.full(per_cell * axis.cells, np.inf)
            np.minimum.at(least, position, values)
            least = np.min(self.comm.allgather(least), axis=0)
            is_flat = np.ptp(least) <= 1e-13 * abs(bottom)
            parts.append((0 * least if is_flat else least - bottom) + bottom * (not parts))
            whole += parts[-1][position]
        rest = values - whole
        rest[np.abs(rest) <= 1e-12 * (np.abs(values) + abs(bottom))] = 0.0
        return parts, rest


def box_of(mesh: Mesh, walls: Walls, is_affine: bool) -> Box:
    comm, dimension = mesh.comm, spaces.dimension(mesh)

    def refuse_if(condition: object, reason: str) -> None:
        if anywhere(comm, condition):
            raise NotABox(reason)

    cell = mesh.ufl_cell().cellname
    refuse_if(dimension > 1 and spaces.is_simplex(mesh), f"the mesh has {cell} cells")
    corners, reference = spaces.cell_vertices(mesh, with_halo=True), spaces.reference_vertices(mesh)
    at = [np.flatnonzero((reference == point).all(axis=1))[0] for point in np.eye(dimension)]
    edges = corners[:, at] - corners[:, [np.argmin(reference.sum(axis=1))]]
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    shares = np.abs(edges) / (upper - lower)[:, None]
    is_bent = not is_affine or (np.abs(shares - shares.round()) > _SAME).any()
    refuse_if(is_bent, "the mesh's cells are not all boxes along the axes")
    directions = shares.argmax(axis=1)
    is_flipped = np.take_along_axis(edges, directions[:, None], axis=1)[:, 0] < 0

    ticks, ends = zip(*(_ticks(*both, comm) for both in zip(lower.T, upper.T)))
    places, tops = np.transpose(ends, (1, 2, 0))
    refuse_if((tops != places + 1).any(), "the mesh's cells do not line up in rows and columns")
    counts, owned = np.array([len(t) - 1 for t in ticks]), len(spaces.cell_vertices(mesh))
    refuse_if(total(comm, owned) != counts.prod(dtype=float), "the mesh does not fill a box")

    steps = np.abs(np.diff(places[inner_facets(mesh)[0]], axis=1)[:, 0])
    is_next = (np.count_nonzero(steps, axis=1) == 1) & ((steps <= 1) | (steps == counts - 1)).all(1)
    refuse_if(not is_next.all(), "a periodic seam of the mesh joins cells that are not opposite")
    cells, facets = wall_facets(mesh)[0].T
    across = np.argmax(directions[cells] == facets[:, None] // 2, axis=1)
    is_upper = (facets % 2 == 1) != is_flipped[cells, across]
    is_inside = places[cells, across] != is_upper * (counts[across] - 1)
    refuse_if(is_inside.any(), "the mesh has walls inside its box")
    found = np.bincount(4 * across + 2 * is_upper + walls.is_dirichlet, minlength=4 * dimension)
    axes = []
    for name, line, sides in zip(_AXES, ticks, total(comm, found).reshape(-1, 2, 2)):
        is_whole = (sides.max(axis=1) == counts.prod() // (len(line) - 1)).all()
        refuse_if(sides.any() and not is_whole, f"a side across {name} has more than one condition")
        low, high = (("neumann", "dirichlet")[kind] for kind in sides.argmax(axis=1))
        axes.append(Axis(line, (low, high) if sides.any() else None))
    return Box(comm, tuple(axes), places[:owned], directions[:owned], is_flipped[:owned])


def _ticks(lower: Array, upper: Array, comm: Comm) -> tuple[Array, Indices]:
    """The distinct coordinates on all ranks, and which of them each cell's two ends are."""
    seen = np.unique(np.concatenate(comm.allgather(np.unique([lower, upper]))))
    gap = _SAME * -largest(comm, lower - upper) + 4e-15 * np.abs(seen).max()
    ticks = seen[np.diff(seen, prepend=-np.inf) > gap]
    return ticks, np.searchsorted(ticks, [lower, upper], side="right") - 1


def box_without_conditions(mesh: Mesh) -> Box:
    """As ``box_of``, where the conditions on the walls do not matter."""
    walls = Walls(mesh, np.zeros(len(wall_facets(mesh)[0]), bool))
    return box_of(mesh, walls, has_parallel_facets(mesh))
