"""An order of elimination by nested dissection, and the dense fronts that it gives.

An element is a cell with the unknowns that its gradient reads. The cells are halved again and
again, and an unknown is eliminated in the smallest part that holds all of its elements. Those
that elements of several ranks read come last, and every rank holds them all.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..support.parallel import largest
from ..support.types import Array, Comm, Indices, Sparse

_LEAF_UNKNOWNS = 8


@dataclass(frozen=True)
class Tier:
    """The parts of one size. Each has a front: its pivots, and then its border."""

    #: For each part, how many of each.
    pivots: Indices
    borders: Indices
    #: Part times the number of rows, plus the row, for all fronts; in order.
    keys: Indices
    rows: int

    @property
    def starts(self) -> Indices:
        return np.cumsum(self.pivots + self.borders) - self.pivots - self.borders

    @property
    def shape(self) -> tuple[int, int]:
        """The most pivots and the longest border, to which all fronts are padded."""
        return int(self.pivots.max()), int(self.borders.max())

    def border_rows(self) -> tuple[Indices, Indices, Indices]:
        """The part, the place in its border, and the row, of all borders."""
        parts, rows = np.divmod(self.keys, self.rows)
        place = np.arange(len(parts)) - self.starts[parts] - self.pivots[parts]
        return parts[place >= 0], place[place >= 0], rows[place >= 0]


class Dissection:
    """``elements`` has a row for each own cell and a column for each unknown of all ranks."""

    def __init__(
        self, elements: Sparse, first: int, block: int, centres: Array, comm: Comm
    ) -> None:
        cells, size = elements.shape[0], elements.shape[0] * block
        cell = np.repeat(np.arange(cells), np.diff(elements.indptr))
        foreign = elements.indices[(elements.indices < first) | (elements.indices >= first + size)]
        #: The unknowns that come last, by their global numbers.
        self.shared = np.unique(np.concatenate(comm.allgather(np.unique(foreign))))
        self._first, inner = first, ~np.isin(first + np.arange(size), self.shared)
        self.inner = int(inner.sum())
        self.rows = self.inner + len(self.shared)

        # In a first numbering, each inner unknown is followed by its elements.
        self.own_rows = np.cumsum(inner) - 1
        self.own_rows[~inner] = self.inner + np.searchsorted(
            self.shared, first + np.flatnonzero(~inner)
        )
        row = self.rows_of(elements.indices)
        order = np.argsort(row, kind="stable")[: np.count_nonzero(row < self.inner)]
        readers, starts = cell[order], np.searchsorted(row[order], np.arange(self.inner))

        depth = max(int(np.ceil(np.log2(max(min(cells, size / _LEAF_UNKNOWNS), 1)))), 0)
        leaf = _bisect(centres, readers, starts, depth)
        lowest, highest = _span(leaf, readers, starts)
        height = np.frexp(lowest ^ highest)[1]
        order = np.lexsort([lowest >> height, height])
        renumbered = np.concatenate([np.argsort(order), np.arange(self.inner, self.rows)])
        self.own_rows, row = renumbered[self.own_rows], renumbered[row]
        # Of each inner row, its tier and its part there.
        height, home = height[order], (lowest >> height)[order]

        self.tiers, part, stride = list[Tier](), leaf[cell], max(self.rows, 1)
        for level in range(depth + 1):
            keys, count = np.unique(part * stride + row), 2 ** (depth - level)
            pivots = np.bincount(home[height == level], minlength=count)
            borders = np.bincount(keys // stride, minlength=count) - pivots
            self.tiers.append(Tier(pivots, borders, keys, stride))
            part, _, row = self.tiers[-1].border_rows()
            part //= 2

        pairs = [(t.pivots.astype(float), t.borders.astype(float)) for t in self.tiers]
        last = float(len(self.shared)) ** 2
        #: The most on any rank: complex numbers kept, those needed on the way, and real
        #: operations for one right-hand side.
        self.entries = largest(comm, sum(p @ (p + b) for p, b in pairs) + last / comm.size)
        fronts = [len(tier.pivots) * (1.0 + sum(tier.shape)) ** 2 for tier in self.tiers]
        #: On this rank, the most entries that one tier passes on to the next.
        self.updates = max(len(tier.pivots) * tier.shape[1] ** 2 for tier in self.tiers)
        widest = max(last, *(float(sum(tier.shape)) ** 2 for tier in self.tiers))
        self.scratch = largest(comm, 2 * self.updates + 4 * widest)
        #: The real operations of one factorisation, in the padded fronts.
        padded = [(len(tier.pivots), *map(float, tier.shape)) for tier in self.tiers]
        work = sum(n * p * (2 * p * p + p * b + b * b) for n, p, b in padded) + 2 * last**1.5
        self.factorising, self.assembling = 8 * largest(comm, work), largest(comm, sum(fronts))
        self.operations = 8 * largest(
            comm, sum(p @ (p + 2 * b) for p, b in pairs) + last / comm.size
        )

    def rows_of(self, unknowns: Indices) -> Indices:
        """The rows of some global unknowns. An inner unknown of another rank gets -1."""
        local = unknowns.astype(np.int64) - self._first
        own = (local >= 0) & (local < len(self.own_rows))
        rows = self.inner + np.searchsorted(self.shared, unknowns)
        rows[~np.isin(unknowns, self.shared)] = -1
        rows[own] = self.own_rows[local[own]]
        return rows


def _span(labels: Indices, readers: Indices, starts: Indices) -> tuple[Indices, Indices]:
    """The least and the greatest label among the elements of each unknown."""
    if not len(starts):
        return starts, starts
    return np.minimum.reduceat(labels[readers], starts), np.maximum.reduceat(
        labels[readers], starts
    )


def _bisect(centres: Array, readers: Indices, starts: Indices, depth: int) -> Indices:
    """Each cell's leaf. Every part is halved along the direction that cuts the fewest unknowns."""
    axes, part = np.eye(centres.shape[1]), np.zeros(len(centres), dtype=np.int64)
    directions = [*axes, *(a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))]
    # A slight tilt orders the cells of one layer, which keeps a cut through it straight.
    tilt = 1e-6 * np.array([0.61, 0.037, 0.0023])[: len(axes)]
    orders = [np.argsort(centres @ (direction + tilt), kind="stable") for direction in directions]
    for level in range(depth):
        sizes, choices, cuts = np.bincount(part, minlength=2**level), [], []
        for order in orders:
            order[:] = order[np.argsort(part[order], kind="stable")]
            rank = np.empty_like(part)
            rank[order] = np.arange(len(part))
            halves = 2 * part + (rank >= (np.cumsum(sizes) - sizes // 2)[part])
            lowest, highest = _span(halves, readers, starts)
            cuts.append(np.bincount(lowest[lowest ^ highest == 1] // 2, minlength=2**level))
            choices.append(halves)
        part = np.array(choices)[np.argmin(cuts, axis=0)[part], np.arange(len(part))]
    return part
