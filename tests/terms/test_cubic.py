"""The cubic equation."""

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, assert_same_result, box_mesh, distance, fields, generic_problem, values

import sldg_fd as sl


def soliton(cells, degree=2, **options):
    mesh = fd.PeriodicIntervalMesh(cells, 40.0)
    shape = 1 / fd.cosh(fd.SpatialCoordinate(mesh)[0] - 20)
    return sl.Problem(mesh, degree, shape, nonlinearity=2.0, **options)


def exact_soliton(x, t, beta):
    return np.cos(t) / fd.cosh(x[0] - 20), -np.sin(t) / fd.cosh(x[0] - 20)


def test_the_soliton_and_its_energy():
    problem = soliton(256)
    stepper = sl.MidpointStepper(problem, 2e-3)
    assert stepper.measure("energy") == pytest.approx(1 / 3 - 2 / 3, abs=1e-4)
    exact = exact_soliton(fd.SpatialCoordinate(problem.mesh), 1.0, None)
    assert distance(fields(advance(stepper, 500)), exact) < 2e-4
    assert stepper.measure("energy") == pytest.approx(-1 / 3, abs=1e-4)


def test_orders_against_the_soliton():
    in_time = sl.temporal_convergence(soliton(1024), [0.1, 0.05], 1.0, 1, reference=exact_soliton)
    assert in_time.order == pytest.approx(2, abs=0.1)
    in_space = sl.spatial_convergence([soliton(n) for n in (64, 256)], exact_soliton, 1e-3, 0.5, 1)
    assert in_space.order == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("cell, strength", [("interval", 2.0), ("quadrilateral", -1.0)])
def test_charge_drift_and_batches(cell, strength):
    problem = generic_problem(box_mesh(cell, 8), nonlinearity=strength)
    assert sl.check_charge(problem, 2e-3, 1000, seed=1, record_every=100).defect < 1e-11
    assert_same_result(*(sl.run_ensemble(problem, 0.01, 0.2, 9, 1, batch_size=n) for n in (1, 8)))


def test_a_failed_iteration_names_the_sample_and_keeps_the_work(tmp_path):
    # Strong noise makes peaks that the iteration cannot follow, in a few of the samples.
    problem = generic_problem(box_mesh("interval", 32), strength=2.0, nonlinearity=2.2)
    settings = {"dt": 0.05, "t_end": 1.0, "seed": 1, "batch_size": 2}
    with pytest.raises(sl.ConvergenceError, match="cubic term did not settle") as caught:
        sl.run_ensemble(problem, samples=40, checkpoint=tmp_path / "run.h5", **settings)
    error, partial = caught.value, caught.value.partial_result
    assert f"sample {error.sample}" in str(error) and partial.stopped_by == "failure"
    assert partial.samples == error.sample // 2 * 2 > 0
    assert_same_result(partial, sl.run_ensemble(problem, samples=partial.samples, **settings))

    with pytest.raises(sl.ConvergenceError) as again:
        sl.run_ensemble(problem, samples=40, checkpoint=tmp_path / "run.h5", **settings)
    assert (again.value.sample, again.value.t) == (error.sample, error.t)

    alone = advance(sl.MidpointStepper(problem, 0.05, 1, error.sample), round(error.t / 0.05))
    before = values(alone)
    with pytest.raises(sl.ConvergenceError):
        alone.advance()
    np.testing.assert_array_equal(values(alone), before)


def failed_run(problem, **settings):
    with pytest.raises(sl.ConvergenceError) as caught:
        sl.run_ensemble(problem, samples=40, **settings)
    return caught.value.partial_result


def test_the_bias_of_a_failed_run_stays_visible(tmp_path):
    problem = generic_problem(box_mesh("interval", 32), strength=2.0, nonlinearity=2.2)
    settings = {"dt": 0.05, "t_end": 1.0, "seed": 1, "batch_size": 2}
    failed = failed_run(problem, first_sample=1, **settings)
    sound = sl.run_ensemble(problem, samples=1, **settings)
    for parts in ([sound, failed], [failed, sound]):
        merged = sl.merge_results(parts)
        assert merged.stopped_by == "failure" and "biased" in str(merged)

    settings |= {"samples": failed.samples + 1, "first_sample": 0}
    failed.save(tmp_path / "failed.h5")
    loaded, path = sl.load_result(tmp_path / "failed.h5", mesh=problem.mesh), tmp_path / "run.h5"
    for earlier in (loaded, None):  # the second time, only the checkpoint knows
        longer = sl.run_ensemble(problem, extend=earlier, checkpoint=path, **settings)
        assert longer.stopped_by == "failure" and longer.samples == failed.samples + 1
