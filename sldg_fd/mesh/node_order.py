"""Move nodal values between two partitions of one mesh.

Numberings change with the partition, even inside a cell, so nodes are known by position.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..support.firedrake_types import FunctionSpace
from ..support.parallel import anywhere, largest, total
from ..support.types import Array, Comm, Indices
from . import spaces

_TOLERANCE = 1e-9
_SLANT = np.array([1.0, 0.7548776662, 0.5698402910])
#: On one rank. It bounds the buffers, and keeps counts within MPI's 32 bits.
_MESSAGE_ENTRIES = 2**21


def node_keys(space: FunctionSpace) -> Array:
    """Each owned node, moved halfway to its cell's centre so that no two coincide."""
    mesh = space.mesh()
    nodes = spaces.physical_points(mesh, spaces.reference_nodes(space))
    centres = spaces.cell_vertices(mesh).mean(axis=1, keepdims=True)
    return ((nodes + centres) / 2).reshape(-1, spaces.dimension(mesh))


class NodeTransfer:
    """Moves rows from the nodes at ``source`` to the same nodes at ``target``.

    Both are ``node_keys``, spread in any way over ``comm``. No rank ever sees more than its share.
    """

    def __init__(self, source: Array, target: Array, comm: Comm) -> None:
        self._comm, self.is_identity = comm, not anywhere(comm, not np.array_equal(source, target))
        if self.is_identity:
            return
        owners, rows = _match(source, target, comm)
        wanted = _by_rank(owners, comm.size)
        asked = comm.alltoall([rows[part] for part in wanted])
        self._arrivals, self._departures = np.concatenate(wanted), np.concatenate(asked)
        self._counts = [len(part) for part in asked], [len(part) for part in wanted]
        self._width = max(1, int(_MESSAGE_ENTRIES / largest(comm, [len(source), len(target)])))

    def __call__(self, values: Array) -> Array:
        """Nodes are on the first axis. The result may be ``values`` itself."""
        if self.is_identity:
            return values
        if self._comm.size == 1:
            return values[self._departures]
        columns = values.reshape(len(values), math.prod(values.shape[1:]))
        result = np.empty((len(self._arrivals), columns.shape[1]))
        for first in range(0, columns.shape[1], self._width):
            part = slice(first, first + self._width)
            sent = np.ascontiguousarray(columns[self._departures, part])
            received = np.empty((len(result), sent.shape[1]))
            out, back = (sent.shape[1] * np.array(counts) for counts in self._counts)
            self._comm.Alltoallv([sent, out], [received, back])
            result[self._arrivals, part] = received
        return result.reshape(len(result), *values.shape[1:])


class SharedOrder:
    """The first member's partition of a space, in which all members of an ensemble can meet.

    ``across`` joins the ranks that have the same number in each member.
    """

    def __init__(self, space: FunctionSpace, across: Comm) -> None:
        self.comm, self.across, self._space = space.mesh().comm, across, space
        self.rows, self.size = spaces.cell_nodes(space).size, int(space.dim())
        self.to_shared: Callable[[Array], Array] = np.asarray
        if across.size > 1:
            self.keys = across.bcast(self._own)
            self.rows = len(self.keys)
            self.to_shared = NodeTransfer(self._own, self.keys, self.comm)
        #: Where this rank's ``rows`` begin, among the ``size`` of all ranks.
        self.first = self.comm.exscan(self.rows) or 0

    @cached_property
    def _own(self) -> Array:
        return node_keys(self._space)

    @cached_property
    def keys(self) -> Array:
        """A single member needs them only for a file."""
        return self._own

    @cached_property
    def to_own(self) -> Callable[[Array], Array]:
        return NodeTransfer(self.keys, self._own, self.comm) if self.across.size > 1 else np.asarray


def _by_rank(ranks: Indices, size: int) -> list[Indices]:
    """For each rank, the positions that name it."""
    order = np.argsort(ranks, kind="stable")
    return np.split(order, np.searchsorted(ranks[order], np.arange(1, size)))


def _match(source: Array, target: Array, comm: Comm) -> tuple[Indices, Indices]:
    """The rank and the row of each target's source. They meet on the rank of a slab of space."""
    mismatch = "The stored fields belong to another mesh or degree; use the same ones."
    counts = total(comm, [len(source), len(target)])
    if source.shape[1] != target.shape[1] or counts[0] != counts[1]:
        raise ValueError(mismatch)
    upper, lower = (np.array([largest(comm, s * axis) for axis in source.T]) for s in (1, -1))
    extent = upper + lower + 1e-4 * np.abs([upper, lower]).max()
    source, target, slant = source / extent, target / extent, _SLANT[: len(extent)]
    heights = source @ slant
    spread = np.sort(np.concatenate(comm.allgather(heights[:: len(heights) // 64 + 1])))
    cuts = spread[np.arange(1, comm.size) * len(spread) // comm.size]
    # A source near a cut goes to both sides.
    below, above = (np.searchsorted(cuts, heights + side * _TOLERANCE) for side in (-2, 2))
    rows = np.append(np.arange(len(source)), np.flatnonzero(below != above))
    offered = [rows[p] for p in _by_rank(np.append(below, above[below != above]), comm.size)]
    offers = comm.alltoall([(source[part], part) for part in offered])
    asking = _by_rank(np.searchsorted(cuts, target @ slant), comm.size)
    questions = comm.alltoall([target[part] for part in asking])

    keys, places = (np.concatenate(parts) for parts in zip(*offers))
    distances, found = KDTree(keys, balanced_tree=False).query(np.concatenate(questions))
    if anywhere(comm, (distances > _TOLERANCE).any() or len(np.unique(found)) < len(found)):
        raise ValueError(mismatch)
    owners = np.repeat(np.arange(comm.size), [len(part) for part, _ in offers])
    ends = np.cumsum([len(question) for question in questions])[:-1]
    answers = np.empty((len(target), 2), dtype=np.int64)
    replies = comm.alltoall(np.split(np.c_[owners[found], places[found]], ends))
    answers[np.concatenate(asking)] = np.concatenate(replies)
    return answers[:, 0], answers[:, 1]
