"""The product of a table of modes with the coefficients of a batch.

On a mesh with a symmetry that the modes share, such as a mirror or a shift by half the box, rows
come in pairs that differ only in the signs of some columns. A pair costs as much as one row.

A forced 1D midpoint run with 32 modes takes 8 to 14% longer without the pairs, and 40% with BLAS.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_empty
from ..support.types import Array, Comm, Indices

#: Beside a column's largest entry. The round-off of a mode's phase is about this large.
_ROUNDOFF = 3e-14
#: With fewer columns, the product waits for memory and not for arithmetic. With more entries,
#: the search would need much memory.
_FEWEST_COLUMNS, _MOST_ENTRIES = 12, 2**20


class Table:
    def __init__(self, values: Array, comm: Comm) -> None:
        self._comm, self._products = comm, dict[int, Callable[..., None]]()
        searched = values.shape[1] >= _FEWEST_COLUMNS and 0 < values.size <= _MOST_ENTRIES
        none = np.zeros(values.shape[1], dtype=bool), np.zeros((0, 2), dtype=np.int64)
        flipped, pairs = max([none, *(_pairs(values) if searched else ())], key=lambda p: len(p[1]))
        # The paired rows come first, and the flipped columns last.
        rows = np.concatenate([pairs[:, 0], np.setdiff1d(np.arange(len(values)), pairs)])
        columns = np.argsort(flipped, kind="stable")
        entries = values[np.ix_(rows, columns)] if len(pairs) else values
        sizes = len(rows), len(pairs), len(columns), int(np.count_nonzero(~flipped))
        self._arguments = *sizes, *map(np.ascontiguousarray, (entries, rows, pairs[:, 1], columns))
        #: The multiplications for one sample.
        self.entries = entries.size

    def multiply(self, x: Array, start: Array | None, out: Array) -> None:
        """out = start + table x, for x of shape (columns, samples). ``out`` may be ``start``."""
        if (width := x.shape[1]) not in self._products:
            kernels, packed = Kernels("table.c", self._comm, width), aligned_empty(*x.shape)
            self._products[width] = kernels.bound("table_product", *self._arguments, packed)
        self._products[width](np.ascontiguousarray(x), start, out)


def _pairs(values: Array) -> Iterator[tuple[np.ndarray, Indices]]:
    """For each symmetry, the columns that change their sign, and the rows that it pairs."""
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    sizes = np.abs(values)
    # The row farthest from any zero shows each symmetry's signs most plainly.
    clear = np.argmax(sizes.min(axis=1))
    weights = np.sqrt(np.arange(2, values.shape[1] + 2))
    order = np.argsort(keys := values @ weights)
    between = (keys[order][1:] + keys[order][:-1]) / 2
    for image in np.flatnonzero(np.abs(sizes - sizes[clear]).max(axis=1) <= _ROUNDOFF)[:4]:
        flipped = values[image] * values[clear] < 0
        images = np.where(flipped, -values, values)
        partner, row = order[np.searchsorted(between, images @ weights)], np.arange(len(values))
        matches = np.abs(images - values[partner]).max(axis=1) <= _ROUNDOFF
        found = np.flatnonzero(matches & (partner[partner] == row) & (row < partner))
        yield flipped, np.c_[found, partner[found]]
