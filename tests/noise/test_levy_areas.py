"""Increments and areas at every step size belong to one Brownian path."""

import numpy as np
from scipy import stats

import sldg_fd as sl
from sldg_fd.noise.levy_areas import PathWithAreas

SAMPLES = range(4000)


def in_units_of_time(draws, h):
    return np.sqrt(h) * draws[0], np.sqrt(h / 12) * draws[1]


def joined(first, second):
    """(ΔW, H) over two equal steps."""
    return first[0] + second[0], (first[1] + second[1]) / 2 + (first[0] - second[0]) / 4


def test_the_stream_is_the_documented_one():
    bits = np.random.Philox(key=12, counter=[0, 70 // 32, 5, 2]).random_raw(32 * 4)
    uniform = ((int(bits[32 * 3 + 70 % 32]) >> 12) + 0.5) / 2**52
    assert np.isclose(sl.areas(12, 5, 80, 6)[70, 3], stats.norm.ppf(uniform))


def test_a_coarse_area_is_the_integral_of_the_fine_path():
    fine, count = PathWithAreas(3, SAMPLES, 1), 5
    increments, areas = np.swapaxes(
        [in_units_of_time(fine.normals(10 + n), 1) for n in range(count)], 0, 1
    )
    integral = (np.cumsum(increments, axis=0) - increments / 2 + areas).sum(axis=0)
    expected = increments.sum(axis=0), integral / count - increments.sum(axis=0) / 2
    coarse = PathWithAreas(3, SAMPLES, 1, coarsening=count).normals(2)
    np.testing.assert_allclose(in_units_of_time(coarse, count), expected, atol=1e-13)
    np.testing.assert_allclose(np.cov(coarse), np.eye(2), atol=4 * np.sqrt(2 / 4000))


def test_the_bridge_is_exact():
    halves = [PathWithAreas(3, SAMPLES, 1, halved=True).normals(step) for step in (10, 11)]
    whole = in_units_of_time(PathWithAreas(3, SAMPLES, 1).normals(5), 2)
    np.testing.assert_allclose(joined(*(in_units_of_time(h, 1) for h in halves)), whole, atol=1e-13)
    np.testing.assert_allclose(np.cov(np.vstack(halves)), np.eye(4), atol=4 * np.sqrt(2 / 4000))
