"""Multilevel Monte Carlo against the exact mean energy."""

import numpy as np
import pytest
from helpers import TWO_PI, box_mesh, plane_wave

import sldg_fd as sl
from sldg_fd.noise import BrownianPath
from sldg_fd.studies import Level, multilevel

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
    # The charge is conserved, so a weight of its own gives each level a known, distinct value.
    weights = {id(problem): 2 - 4.0**-index for index, problem in enumerate(levels)}

    def observable(problem):
        return sl.DensityIntegral(weights[id(problem)])

    result = sl.multilevel_mean(levels, observable, 0.05, 0.1, 0.05, 1)
    used = levels[: len(result.levels)]
    values = [weights[id(p)] * sl.MidpointStepper(p, 0.05).measure("charge") for p in used]
    assert [level.mean for level in result.levels] == pytest.approx(np.diff([0, *values]))
    assert len(used) > 3 and abs(result.mean - 2 * TWO_PI) < 0.05


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dt": 0}, "dt must be positive"),
        ({"t_end": 0}, "t_end must be positive"),
        ({"t_end": 0.12}, "whole number of steps"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"refinement": 1}, "refinement must be at least 2"),
        ({"initial_samples": 1}, "initial_samples must be at least 2"),
        ({"max_samples": 63}, "max_samples must be at least 64"),
        ({"max_levels": 1}, "max_levels must be at least 2"),
        ({"cost": "money"}, "Unknown cost"),
        ({"observable": lambda problem: lambda r, s: [1.0, 2.0]}, "scalar observable"),
    ],
)
def test_bad_arguments(levels, options, message):
    settings = {"observable": "energy", "dt": 0.05, "t_end": 0.1, "tolerance": 1.0}
    with pytest.raises(ValueError, match=message):
        sl.multilevel_mean(levels, **settings | options)


def test_bad_levels(levels):
    other = sl.FourierNoise(TWO_PI, amplitude=lambda k: 0.9, modes=2)
    for problems, message in [
        (levels[:1], "number of problems must be at least 2"),
        ([levels[0], plane_wave(levels[1].mesh, 1, noise=other)[0]], "noise differs"),
        ([levels[0], "fine"], "Expected an sldg_fd.Problem"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            estimate(problems, 1.0)


@pytest.mark.parametrize(
    "corrections, bias",
    [
        ([0.4, 0.2, 0.1], 0.1),
        ([0.4, 1e-9], 0.1),
        ([6.4, 1.6, 0.4], 0.4),
        ([0.9, 0.6, 0.4], 0.8),
        ([0.4, 0.4, 0.4], 0.4 / (np.sqrt(2) - 1)),
    ],
    ids=["order 1", "small by chance", "faster is not trusted", "slower is", "no decay"],
)
def test_the_bias_that_the_corrections_imply(corrections, bias):
    found = [Level(0.1, 0.1, 64, mean, 1.0, 1.0) for mean in [5.0, *corrections]]
    assert multilevel._bias(found, 2.0) == pytest.approx(bias)


def test_levels_draw_independent_paths(levels, monkeypatch):
    original, draws = BrownianPath.__init__, []

    def noted(path, seed, samples, modes, **coupling):
        original(path, seed, samples, modes, **coupling)
        if coupling.get("coarsening") == 1:  # a level's own run, not that of the level below
            draws.extend(samples)

    monkeypatch.setattr(BrownianPath, "__init__", noted)
    result = estimate(levels, 0.1, cost="work")
    assert len(set(draws)) == len(draws) == sum(level.samples for level in result.levels)
