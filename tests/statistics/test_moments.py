"""Merged moments against direct calculations."""

import functools
import operator

import numpy as np
import pytest

from sldg_fd.statistics.moments import Moments


def test_moments_survive_a_mean_far_above_the_spread():
    data = 1e8 + np.random.default_rng(0).normal(size=5000)
    merged = functools.reduce(operator.add, map(Moments.of, np.array_split(data, 313)))
    assert merged.variance == pytest.approx(np.var(data - 1e8, ddof=1), rel=1e-7)
    assert merged.mean - 1e8 == pytest.approx(np.mean(data - 1e8), abs=2e-7)
