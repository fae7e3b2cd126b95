"""Means and variances that can be merged, by the update of Chan, Golub and LeVeque."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..support.types import Array

Key = TypeVar("Key")


@dataclass(frozen=True)
class Moments:
    """The ``count``, ``mean`` and summed squared deviations ``m2`` of some arrays."""

    count: int
    mean: Array
    m2: Array
    #: The least and the greatest value seen, on a new first axis, where they are kept.
    extremes: Array | None = None

    @classmethod
    def of(cls, values: Array, with_extremes: bool = False) -> Moments:
        """From samples along the last axis."""
        # Shifting by one sample first keeps the digits when the mean dwarfs the spread.
        shifted = values - values[..., :1]
        offset = shifted.mean(axis=-1)
        shifted -= offset[..., None]
        m2 = np.einsum("...i,...i->...", shifted, shifted)
        extremes = np.array([values.min(axis=-1), values.max(axis=-1)]) if with_extremes else None
        return cls(values.shape[-1], values[..., 0] + offset, m2, extremes)

    @classmethod
    def from_variance(cls, count: int, mean: Array, variance: Array) -> Moments:
        return cls(count, mean, variance * (count - 1) if count > 1 else np.zeros_like(mean))

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        m2 = self.m2 + other.m2 + gap**2 * (self.count * other.count / count)
        seen = np.array([part.extremes for part in (self, other) if part.extremes is not None])
        extremes = np.array([seen[:, 0].min(axis=0), seen[:, 1].max(axis=0)]) if len(seen) else None
        gap *= other.count / count  # in place, since those of the fields are large
        gap += self.mean
        return Moments(count, gap, m2, extremes)

    def scaled(self, factor: float) -> Moments:
        return Moments(self.count, factor * self.mean, factor**2 * self.m2)

    def map(self, move: Callable[[Array], Array]) -> Moments:
        """The moments after a change of indexing."""
        return Moments(self.count, move(self.mean), move(self.m2))

    @property
    def variance(self) -> Array:
        """The unbiased variance; NaN for fewer than two samples."""
        return self.m2 / (self.count - 1) if self.count > 1 else np.full_like(self.m2, np.nan)

    @property
    def largest_deviation(self) -> Array:
        """Of any sample from the mean; without ``extremes``, the most that it can be."""
        if self.extremes is None:
            return np.sqrt(self.m2)
        return np.asarray(np.abs(self.extremes - self.mean).max(axis=0))

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance / max(self.count, 1))


def merge_named(a: Mapping[Key, Moments], b: Mapping[Key, Moments]) -> dict[Key, Moments]:
    return {**a, **b} | {name: a[name] + b[name] for name in a if name in b}
