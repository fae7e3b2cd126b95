"""Each error bar covers the truth as often as it claims, over many seeds.

The exact case is u = exp(-iβ), whose midpoint steps each turn by 2 arctan(ΔW/2).
"""

import numpy as np
import pytest
from helpers import TWO_PI, box_mesh
from scipy import stats

import sldg_fd as sl
from sldg_fd.statistics import intervals, peaks, stopping
from sldg_fd.statistics.moments import Moments

T_END = 0.45
#: Of Re u < 0 at T_END.
RARE = 2 * (stats.norm.sf(np.pi / 2 / T_END**0.5) - stats.norm.sf(1.5 * np.pi / T_END**0.5))


@pytest.fixture(scope="module")
def problem():
    return sl.Problem(box_mesh("interval", 3), 2, 1.0, noise=sl.ModalNoise([1.0]))


def negative(real, imag):
    return real.dat.data_ro[0] < 0


def covers(share, level, runs):
    return share > level - 3 * np.sqrt(level * (1 - level) / runs)


@pytest.mark.parametrize(
    "draw, mean, goal",
    [
        (lambda rng, n: rng.random(n) < 0.02, 0.02, 0.004),
        (lambda rng, n: 50 * (rng.random(n) < 0.005), 0.25, 0.1),
        (lambda rng, n: np.maximum(rng.normal(size=n) - 2, 0), 0.008491, 0.002),
        (lambda rng, n: rng.normal(size=n), 0.0, 0.1),
    ],
    ids=["event", "scaled event", "payoff", "normal"],
)
def test_the_stopping_rule(draw, mean, goal):
    errors, runs = [], 400
    for seed in range(runs):
        rng, moments = np.random.default_rng(seed), Moments(0, np.zeros(1), np.zeros(1))
        for count in stopping.milestones({"x": goal}, 0, 10**6):
            moments += Moments.of(1.0 * draw(rng, count - moments.count)[None], True)
            if stopping.targets_met({"x": goal}, {"x": moments}, ["x"]):
                break
        errors.append(moments.mean[0] - mean)
    assert covers(np.mean(np.abs(errors) < 1.96 * goal), 0.95, runs)
    assert np.std(errors) > 0.7 * goal  # and it does not run on for long


def test_a_run_does_not_stop_before_it_has_seen_a_rare_event(problem):
    for seed in range(8):
        result = sl.run_ensemble(
            problem,
            0.005,
            T_END,
            9999,
            seed,
            90,
            observables={"event": negative},
            target_stderr={"event": 0.004},
        )
        assert result.stopped_by == "target_stderr"
        assert (
            abs(result.mean["event"][-1] - RARE) < 3 * 0.004 and result.stderr["event"][-1] > 0.003
        )


def test_a_stop_without_any_variance_says_so(problem):
    def run(problem, observable):
        wanted = {"observables": {"x": observable}, "target_stderr": {"x": 0.01}}
        return sl.run_ensemble(problem, 0.01, 0.01, 10**6, 1, **wanted)

    with pytest.warns(sl.AccuracyWarning, match="rarer than about 3 in"):
        result = run(problem, negative)
    assert result.samples >= 1000 and "as common as 3 in" in str(result)
    assert run(problem, sl.DensityIntegral(1.0)).samples == 32
    assert run(sl.Problem(problem.mesh, 2, 1.0), negative).samples == 32


def test_the_interval_of_a_rare_event(problem):
    covered, runs = 0, 60
    for seed in range(runs):
        result = sl.run_ensemble(problem, 0.01, T_END, 24, seed, 45, observables={"x": negative})
        (start, lower), (end, upper) = result.confidence_interval("x")
        expected = stats.binomtest(round(24 * result.mean["x"][-1]), 24).proportion_ci()
        assert (start, end) == (0, 0) and (lower, upper) == pytest.approx(expected)
        covered += lower <= RARE <= upper
    assert covers(covered / runs, 0.95, runs)  # Student's would cover 37%


def test_only_zeros_and_ones_count_as_events():
    values = np.array([[[0, 1, 1, 0], [0, 2, 2, 0], [1, 1, 1, 1], [0.5, 0.5, 0.5, 0.5]]])
    for with_extremes in (False, True):
        assert intervals.is_event(Moments.of(values, with_extremes)).tolist() == [1, 0, 1, 0]


def test_multilevel_for_a_rare_event(problem):
    results = [
        sl.multilevel_mean(problem, lambda p: negative, 0.015, T_END, 0.006, seed, cost="work")
        for seed in range(20)
    ]
    errors = np.array([result.mean - RARE for result in results])
    assert all(result.converged for result in results)
    # A mean of 20 squared normals stays below 1.9 times its expectation with probability 0.99.
    assert np.mean(errors**2) < 1.9 * np.mean([result.error**2 for result in results])


def test_multilevel_without_any_variance_has_not_converged(problem):
    with pytest.warns(sl.AccuracyWarning, match="error is unknown"):
        result = sl.multilevel_mean(problem, lambda p: negative, 0.01, 0.01, 0.01, 1)
    assert not result.converged and result.levels[0].samples >= 1000


@pytest.mark.parametrize("shape", ["flat", "rising", "hump"])
def test_the_largest_of_many_means(shape):
    times, runs, scores = np.linspace(0, 1, 32)[:, None], 400, []
    for seed in range(runs):
        noise = np.random.default_rng(seed).normal(size=(32, 64))
        values = {
            "flat": noise**2,
            "rising": times + noise.cumsum(axis=0) / 6,
            "hump": 1 - 4 * (times - times[10]) ** 2 + noise.cumsum(axis=0) / 6,
        }[shape]
        halves = np.split(values, 2, axis=1)
        mean, stderr = peaks.largest_mean(
            [Moments.of(half) for half in halves],
            [Moments.of(peaks.pair_differences(half)) for half in halves],
        )
        scores.append((mean - 1) / stderr)
    assert covers(np.mean(np.abs(scores) < 2), 0.95, runs) and np.std(scores) > 0.7


def test_the_increments_of_a_regularity_study(problem):
    dts, runs = np.array([0.01, 0.005]), 30
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    squares = dts[:, None] * nodes**2
    exact = TWO_PI * np.average(squares / (1 + squares / 4), axis=1, weights=weights)
    studies = [
        sl.regularity_study(problem, dts, 0.32, 24, seed, clip=False) for seed in range(runs)
    ]
    ratios = np.array([study.increments["L2"] / exact for study in studies])
    stderr = np.array([study.increments_stderr["L2"] / exact for study in studies])
    assert abs(ratios.mean() - 1) < 3 * stderr.mean() / np.sqrt(runs)
    assert covers(np.mean(np.abs(ratios - 1) < 2 * stderr), 0.95, runs)


def test_the_interval_of_the_time_step_error(problem):
    dt, steps, runs = 0.2, 2, 60
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def scheme(step, count):
        return np.average(np.cos(2 * np.arctan(step**0.5 * nodes / 2)), 0, weights) ** count

    exact, covered = 2 * abs(scheme(dt / 2, 2 * steps) - scheme(dt, steps)), 0
    for seed in range(runs):
        result = sl.run_ensemble(
            problem,
            dt,
            dt * steps,
            128,
            seed,
            steps,
            time_step_error=True,
            clip=False,
            observables={"x": lambda r, s: r.dat.data_ro[0]},
        )
        covered += (
            abs(result.time_step_error["x"][-1] - exact)
            < 2 * result.time_step_error_stderr["x"][-1]
        )
    assert covers(covered / runs, 0.95, runs)
