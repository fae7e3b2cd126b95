"""A complex observable is kept as two real ones, so that all else needs to know only those."""

from collections.abc import Collection, Mapping

import numpy as np

from ..support.types import Array
from .moments import Moments


def as_parts(values: np.ndarray) -> Array:
    """With the real and the imaginary part on a new axis before the samples, if it is complex."""
    return np.stack([values.real, values.imag], axis=-2) if np.iscomplexobj(values) else values


def joined(parts: Array) -> np.ndarray:
    """From the two parts on the last axis."""
    return np.asarray(parts[..., 0] + 1j * parts[..., 1])


def joined_moments(parts: Moments) -> Moments:
    """With a complex mean, and the variance E|z - Ez|²."""
    mean, reach = joined(parts.mean), np.linalg.norm(parts.largest_deviation, axis=-1)
    extremes = None if parts.extremes is None else np.array([mean - reach, mean + reach])
    return Moments(parts.count, mean, parts.m2.sum(axis=-1), extremes)


def with_complex(moments: Mapping[str, Moments], names: Collection[str]) -> dict[str, Moments]:
    return {name: joined_moments(m) if name in names else m for name, m in moments.items()}
