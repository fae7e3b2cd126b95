"""``estimate_error`` and ``tune``, against exact solutions and far finer runs."""

import re
import time

import firedrake as fd
import numpy as np
import pytest
from helpers import line_problem

import sldg_fd as sl
from tools.verification.estimates import CASES, estimated, plane_wave, soliton, tuned


@pytest.mark.parametrize("name", CASES)
def test_an_estimate_is_within_a_factor_of_two(name):
    estimate, truth = estimated(CASES[name], *CASES[name].choices[0])
    assert 0.5 < estimate.total / truth < 2


@pytest.mark.parametrize("name", ["third-order soliton", "triangles", "two components"])
def test_tune_reaches_its_tolerance_without_much_to_spare(name):
    best, truth = tuned(case := CASES[name])
    assert case.tolerance / 10 < truth < case.tolerance and best.error <= case.tolerance
    assert f"degree {best.problem.degree}" in repr(best)


def test_the_error_of_the_mesh_is_not_blamed_on_the_step():
    estimate = sl.estimate_error(soliton(1).replace(degree=2), np.pi / 2000, np.pi / 2, "auto")
    assert estimate.time < 0.01 and estimate.space > 0.5


def test_steps_that_freeze_a_fast_wave_are_not_passed_off_as_converged():
    """At a phase far above π, two midpoint steps bring a wave back to where it was."""
    problem = plane_wave(1).replace(degree=4, noise=None, potential=1e5)
    with pytest.warns(sl.AccuracyWarning, match="much shorter step"):
        assert np.isnan(sl.estimate_error(problem, 0.1, 1, "midpoint").time)


def kicked(impulse=1.0, beside=0.0):
    """By a pulse at t = 3.3, which lies between the times at which long steps look."""
    mesh, t = sl.box((0, 2 * np.pi), cells=8), fd.Constant(0.0)
    pulse = impulse * fd.exp(-(((t - 3.3) / 0.003) ** 2)) / (0.003 * np.sqrt(np.pi))
    drive = fd.cos(fd.SpatialCoordinate(mesh)[0]) * (pulse + beside * fd.sin(t))
    return sl.Problem(mesh, 5, 1.0, drive, dispersion=-0.25, time=t)


@pytest.mark.parametrize(
    "scheme, dt, impulse, beside",
    [
        ("auto", 0.5, 1, 0),
        ("midpoint", 0.5, 1, 0),
        ("auto", 0.5, 1e-4, 0),
        ("auto", 0.25, 0.02, 0.5),
    ],
)
def test_an_estimate_is_not_fooled_by_a_pulse_that_all_its_runs_miss(scheme, dt, impulse, beside):
    with pytest.warns(sl.AccuracyWarning, match="short pulse"):
        assert np.isnan(sl.estimate_error(kicked(impulse, beside), dt, 4, scheme).time)
    assert sl.estimate_error(kicked(0, 0.5), dt / 5, 4, scheme).time < 0.01


def test_tune_resolves_a_pulse():
    """After the kick, u is exp(-i cos x), whose gradient has the squared norm π."""
    best = sl.tune(kicked(), 4, 0.01)
    result = sl.run_ensemble(
        best.problem, best.dt, 4, 1, scheme=best.scheme, observables="gradient"
    )
    assert result.mean["gradient"][-1] == pytest.approx(np.pi, rel=0.03)


def test_every_call_has_the_same_default_scheme():
    problem = line_problem()
    system = sl.System({"a": problem, "b": problem})
    for given, scheme in [
        (problem, "midpoint"),
        (system, "tensor"),
        (problem.replace(dispersion_noise=0.01), "tensor"),
    ]:
        assert sl.run_ensemble(given, 0.01, 0.02, 1).scheme == scheme
        assert sl.estimate_error(given, 0.01, 0.02) == sl.estimate_error(given, 0.01, 0.02, scheme)
        assert sl.check_charge(given, 0.01, 2, 1)
    by_default, named = (
        sl.temporal_convergence(system, [0.002, 0.001], 0.004, 4, 1, scheme=scheme)
        for scheme in (None, "tensor")
    )
    np.testing.assert_array_equal(by_default.errors, named.errors)


def test_white_noise_leaves_the_error_in_space_unknown():
    problem = line_problem(forcing=sl.WhiteNoise(1e-8))
    with pytest.warns(sl.AccuracyWarning, match="cannot tell.*white noise"):
        estimate = sl.estimate_error(problem, 0.01, 0.1)
    assert np.isnan(estimate.space) and 0 < estimate.time < 1e-2 and "unknown" in repr(estimate)
    with pytest.warns(sl.AccuracyWarning, match="only the step"):
        assert sl.tune(problem, 0.1, 1e-2).problem.degree == problem.degree


def test_a_jump_inside_a_cell_is_not_passed_off_as_converged():
    problem = plane_wave(1).replace(
        degree=4, noise=None, potential=lambda x: 9.0 * (abs(x - 1) < 0.13)
    )
    with pytest.warns(sl.AccuracyWarning, match="do not converge"):
        assert np.isnan(sl.estimate_error(problem, 0.005, 0.3).space)


def test_tune_says_how_many_cells_would_do():
    def with_cells(cells):
        return sl.Problem(sl.box((-10, 10), cells=cells), 12, lambda x: np.exp(2j * x - x**2))

    with pytest.raises(ValueError, match="No degree up to 14.* 4 cells") as refusal:
        sl.tune(with_cells(4), 0.2, 1e-5)
    cells = int(re.search(r"about (\d+) cells", str(refusal.value))[1])
    assert cells < 20 and sl.tune(with_cells(cells), 0.2, 1e-5).error < 1e-5


def test_tune_shows_its_trials_and_stops_in_time(capsys, monkeypatch):
    clock = iter(range(10**9))
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    with pytest.raises(sl.ConvergenceError, match="within max_seconds = 2000.*degree 3"):
        sl.tune(soliton(1), np.pi / 2, 1e-6, max_seconds=2000, progress=True)
    assert "the error from the step" in capsys.readouterr().err


@pytest.mark.parallel(2)
def test_the_estimate_is_the_same_on_every_layout():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    alone, spread, shared = (
        sl.estimate_error(line_problem(comm=comm), 0.02, 0.1, ensemble=team)
        for comm, team in ((fd.COMM_SELF, None), (fd.COMM_WORLD, None), (ensemble.comm, ensemble))
    )
    for found in (spread, shared):
        assert (found.time, found.space) == pytest.approx((alone.time, alone.space), rel=1e-6)
    best = sl.tune(line_problem(comm=ensemble.comm), 0.1, 1e-2, ensemble=ensemble)
    assert len(set(fd.COMM_WORLD.allgather((best.dt, best.scheme, best.problem.degree)))) == 1
