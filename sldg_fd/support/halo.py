"""The rows of a batched vector that a rank needs from others, through PETSc's star forest."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .types import Comm, Indices


class Halo:
    """Fetches the rows ``wanted``, whose numbers rise, into ``values``."""

    def __init__(self, wanted: Indices, ranges: Indices, comm: Comm, values: np.ndarray) -> None:
        self.wanted, self.values = wanted, values
        self._forest = None
        if comm.size == 1:
            return
        owners = np.searchsorted(ranges, wanted, side="right") - 1
        remote = np.stack([owners, wanted - ranges[owners]], axis=1).astype(PETSc.IntType)
        size = ranges[comm.rank + 1] - ranges[comm.rank]
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(size, None, remote.ravel())
        #: This rank's rows, each once for every rank that wants it.
        self._given = np.repeat(np.arange(size), self._forest.computeDegree())
        self._packed = np.zeros((len(self._given), *values.shape[1:]), values.dtype)
        self._row = row_type(values)
        self._distinct, self._starts = np.unique(self._given, return_index=True)

    def fetch(self, x: np.ndarray, meanwhile: Callable[[], object] = tuple) -> np.ndarray:
        """``meanwhile`` runs while the rows travel or a neighbour is late. It may change x."""
        if self._forest is None:
            meanwhile()
            return self.values
        x.take(self._given, axis=0, out=self._packed, mode="clip")  # else NumPy buffers it
        self._forest.scatterBegin(self._row, self._packed, self.values)
        meanwhile()
        self._forest.scatterEnd(self._row, self._packed, self.values)
        return self.values

    def add_back(self, y: np.ndarray) -> None:
        """The transpose of ``fetch``: add ``values`` to the rows of their owners."""
        if self._forest is not None:
            self._forest.gatherBegin(self._row, self.values, self._packed)
            self._forest.gatherEnd(self._row, self.values, self._packed)
            y[self._distinct] += np.add.reduceat(self._packed, self._starts)


def row_type(values: np.ndarray) -> MPI.Datatype:
    """MPI's type for all that an array has at one value of its first index."""
    return _block_of_bytes(values.itemsize * math.prod(values.shape[1:]))


@cache
def _block_of_bytes(size: int) -> MPI.Datatype:
    return MPI.BYTE.Create_contiguous(size).Commit()
