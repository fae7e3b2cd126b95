"""A result shares nothing with its user, and travels between processes."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import firedrake as fd
import numpy as np
import pytest
import xarray
from helpers import assert_same_result, box_mesh, field_moments, generic_problem, line_problem

import sldg_fd as sl
from sldg_fd.ensemble.result import outcome_of

SETTINGS = dict(dt=0.01, t_end=0.04, field_times=[0.02], keep_samples=True, time_step_error=True)


def run(samples=3, first_sample=0, seed=1, problem=None, **options):
    problem = problem or line_problem()
    return sl.run_ensemble(
        problem, samples=samples, seed=seed, first_sample=first_sample, **SETTINGS, **options
    )


def spoil(thing):
    """Edit in place every array, dict and Function that can be reached."""
    if isinstance(thing, np.ndarray):
        thing[...] = 7
    elif isinstance(thing, fd.Function):
        thing.assign(7)
    elif isinstance(thing, (tuple, list, dict)):
        for part in thing.values() if isinstance(thing, dict) else thing:
            spoil(part)
        if isinstance(thing, dict):
            thing.clear()


def test_edits_reach_nothing_that_is_computed_later(tmp_path):
    edited, clean, whole = run(), run(), run(5)
    members = """times field_times mean variance stderr sample_values sample_ids sample_ranges
        time_step_error parameters mean_field mean_density density_variance"""
    data = edited.to_xarray()
    spoil([getattr(edited, name) for name in members.split()])
    spoil([[variable.values for variable in data.data_vars.values()], data.attrs])
    edited.save(tmp_path / "result.h5")
    assert_same_result(sl.load_result(tmp_path / "result.h5"), clean)
    for later in (run(5, extend=edited), sl.merge_results([edited, run(2, 3)])):
        assert_same_result(later, whole)
        np.testing.assert_allclose(later.sample_values["energy"], whole.sample_values["energy"])
    assert str(edited) == str(clean) and edited.to_xarray().identical(clean.to_xarray())
    np.testing.assert_array_equal(*(r.confidence_interval("energy") for r in (edited, clean)))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_stays_on_its_mesh(duplicate):
    result = run()
    twin = duplicate(result)
    assert_same_result(twin, result, 0)
    assert twin.mesh is result.mesh and twin.mean_density is not result.mean_density
    assert (twin.mean["energy"] is result.mean["energy"]) == (duplicate is copy.copy)


def test_results_cross_a_process_pool(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        parts = list(pool.map(run, [3, 2], [0, 3]))
        failed = pool.submit(run, solver_parameters={"ksp_max_it": 1, "pc_type": "none"})
        assert (failed.exception().sample, failed.exception().partial_result.samples) == (0, 0)
    whole = run(5)
    assert_same_result(sl.merge_results(parts), whole)
    assert_same_result(run(5, extend=pickle.loads(pickle.dumps(parts[0]))), whole)
    parts[0].save(tmp_path / "result.h5")
    assert_same_result(sl.load_result(tmp_path / "result.h5"), run())
    assert b"sldg_fd.ensemble" not in (tmp_path / "result.h5").read_bytes()


@pytest.mark.parallel(2)
def test_pickling_is_no_collective_call():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    shared = run(problem=line_problem(comm=ensemble.comm), ensemble=ensemble)
    problem = generic_problem(box_mesh("interval", 64, comm=ensemble.comm))
    study = sl.temporal_convergence(problem, [0.02, 0.01], 0.04, 16, 1, ensemble=ensemble)
    spread, expected = run(), field_moments(shared)
    if fd.COMM_WORLD.rank == 1:
        shared_copy, spread_copy, study_copy = pickle.loads(pickle.dumps([shared, spread, study]))
        np.testing.assert_allclose(field_moments(shared_copy), expected, rtol=1e-12)
        assert (str(spread_copy), str(study_copy)) == (str(spread), str(study))
        with pytest.raises(ValueError, match="save and load_result"):
            spread_copy.fields_at(0.02)


@pytest.mark.parallel(2)
def test_a_loaded_result_belongs_to_its_ensemble(shared_path):
    ensemble, path = fd.Ensemble(fd.COMM_WORLD, 1), shared_path / "result.h5"
    problem = line_problem(comm=ensemble.comm)
    result = run(problem=problem, ensemble=ensemble)
    result.save(path)
    for where in ({"mesh": problem.mesh}, {"comm": ensemble.comm}, {}):
        loaded = sl.load_result(path, ensemble=ensemble, **where)
        assert outcome_of(loaded).ensemble is ensemble
        assert (sl.plot.density(loaded) is None) == (fd.COMM_WORLD.rank != 0)
        loaded.save(path)
        assert_same_result(loaded, result)
    # One that is spread over all ranks extends a run whose members have one rank each.
    more = run(5, problem=problem, ensemble=ensemble, extend=sl.load_result(path))
    assert_same_result(more, run(5))


@pytest.mark.parametrize("seed, first", [(1, 0), (None, 0), (2**62 + 1, 2**40)])
def test_netcdf_keeps_any_seed_and_any_name(seed, first, tmp_path):
    names = ["energy_stderr", "energy_stderr_", "energy_samples", "seed", "pair_component"]
    own = {name: sl.DensityIntegral(index + 2.0) for index, name in enumerate(names)}
    result = run(3, first, seed, observables=own | {"pair": lambda r, s: [1.0, 2.0]})
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    data = xarray.load_dataset(tmp_path / "result.nc")
    assert int(data.attrs["seeds"]) == int(data["seed_"][0].item()) == result.seed
    assert int(data["sample"][2].item()) == first + 2
    for name, mean in result.mean.items():
        np.testing.assert_array_equal(data[name], mean)
    np.testing.assert_array_equal(data["energy_stderr__"], result.stderr["energy"])
