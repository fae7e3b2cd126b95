"""Means and variances that can be merged, by the update of Chan, Golub and LeVeque."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ..support.types import Array


@dataclass(frozen=True)
class Moments:
    """The ``count``, ``mean`` and summed squared deviations ``m2`` of some arrays."""

    count: int
    mean: Array
    m2: Array

    @classmethod
    def of(cls, values: Array) -> Moments:
        """From samples along the last axis."""
        # Shifting by one sample first keeps the digits when the mean dwarfs the spread.
        shifted = values - values[..., :1]
        offset = shifted.mean(axis=-1)
        shifted -= offset[..., None]
        m2 = np.einsum("...i,...i->...", shifted, shifted)
        return cls(values.shape[-1], values[..., 0] + offset, m2)

    @classmethod
    def from_variance(cls, count: int, mean: Array, variance: Array) -> Moments:
        return cls(count, mean, variance * (count - 1) if count > 1 else np.zeros_like(mean))

    @classmethod
    def stacked(cls, parts: Sequence[Moments], axis: int) -> Moments:
        """From the moments of several arrays over the same samples."""
        means, squares = [part.mean for part in parts], [part.m2 for part in parts]
        return cls(parts[0].count, np.stack(means, axis), np.stack(squares, axis))

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        m2 = self.m2 + other.m2 + gap**2 * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), m2)

    def scaled(self, factor: float) -> Moments:
        return Moments(self.count, factor * self.mean, factor**2 * self.m2)

    def map(self, move: Callable[[Array], Array]) -> Moments:
        """The moments after a change of indexing."""
        return Moments(self.count, move(self.mean), move(self.m2))

    @property
    def variance(self) -> Array:
        """The unbiased variance; NaN for fewer than two samples."""
        return self.m2 / (self.count - 1) if self.count > 1 else np.full_like(self.mean, np.nan)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance / max(self.count, 1))


def merge_named(a: Mapping[str, Moments], b: Mapping[str, Moments]) -> dict[str, Moments]:
    return {**a, **b} | {name: a[name] + b[name] for name in a if name in b}


def student_factor(level: float, freedom: int) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return float(stdtrit(freedom, (1 + level) / 2))
