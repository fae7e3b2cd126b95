"""The rows of a batched vector that a rank needs from others.

PETSc's star forest finds who wants what. The rows then travel in plain messages, which cost less
than the forest's own. They need no tags, since all ranks exchange their halos in one order.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import side_channel
from .types import Comm, Indices

#: Ranks, each with its piece of an array.
Messages = list[tuple[int, np.ndarray]]


class Halo:
    """Fetches the rows ``wanted``, whose numbers rise, into ``values``."""

    def __init__(self, wanted: Indices, ranges: Indices, comm: Comm, values: np.ndarray) -> None:
        self.wanted, self.values = wanted, values
        self._comm = side_channel(comm) if comm.size > 1 else None
        if self._comm is None:
            return
        owners = np.searchsorted(ranges, wanted, side="right") - 1
        size = ranges[comm.rank + 1] - ranges[comm.rank]
        readers, self._given = _readers(owners, wanted - ranges[owners], size, comm)
        self._packed = np.zeros((len(readers), *values.shape[1:]), values.dtype)
        self._owners, self._readers = _by_rank(owners, values), _by_rank(readers, self._packed)
        self._rows = _by_rank(readers, self._given)

    def fetch(self, x: np.ndarray, meanwhile: Callable[[], None] | None = None) -> np.ndarray:
        """``meanwhile`` runs while the rows travel or a neighbour is late. It may change x."""
        requests = []
        if self._comm is not None:
            x.take(self._given, axis=0, out=self._packed, mode="clip")  # else NumPy buffers it
            requests = _start(self._comm, self._readers, self._owners)
        if meanwhile is not None:
            meanwhile()
        if requests:
            MPI.Request.Waitall(requests)
        return self.values

    def add_back(self, y: np.ndarray) -> None:
        """The transpose of ``fetch``: add ``values`` to the rows of their owners."""
        if self._comm is not None:
            MPI.Request.Waitall(_start(self._comm, self._owners, self._readers))
            for (_, rows), (_, arrived) in zip(self._rows, self._readers):
                y[rows] += arrived


def _start(comm: Comm, outgoing: Messages, incoming: Messages) -> list[MPI.Request]:
    requests = [comm.Irecv(piece, rank) for rank, piece in incoming]
    return requests + [comm.Isend(piece, rank) for rank, piece in outgoing]


def _readers(owners: Indices, rows: Indices, size: int, comm: Comm) -> tuple[Indices, Indices]:
    """From what this rank wants, the ranks that want its own ``size`` rows, and which. Sorted."""
    forest = PETSc.SF().create(comm)
    forest.setGraph(size, None, np.stack([owners, rows], axis=1).astype(PETSc.IntType).ravel())
    given = np.repeat(np.arange(size), forest.computeDegree())
    ours, readers = np.full(len(rows), comm.rank, np.intc), np.zeros(len(given), np.intc)
    forest.gatherBegin(MPI.INT, ours, readers)
    forest.gatherEnd(MPI.INT, ours, readers)
    forest.destroy()
    order = np.argsort(readers, kind="stable")
    return readers[order], given[order]


def _by_rank(ranks: Indices, array: np.ndarray) -> Messages:
    distinct, starts = np.unique(ranks, return_index=True)
    return list(zip(distinct.tolist(), np.split(array, starts[1:])))
