"""Multilevel Monte Carlo against the exact mean energy."""

import numpy as np
import pytest
from helpers import TWO_PI, box_mesh, plane_wave

import sldg_fd as sl

NOISE = sl.FourierNoise(TWO_PI, amplitude=lambda k: 1.0, modes=2)
T_END = 0.25
EXACT = TWO_PI / 2 * (1 + NOISE.gradient_variance * T_END)


@pytest.fixture(scope="module")
def levels():
    return [plane_wave(box_mesh("interval", 4 * 2**n), 1, noise=NOISE)[0] for n in range(7)]


def estimate(levels, tolerance, seed=1, **options):
    return sl.multilevel_mean(levels, "energy", T_END / 4, T_END, tolerance, seed, **options)


def test_the_error_over_many_seeds_meets_the_tolerance(levels):
    results = [estimate(levels, 0.03, seed, cost="work") for seed in range(30)]
    errors = np.array([result.mean - EXACT for result in results])
    assert all(result.converged for result in results)
    # A mean of 30 squared normals stays below 1.7 times its expectation with probability 0.99.
    assert 0.3 * 0.03**2 < np.mean(errors**2) < 1.7 * 0.03**2


def test_a_tighter_tolerance_takes_more_levels_and_favours_the_cheap_ones(levels):
    loose, tight = estimate(levels, 0.1), estimate(levels.__getitem__, 0.005)
    assert len(tight.levels) > len(loose.levels)
    assert tight.levels[0].samples > 20 * tight.levels[-1].samples
    assert tight.levels[-1].variance < tight.levels[1].variance / 10
    assert abs(tight.mean - EXACT) < 3 * 0.005 and "was reached" in str(tight)


def test_a_missed_tolerance_is_reported(levels):
    with pytest.warns(sl.AccuracyWarning, match="not reached"):
        result = estimate(levels[:2], 0.01, max_samples=500)
    assert not result.converged and "NOT reached" in str(result)
    assert [level.samples for level in result.levels] == [500, 500]


def test_a_users_observable_on_every_level(levels):
    result = sl.multilevel_mean(levels[3], lambda p: sl.DensityIntegral(2.0), 0.05, 0.1, 1e-3, 1)
    assert result.mean == pytest.approx(2 * TWO_PI, rel=1e-5)
