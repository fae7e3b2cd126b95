"""Confidence intervals, also where a few rare samples carry all the variance."""

import numpy as np
from scipy.special import betaincinv, stdtrit

from ..support.types import Array
from .moments import Moments

#: An outcome that has not been seen may still be due this often in as many samples again: the
#: "rule of three", which holds with 95% confidence.
UNSEEN = 3


def student_factor(level: float, freedom: int) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return float(stdtrit(freedom, (1 + level) / 2))


def student_interval(moments: Moments, level: float) -> tuple[Array, Array]:
    half = student_factor(level, moments.count - 1) * moments.stderr
    return moments.mean - half, moments.mean + half


def is_event(moments: Moments) -> np.ndarray:
    """For each component, whether all samples at all times (the first axis) were 0 or 1."""
    share, count = moments.mean, moments.count
    hits = count * share
    whole = np.abs(hits - np.round(hits)) < 1e-9 * count
    exact = np.abs(moments.m2 - hits * (1 - share)) < 1e-9 * count
    if moments.extremes is not None:
        exact &= np.isin(moments.extremes, (0, 1)).all(axis=0)
    return np.asarray((whole & exact).all(axis=0))


def event_interval(moments: Moments, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's interval for a probability. It covers however rare the event is."""
    hits, count, tail = np.round(moments.count * moments.mean), moments.count, (1 - level) / 2
    lower = np.where(hits > 0, betaincinv(hits, count - hits + 1, tail), 0.0)
    return lower, np.where(hits < count, betaincinv(hits + 1, count - hits, 1 - tail), 1.0)


def cautious_variance(moments: Moments, deviation: Array | float) -> Array:
    """The variance if a few more samples had strayed by ``deviation``."""
    return np.asarray((moments.m2 + UNSEEN * np.square(deviation)) / (moments.count - 1))


def samples_to_trust_no_variance(accuracy: float) -> int:
    """After so many equal samples, a jump of 1 is rarer than ``accuracy``, within limits."""
    return int(np.clip(np.ceil(UNSEEN / accuracy), 1000, 10_000))
