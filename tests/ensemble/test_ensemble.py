"""Ensemble statistics against direct calculations, and the ways to stop, extend and merge."""

import gc
import time
import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, assert_same_result, box_mesh, distance, line_problem, plane_wave

import sldg_fd as sl


@pytest.fixture(scope="module")
def problem():
    return line_problem()


def run(problem, samples, seed=1, **options):
    return sl.run_ensemble(problem, 0.01, 0.1, samples, seed, **options)


def test_statistics_equal_those_of_single_paths(problem):
    result = run(problem, 11, keep_samples=True, field_times=[0.0, 0.04], batch_size=4)
    steppers = [advance(sl.MidpointStepper(problem, 0.01, seed=1, sample=i), 4) for i in range(11)]

    at, densities = result.fields_at(0.04), [s.density().dat.data_ro for s in steppers]
    np.testing.assert_allclose(at.mean_density.dat.data_ro, np.mean(densities, 0), atol=1e-12)
    np.testing.assert_allclose(
        at.density_variance.dat.data_ro, np.var(densities, 0, ddof=1), atol=1e-12
    )
    mean_imag = np.mean([s.imag.dat.data_ro for s in steppers], axis=0)
    np.testing.assert_allclose(at.mean_field[1].dat.data_ro, mean_imag, atol=1e-12)

    energies = np.array([advance(s, 6).measure("energy") for s in steppers])
    np.testing.assert_allclose(result.sample_values["energy"][:, -1], energies, rtol=1e-12)
    assert result.mean["energy"][-1] == pytest.approx(energies.mean(), rel=1e-12)
    assert result.stderr["energy"][-1] == pytest.approx(energies.std(ddof=1) / 11**0.5, rel=1e-10)
    exact_density = sum(s.real**2 + s.imag**2 for s in steppers) / 11
    assert distance([result.mean_density], [exact_density]) < 1e-12


def test_record_every_changes_no_value_and_keeps_both_ends(problem):
    dense, sparse = run(problem, 5), run(problem, 5, record_every=4)
    np.testing.assert_allclose(sparse.times, [0, 0.04, 0.08, 0.1])
    np.testing.assert_array_equal(sparse.mean["energy"], dense.mean["energy"][[0, 4, 8, 10]])
    assert sl.run_ensemble(problem, 0.01, 0.0, 2).times.tolist() == [0]


def test_an_omitted_seed_is_recorded(problem):
    first = run(problem, 3, seed=None)
    assert_same_result(run(problem, 3, seed=first.seed), first)
    assert run(problem, 3, seed=None).seed != first.seed


def test_one_sample_has_no_standard_error(problem):
    result = run(problem, 1)
    with pytest.warns(sl.AccuracyWarning, match="no standard error"):
        assert np.isnan(result.stderr["energy"]).all()
    assert "no standard error" in str(result)
    assert np.isnan(result.density_variance.dat.data_ro).all()
    with pytest.raises(ValueError, match="no standard error"):
        result.confidence_interval("energy")


def test_confidence_intervals_cover_the_true_mean():
    # The momentum is a martingale, and nearly Gaussian after a short time.
    mesh, runs = box_mesh("interval", 8), 300
    x = fd.SpatialCoordinate(mesh)[0]
    problem = sl.Problem(mesh, 2, 1 + fd.cos(x), noise=sl.ModalNoise([fd.sin(x)]))
    covered = 0
    for seed in range(runs):
        result = sl.run_ensemble(problem, 1e-3, 1e-3, 4, seed, observables="momentum")
        lower, upper = result.confidence_interval("momentum", level=0.9)
        covered += lower[-1] <= result.mean["momentum"][0] <= upper[-1]
    # With 4 samples, a normal interval in place of Student's would cover only 80%.
    assert abs(covered / runs - 0.9) < 3 * np.sqrt(0.9 * 0.1 / runs)


def test_time_step_error_matches_the_true_one():
    # With a constant mode, E cos(phase) of the scheme and of the equation are both known.
    dt, steps, sigma = 0.05, 10, 2.0
    problem, _ = plane_wave(box_mesh("interval", 3), 2, (0,), sigma=sigma)
    wanted = {"real": lambda r, s: r.dat.data_ro[0]}
    options = {"record_every": steps, "observables": wanted, "clip": False}
    result = sl.run_ensemble(problem, dt, dt * steps, 4000, 1, time_step_error=True, **options)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def scheme(step, count):
        return np.average(np.cos(2 * np.arctan(sigma * step**0.5 * nodes / 2)), 0, weights) ** count

    expected = 2 * abs(scheme(dt / 2, 2 * steps) - scheme(dt, steps))
    found, stderr = result.time_step_error["real"][-1], result.time_step_error_stderr["real"][-1]
    assert abs(found - expected) < 3 * stderr < expected / 2
    assert expected == pytest.approx(scheme(dt, steps) - np.exp(-1), rel=0.2)
    assert_same_result(result, sl.run_ensemble(problem, dt, dt * steps, 4000, 1, **options))
    assert "time-step error" in str(result)


def test_stop_at_a_target_standard_error(problem):
    goal = run(problem, 100).stderr["energy"].max()
    result = run(problem, 10**9, target_stderr={"energy": goal})
    assert result.stopped_by == "target_stderr" and 50 < result.samples < 200
    assert result.stderr["energy"].max() <= goal
    assert_same_result(result, run(problem, result.samples))
    assert run(problem, 40, target_stderr={"energy": 1e-9}).stopped_by == "samples"


def test_stop_at_a_wall_time(problem):
    run(problem, 256)
    result = run(problem, 10**9, max_seconds=2)
    assert result.stopped_by == "max_seconds" and "wall-time" in str(result)
    assert_same_result(result, run(problem, result.samples))


def test_a_budget_too_short_for_one_sample_says_so(problem):
    slow = {"slow": lambda r, s: time.sleep(0.01) or 0.0}
    with pytest.warns(sl.AccuracyWarning, match="No sample finished"):
        result = run(problem, 4, max_seconds=1e-3, observables=slow)
    assert result.samples == 0 and np.isnan(result.mean["energy"]).all()


def test_extend_and_merge_equal_one_run(problem):
    options = {"keep_samples": True, "field_times": [0.05]}
    whole, first = run(problem, 13, **options), run(problem, 4, **options)
    other_job = run(line_problem(), 9, first_sample=4, **options)
    for result in (
        run(problem, 13, seed=None, extend=first, **options),
        run(problem, 13, first_sample=0, extend=other_job, **options),
        sl.merge_results([other_job, first]),
    ):
        assert_same_result(result, whole)
        np.testing.assert_allclose(result.sample_values["energy"], whole.sample_values["energy"])
    assert first.samples == 4
    mixed = sl.merge_results([first, run(problem, 4, seed=2, **options)])
    assert (mixed.samples, mixed.seed) == (8, None)


def test_merge_and_extend_refuse_what_does_not_belong(problem):
    first = run(problem, 4)
    with pytest.raises(ValueError, match="overlap: samples 2 to 3"):
        sl.merge_results([first, run(problem, 4, first_sample=2)])
    for name, other in {
        "noise": line_problem(strength=0.500001),
        "potential": line_problem(potential=0.1),
        "initial": line_problem(initial=1.0),
        "mesh": line_problem(cells=17),
        "flux_direction": line_problem(flux_direction=-1),
    }.items():
        with pytest.raises(ValueError, match=f"another.*{name}"):
            sl.merge_results([first, run(other, 4, first_sample=4)])
    with pytest.raises(ValueError, match="record_every"):
        run(problem, 8, extend=first, record_every=2)
    with pytest.raises(ValueError, match="at least 4"):
        run(problem, 2, extend=first)


def test_memory_grows_with_neither_samples_nor_steps(problem):
    def peak(samples, steps):
        gc.collect()
        tracemalloc.start()
        sl.run_ensemble(problem, 0.01, steps * 0.01, samples, 1, steps // 10, batch_size=32)
        _, highest = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return highest

    peak(64, 70)
    assert max(peak(640, 70), peak(64, 700)) < 1.2 * peak(64, 70)


def test_the_progress_bar_is_quiet_in_logs_and_switchable(problem, capsys):
    run(problem, 3)
    assert capsys.readouterr().err == ""
    run(problem, 3, progress=True)
    assert "3/3 samples" in capsys.readouterr().err


def test_to_xarray(problem):
    result = run(problem, 3, keep_samples=True)
    data = result.to_xarray()
    assert data["energy"].sel(time=0.1, method="nearest") == result.mean["energy"][-1]
    np.testing.assert_allclose(data["energy_samples"].mean("sample"), result.mean["energy"])
