"""The largest of several means, without the bias of picking the largest estimate."""

import math

import numpy as np

from ..support.types import Array
from .moments import Moments


def pair_differences(values: Array) -> Array:
    """From (..., candidates, samples), what ``largest_mean`` needs beside the values."""
    return np.asarray(values[..., :, None, :] - values[..., None, :, :])


def largest_mean(values: list[Moments], differences: list[Moments]) -> tuple[float, float]:
    """The estimate and its standard error, from the moments over two halves of the samples.

    Each half picks the candidates within a standard error of its best, and the other half
    measures their average. So no sample is counted for having been lucky.
    """
    whole, gaps = values[0] + values[1], (differences[0] + differences[1]).variance
    covariance = (whole.variance + whole.variance[:, None] - gaps) / 2
    mean = variance = 0.0
    for picking, apart, measuring in zip(values, differences, values[::-1]):
        best = int(np.argmax(picking.mean))
        close = ~(apart.mean[best] > apart.stderr[best])
        weights, share = close / close.sum(), measuring.count / whole.count
        mean += share * float(weights @ measuring.mean)
        variance += share * float(weights @ covariance @ weights) / whole.count
    return mean, math.sqrt(max(variance, 0.0))
