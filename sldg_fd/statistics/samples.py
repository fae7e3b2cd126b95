"""Sets of samples, held as ranges so that their size does not grow with the count."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from ..support.types import Indices


class SampleSet:
    """Sorted, disjoint (seed, first sample, one past the last) triples."""

    def __init__(self, ranges: Iterable[Sequence[int]] = ()) -> None:
        self.ranges: list[tuple[int, int, int]] = []
        for seed, start, stop in sorted((int(a), int(b), int(c)) for a, b, c in ranges):
            if self.ranges and self.ranges[-1][0] == seed and start <= self.ranges[-1][2]:
                _, earlier, end = self.ranges.pop()
                if start < end:
                    raise ValueError(
                        f"The runs overlap: samples {start} to {min(stop, end) - 1} of seed {seed} "
                        "would count twice. Give each job its own first_sample or its own seed."
                    )
                start = earlier
            self.ranges.append((seed, start, stop))

    @classmethod
    def of(cls, seed: int, samples: Iterable[int]) -> SampleSet:
        return cls((seed, sample, sample + 1) for sample in samples)

    def __len__(self) -> int:
        return sum(stop - start for _, start, stop in self.ranges)

    def __add__(self, other: SampleSet) -> SampleSet:
        return SampleSet(self.ranges + other.ranges)

    @property
    def seeds(self) -> list[int]:
        return sorted({seed for seed, _, _ in self.ranges})

    def as_array(self) -> Indices:
        return np.array(self.ranges, dtype=np.int64).reshape(-1, 3)

    def unused(self, seed: int, first: int, count: int) -> list[range]:
        """The lowest ``count`` samples of ``seed`` from ``first`` on that are not in the set."""
        gaps = []
        for _, start, stop in (r for r in self.ranges if r[0] == seed):
            gaps.append(range(first, start))
            first = max(first, stop)
        return _slice([*gaps, range(first, first + count)], 0, count)


def _slice(ranges: Iterable[range], start: int, stop: int) -> list[range]:
    pieces = []
    for whole in ranges:
        pieces.append(whole[max(start, 0) : max(stop, 0)])
        start, stop = start - len(whole), stop - len(whole)
    return [piece for piece in pieces if piece]


def share(count: int, member: int, members: int) -> slice:
    """One member's part of ``count`` items; the parts differ in size by at most one."""
    return slice(-(-count * member // members), -(-count * (member + 1) // members))


def shares(sizes: Sequence[int], member: int, members: int) -> Iterator[tuple[int, slice]]:
    """Which batches a member takes, and which of their samples, for an even division."""
    mine, first = share(sum(sizes), member, members), 0
    for index, size in enumerate(sizes):
        start, stop = max(mine.start - first, 0), min(mine.stop - first, size)
        if start < stop:
            yield index, slice(start, stop)
        first += size


def batches(ranges: list[range], member: int, members: int, size: int) -> Iterator[list[int]]:
    """One member's share of the samples, at most ``size`` at a time."""
    part = share(sum(map(len, ranges)), member, members)
    samples = chain(*_slice(ranges, part.start, part.stop))
    while batch := list(islice(samples, size)):
        yield batch
