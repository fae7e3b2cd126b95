"""Samples that stop at a bound."""

import firedrake as fd
import numpy as np
import pytest
from helpers import STEPPERS, assert_same_result, box_mesh, cut_after, line_problem

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner

BOUND = 8.3


def run(problem, samples=12, **options):
    defaults = {"seed": 1, "record_every": 3, "stop_when": {"peak": BOUND}, "field_times": [0.1]}
    return sl.run_ensemble(problem, 0.01, 0.2, samples, **defaults | options)


@pytest.fixture(scope="module")
def problem():
    return line_problem(forcing=sl.ModalNoise([1.0]))


@pytest.mark.parametrize("scheme", STEPPERS)
def test_each_sample_freezes_at_its_first_step_beyond_the_bound(problem, scheme):
    result = run(problem, scheme=scheme, keep_samples=True, batch_size=8)
    times, energies, densities = [], [], []
    for sample in range(12):
        stepper, history = STEPPERS[scheme](problem, 0.01, 1, sample), []
        for step in range(21):
            history.append(stepper.measure("energy"))
            if step == 10:
                densities.append(stepper.density().dat.data_ro)
            if step < 20 and stepper.measure("peak") <= BOUND:
                stepper.advance()
        times.append(stepper.t if stepper.measure("peak") > BOUND else np.inf)
        energies.append([*history[::3], history[-1]])
    assert 2 < np.isinf(times).sum() < 10
    np.testing.assert_array_equal(result.stopping_times, times)
    np.testing.assert_array_equal(result.survival, (np.c_[times] > result.times).mean(axis=0))
    np.testing.assert_allclose(result.sample_values["energy"], energies, rtol=1e-11)
    mean_density = result.fields_at(0.1).mean_density.dat.data_ro
    np.testing.assert_allclose(mean_density, np.mean(densities, axis=0), atol=1e-11)
    lower, upper = result.survival_interval()
    assert (lower <= result.survival).all() and (result.survival[1:] <= upper[1:]).all()
    assert f"{np.isfinite(times).sum()} of 12 samples stopped" in repr(result)


@pytest.mark.parametrize("steps", [7, 19, 35])
def test_stops_survive_a_checkpoint_at_any_point(problem, steps, tmp_path):
    options = {"time_step_error": True, "checkpoint": tmp_path / "run.h5"}
    whole = run(problem, time_step_error=True)
    with cut_after(steps, BatchRunner, "advance"):
        run(problem, **options)
    resumed = run(problem, batch_size=1, **options)
    assert_same_result(resumed, whole)
    np.testing.assert_array_equal(resumed.stopping_times, whole.stopping_times)
    np.testing.assert_allclose(
        resumed.time_step_error["peak"], whole.time_step_error["peak"], atol=1e-10
    )


def test_stops_are_saved_merged_extended_and_exported(problem, tmp_path):
    whole, first = run(problem), run(problem, 5)
    first.save(tmp_path / "first.h5")
    loaded = sl.load_result(tmp_path / "first.h5")
    for found in (
        sl.merge_results([run(problem, 7, first_sample=5), loaded]),
        run(problem, extend=loaded),
    ):
        np.testing.assert_array_equal(found.stopping_times, whole.stopping_times)
        np.testing.assert_array_equal(found.sample_ids[:, 1], range(12))
    whole.to_xarray().to_netcdf(tmp_path / "whole.nc")
    np.testing.assert_array_equal(whole.to_xarray()["survival"], whole.survival)
    with pytest.raises(ValueError, match="another stop_when"):
        run(problem, extend=first, stop_when={"peak": 9})


def test_a_lower_bound_and_a_bound_that_is_passed_at_once():
    problem = line_problem(initial=1.0, damping=2.0)
    result = run(problem, 2, stop_when={"charge": (np.pi, None)})
    assert result.stopping_times == pytest.approx([0.18, 0.18])  # ln 2 / 4 is 0.173
    with pytest.warns(sl.AccuracyWarning, match="already beyond"):
        result = run(problem, 2, stop_when={"charge": np.pi})
    assert not result.stopping_times.any() and not result.survival.any()
    assert result.mean["charge"] == pytest.approx(2 * np.pi)


def test_a_step_that_fails_below_the_bound_is_still_an_error():
    mesh = box_mesh("interval", 64)
    bump = 2 * fd.exp(4 * fd.cos(fd.SpatialCoordinate(mesh)[0]) - 4)
    problem = sl.Problem(mesh, 2, bump, nonlinearity=lambda density: density**2)
    options = {"dt": 0.005, "t_end": 0.5, "samples": 2}
    assert np.isfinite(
        sl.run_ensemble(problem, stop_when={"peak": 6}, **options).stopping_times
    ).all()
    with pytest.raises(sl.ConvergenceError, match="did not settle.*stop_when"):
        sl.run_ensemble(problem, stop_when={"peak": 1e6}, **options)


def test_bad_bounds(problem):
    for stop_when, message in [
        (50, "dict"),
        ({"height": 1}, "unknown.*peak"),
        ({"peak": np.nan}, "finite"),
        ({"peak": (2, 1)}, "lower bound first"),
        ({"u": 1}, "complex"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            run(problem, stop_when=stop_when, observables={"u": sl.PointValues(1.0)})
    with pytest.raises(ValueError, match="run with stop_when"):
        print(run(problem, 2, stop_when=None).survival)


@pytest.mark.parallel(2)
def test_all_layouts_stop_alike():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    spread, alone = (
        line_problem(comm=c, forcing=sl.ModalNoise([1.0])) for c in (fd.COMM_WORLD, ensemble.comm)
    )
    expected = run(alone)
    for found in (run(spread), run(alone, ensemble=ensemble)):
        assert_same_result(found, expected)
        np.testing.assert_array_equal(found.stopping_times, expected.stopping_times)
