"""The lines of nodes along one axis of a box.

On a spread mesh a line crosses ranks. Each rank then fetches some whole lines, and returns them.
"""

import math
from collections.abc import Callable

import numpy as np

from ..support.types import Array, Comm, Indices, Sparse


class Lines:
    """``positions`` has each of this rank's nodes' place along each axis, below ``shape``."""

    def __init__(self, positions: list[Indices], shape: list[int], axis: int, comm: Comm) -> None:
        self.comm, length = comm, shape[axis]
        turned = [*range(axis), *range(axis + 1, len(shape)), axis]
        keys = np.ravel_multi_index([positions[a] for a in turned], [shape[a] for a in turned])
        if comm.size > 1:
            self._order = np.argsort(keys)
            owners = keys // length * comm.size // (math.prod(shape) // length)
            self._given = np.bincount(owners, minlength=comm.size)
            self._taken = np.array(comm.alltoall(self._given.tolist()))
            keys = self.fetched(keys)
        rows: Indices = np.empty(len(keys), np.int32)
        rows[keys - keys.min(initial=math.prod(shape))] = np.arange(len(keys))
        rows = rows.reshape(-1, length)
        #: For each line, the rows of ``fetched`` that it is made of. Neighbours follow each other.
        self.table = rows[np.argsort(rows.min(axis=1))]

    def fetched(self, x: np.ndarray) -> np.ndarray:
        """The rows of this rank's lines; on one rank, x itself."""
        if self.comm.size == 1:
            return x
        return self._exchanged(x.take(self._order, axis=0), self._given, self._taken)

    def _exchanged(self, rows: np.ndarray, given: Indices, taken: Indices) -> np.ndarray:
        width, out = math.prod(rows.shape[1:]), np.empty((taken.sum(), *rows.shape[1:]), rows.dtype)
        self.comm.Alltoallv([rows, width * given], [out, width * taken])
        return out

    def move(self, action: Callable[[Array, Array], None], x: Array, out: Array) -> None:
        """``action(x, out)`` works on fetched rows. Its two arrays may be the same, as may ours."""
        if self.comm.size == 1:
            return action(x, out)
        action(rows := self.fetched(x), rows)
        out[self._order] = self._exchanged(rows, self._taken, self._given)

    def times(self, matrix: Array | Sparse, x: Array) -> Array:
        """A matrix, applied to each line of an array whose first axis is the nodes."""

        def multiply(rows: Array, out: Array) -> None:
            lines = rows.take(self.table.T, axis=0)
            columns = lines.reshape(len(lines), math.prod(lines.shape[1:]))
            out[self.table.T] = (matrix @ columns).reshape(lines.shape)

        kind = np.result_type(matrix.dtype, x)
        self.move(multiply, x.astype(kind, copy=False), out := np.empty(x.shape, kind))
        return out
