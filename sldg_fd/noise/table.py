"""The product of a table of modes with the coefficients of a batch.

It takes the cheaper of two savings, both exact to round-off:

- On a mesh with a symmetry that the modes share, such as a mirror or a shift by half the box, rows
  come in pairs that differ only in the signs of some columns. A pair costs as much as one row.
- On a short piece of a line, a few smooth modes span all the others. So a panel of neighbouring
  rows has a low rank, and an interpolative decomposition.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_empty
from ..support.types import Array, Comm, Indices

#: Beside a column's largest entry. The round-off of a mode's phase is about this large.
_ROUNDOFF = 3e-14
#: With fewer columns, the product waits for memory and not for arithmetic. With more entries,
#: the search would need much memory.
_FEWEST_COLUMNS, _MOST_ENTRIES = 12, 2**20
_PANEL_SIZES = 24, 48, 96, 192
#: Panels take more copying, so they must save more than this share.
_LEAST_SAVING = 0.25


class _Layout(NamedTuple):
    kernel: str
    entries: int
    arguments: tuple[int | np.ndarray, ...]


class Table:
    """``along`` gives each row's place, if they lie on a line."""

    def __init__(self, values: Array, comm: Comm, along: Array | None = None) -> None:
        self._comm, self._products = comm, dict[int, Callable[..., None]]()
        searched = values.shape[1] >= _FEWEST_COLUMNS and 0 < values.size <= _MOST_ENTRIES
        self._layout = _in_pairs(values, searched)
        if searched and along is not None:
            most = (1 - _LEAST_SAVING) * self._layout.entries
            self._layout = (
                _in_panels(values, np.argsort(along, kind="stable"), most) or self._layout
            )
        #: The multiplications for one sample.
        self.entries = self._layout.entries

    def multiply(self, x: Array, start: Array | None, out: Array) -> None:
        """out = start + table x, for x of shape (columns, samples). ``out`` may be ``start``."""
        if (width := x.shape[1]) not in self._products:
            kernels, packed = Kernels("table.c", self._comm, width), aligned_empty(*x.shape)
            name, _, arguments = self._layout
            self._products[width] = kernels.bound(name, *arguments, packed)
        self._products[width](np.ascontiguousarray(x), start, out)


def _scales(values: Array) -> Array:
    return np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)


def _in_panels(values: Array, rows: Indices, most: float) -> _Layout | None:
    """None if they take ``most`` multiplications or more."""
    scales, columns = _scales(values), values.shape[1]
    scales = np.maximum(scales, 1e-100 * scales.max())  # their ratios must not overflow

    def panel(first: int, size: int) -> tuple[int, Indices, Array]:
        return _interpolated(values[rows[first : first + size]], scales)

    def for_each_row(size: int) -> float:
        return panel(0, size)[2].size / min(size, len(rows))

    least, size = min((for_each_row(size), size) for size in _PANEL_SIZES)
    if least * len(rows) >= most:
        return None
    ranks, orders, parts = zip(*(panel(first, size) for first in range(0, len(rows), size)))
    if len(entries := np.concatenate(parts)) >= most:
        return None
    indices = [np.array(a, np.int64) for a in (ranks, rows, orders, range(columns))]
    return _Layout("panel_product", len(entries), (len(rows), size, columns, entries, *indices))


def _interpolated(panel: Array, scales: Array) -> tuple[int, Indices, Array]:
    """Its rank, the order of its columns, and its entries, as ``panel_product`` takes them."""
    q, r, order = scipy.linalg.qr(panel / scales, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(r.diagonal()) > _ROUNDOFF * len(panel) ** 0.5))
    while np.abs(q[:, rank:] @ r[rank:]).max() > _ROUNDOFF:
        rank += 1
    spanning, others = order[:rank], order[rank:]
    weights = np.linalg.solve(r[:rank, :rank], r[:rank, rank:])
    weights *= scales[others] / scales[spanning, None]
    return rank, order, np.concatenate([panel[:, spanning].ravel(), weights.ravel()])


def _in_pairs(values: Array, searched: bool) -> _Layout:
    none = np.zeros(values.shape[1], dtype=bool), np.zeros((0, 2), dtype=np.int64)
    flipped, pairs = max([none, *(_pairs(values) if searched else ())], key=lambda p: len(p[1]))
    # The paired rows come first, and the flipped columns last.
    rows = np.concatenate([pairs[:, 0], np.setdiff1d(np.arange(len(values)), pairs)])
    columns = np.argsort(flipped, kind="stable")
    entries = values[np.ix_(rows, columns)] if len(pairs) else values
    sizes = len(rows), len(pairs), len(columns), int(np.count_nonzero(~flipped))
    arrays = map(np.ascontiguousarray, (entries, rows, pairs[:, 1], columns))
    return _Layout("table_product", entries.size, (*sizes, *arrays))


def _pairs(values: Array) -> Iterator[tuple[np.ndarray, Indices]]:
    """For each symmetry, the columns that change their sign, and the rows that it pairs."""
    values = values / _scales(values)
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
