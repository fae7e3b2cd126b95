"""The nodes of a box as an array with one index for each axis.

On a spread mesh, each rank holds a *slab* of that array: a range of its last index.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.halo import row_type
from ..support.parallel import anywhere
from ..support.types import Array, Comm, Indices, Sparse


def even_bounds(count: int, comm: Comm) -> Indices:
    """Where each rank's share of so many things begins, and where the last one ends."""
    return np.arange(comm.size + 1) * count // comm.size


class Slabs:
    """``positions`` has the place of each of this rank's nodes along each axis, below ``shape``."""

    def __init__(self, positions: Sequence[Indices], shape: Sequence[int], comm: Comm) -> None:
        self.comm = comm
        #: The number of nodes that this rank owns.
        self.nodes = len(positions[0])
        # Ranks that own whole slabs already keep those.
        bounds = np.cumsum([0, *comm.allgather(self.nodes)]) * shape[-1] // math.prod(shape)
        first, last = bounds[comm.rank : comm.rank + 2]
        is_outside = (positions[-1] < first) | (positions[-1] >= last)
        #: Whether nodes must travel between the ranks that own them and those that have their slab.
        self.moves_nodes = anywhere(comm, is_outside.any())
        if self.moves_nodes:
            bounds = even_bounds(shape[-1], comm)
        #: Of each rank's slab.
        self.widths = np.diff(bounds)
        self.shape = *shape[:-1], int(self.widths[comm.rank])
        owners = np.repeat(np.arange(comm.size), self.widths)[positions[-1]]
        line = np.ravel_multi_index(tuple(positions), shape) // shape[-1]
        places = line * self.widths[owners] + positions[-1] - bounds[owners]
        #: For each place in the slab, its row in what ``fetched`` gives.
        self.rows = np.arange(math.prod(self.shape), dtype=np.int32)
        if not self.moves_nodes:
            self.rows[places] = self.rows.copy()
        else:
            self._forest = PETSc.SF().create(comm)
            remote = np.stack([owners, places], axis=1).astype(PETSc.IntType)
            self._forest.setGraph(len(self.rows), None, remote.ravel())

    def fetched(self, x: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
        """The rows of this rank's slab, perhaps in ``room``. If none moves, that is x itself."""
        if not self.moves_nodes:
            return x
        found = np.empty((len(self.rows), *x.shape[1:]), x.dtype) if room is None else room
        arguments = row_type(x), np.ascontiguousarray(x), found, MPI.REPLACE
        self._forest.reduceBegin(*arguments)
        self._forest.reduceEnd(*arguments)
        return found

    def send_back(self, rows: np.ndarray, out: np.ndarray) -> None:
        """The reverse of ``fetched`` where nodes move."""
        arguments = row_type(out), rows, out, MPI.REPLACE
        self._forest.bcastBegin(*arguments)
        self._forest.bcastEnd(*arguments)

    def in_order(self, x: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
        """The rows of this rank's slab, in the order of its places."""
        if self.moves_nodes:
            return self.fetched(x, room)
        return x.take(self.rows, axis=0, out=room, mode="clip")  # any other mode makes a copy

    def as_owned(self, slab: np.ndarray) -> np.ndarray:
        """The reverse of ``in_order``."""
        if not self.moves_nodes:
            return slab.take(self._places, axis=0, mode="clip")
        out = np.empty((self.nodes, *slab.shape[1:]), slab.dtype)
        self.send_back(np.ascontiguousarray(slab), out)
        return out

    @cached_property
    def _places(self) -> Indices:
        places = np.empty(len(self.rows), np.intp)
        places[self.rows] = np.arange(len(places))
        return places


class Lines(Slabs):
    """The nodes as an array of whole lines along one axis, which are its columns."""

    def __init__(self, positions: list[Indices], shape: list[int], axis: int, comm: Comm) -> None:
        numbers = np.zeros(len(positions[axis]), int)
        for other in sorted(set(range(len(shape))) - {axis}, reverse=True):  # slab after slab
            numbers = numbers * shape[other] + positions[other]
        lines = math.prod(shape) // shape[axis]
        super().__init__([positions[axis], numbers], [shape[axis], lines], comm)

    @cached_property
    def table(self) -> Indices:
        """For each line, the rows of ``fetched`` that it is made of. Neighbours stay together."""
        rows = self.rows.reshape(self.shape).T
        return np.ascontiguousarray(rows[np.argsort(rows.min(axis=1))])

    def move(self, action: Callable[[Array, Array], None], x: Array, out: Array) -> None:
        """``action(x, out)`` works on fetched rows. Its two arrays may be the same, as may ours."""
        if not self.moves_nodes:
            return action(x, out)
        action(rows := self.fetched(x), rows)
        self.send_back(rows, out)

    def times(self, matrix: Array | Sparse, x: Array) -> Array:
        """A matrix, applied to each line of an array whose first axis is the nodes."""
        return self.applied(matrix.__matmul__, x)

    def applied(self, action: Callable[[Array], Array], x: Array) -> Array:
        """The same for any map of an array whose columns are lines."""
        slab = self.in_order(x)
        columns = slab.reshape(self.shape[0], slab.size // self.shape[0])
        return self.as_owned(action(columns).reshape(slab.shape))
