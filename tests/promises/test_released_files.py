"""What a release stored opens, resumes, extends and merges, and gives what one run gives."""

import copy

import firedrake as fd
import format_2_cases
import format_3_cases
import h5py
import numpy as np
import pytest
from format_1_cases import SAMPLES, build, unpack
from helpers import advance, assert_same_result

import sldg_fd as sl

# The stored runs are coarse, to be small.
pytestmark = pytest.mark.filterwarnings("ignore::sldg_fd.errors.AccuracyWarning")
CASES = ["walls", "driven"]


def assert_same_in_full(found, expected):
    assert_same_result(found, expected)
    np.testing.assert_array_equal(found.sample_ids, expected.sample_ids)
    members = ["sample_values"] + ["time_step_error"] * expected.parameters["time_step_error"]
    for member in members:
        for name, values in getattr(expected, member).items():
            np.testing.assert_allclose(getattr(found, member)[name], values, 1e-10, 1e-10)


def check_all_files(settings, folder):
    fresh, more = (sl.run_ensemble(samples=n, **settings) for n in (SAMPLES, SAMPLES + 2))
    stored = sl.load_result(folder / "result.h5")
    assert_same_in_full(stored, fresh)
    assert_same_in_full(sl.run_ensemble(samples=SAMPLES + 2, extend=stored, **settings), more)
    rest = sl.run_ensemble(samples=2, first_sample=SAMPLES, **settings)
    for parts in ([stored, rest], [rest, stored]):
        assert_same_in_full(sl.merge_results(parts), more)
    stored.save(folder / "again.h5")
    again = sl.load_result(folder / "again.h5")
    assert_same_in_full(sl.run_ensemble(samples=SAMPLES + 2, extend=again, **settings), more)

    for samples, expected in ((SAMPLES, fresh), (SAMPLES + 2, more)):
        resumed = sl.run_ensemble(samples=samples, checkpoint=folder / "checkpoint.h5", **settings)
        assert_same_in_full(resumed, expected)

    options = {"cap": None} if isinstance(settings.get("scheme"), sl.Splitting) else {}
    stepper = format_3_cases.STEPPERS[stored.scheme](settings["problem"], 0.01, **options)
    stepper.restore(folder / "stepper.h5")
    energy = advance(stepper, 2).measure("energy")
    assert energy == pytest.approx(stored.sample_values["energy"][2, -1], rel=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_files_of_format_1(case, tmp_path):
    unpack(case, tmp_path)
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        group = file["sldg_fd"]
        assert (group.attrs["format_version"], group.attrs["samples"]) == (1, 2)
        tick, steps = group["cohorts/0"].attrs["tick"], group["parameters"].attrs["steps"]
    assert steps + 1 < tick < 3 * steps if case == "driven" else 0 < tick < steps
    check_all_files(build(case), tmp_path)


@pytest.mark.parallel(2)
def test_files_of_format_1_on_two_ranks(shared_path):
    for case in CASES:
        if fd.COMM_WORLD.rank == 0:
            unpack(case, shared_path / case)
        fd.COMM_WORLD.barrier()
        check_all_files(build(case), shared_path / case)


def unpack_format(version, case, folder):
    if fd.COMM_WORLD.rank == 0:
        {2: format_2_cases, 3: format_3_cases}[version].unpack(case, folder)
        for path in folder.glob("*.h5"):
            with h5py.File(path) as file:
                assert file["sldg_fd"].attrs["format_version"] == version
    fd.COMM_WORLD.barrier()


def as_it_was_run(settings):
    """The splitting had no cap."""
    return (
        settings | {"scheme": sl.Splitting(cap=None)}
        if settings["scheme"] == "splitting"
        else settings
    )


@pytest.mark.parametrize("case", format_2_cases.CASES)
def test_files_of_format_2(case, tmp_path):
    unpack_format(2, case, tmp_path)
    with h5py.File(tmp_path / "checkpoint.h5") as file:
        assert file["sldg_fd"].attrs["samples"] == 2 and file["sldg_fd/cohorts/0"].attrs["tick"]
    check_all_files(as_it_was_run(format_2_cases.build(case)), tmp_path)


@pytest.mark.parallel([1, 2])
def test_kept_states_of_format_2_go_on_in_time(shared_path):
    unpack_format(2, "wider", shared_path)
    settings = as_it_was_run(format_2_cases.build("wider")) | {"t_end": 0.06, "samples": SAMPLES}
    whole = sl.run_ensemble(**settings)
    assert 0 < whole.survival[-1] < 1
    for earlier in [
        {"extend": sl.load_result(shared_path / "result.h5")},
        {"checkpoint": shared_path / "checkpoint.h5"},
    ]:
        continued = sl.run_ensemble(**settings, **earlier)
        assert_same_in_full(continued, whole)
        np.testing.assert_array_equal(continued.stopping_times, whole.stopping_times)


@pytest.mark.parallel([1, 2])
def test_studies_of_format_2(shared_path):
    unpack_format(2, "studies", shared_path)
    for path in shared_path.glob("*.h5"):
        with h5py.File(path, locking=False) as file:
            assert len(file["sldg_fd/levels/0/paused"]) + len(
                file.get("sldg_fd/levels/1/paused", ())
            )
    fd.COMM_WORLD.barrier()
    resumed = format_2_cases.convergence(SAMPLES, checkpoint=shared_path / "convergence.h5")
    np.testing.assert_allclose(resumed.errors, format_2_cases.convergence(SAMPLES).errors, 1e-9)
    resumed, whole = (
        format_2_cases.multilevel(format_2_cases.Overlap(), checkpoint=path)
        for path in (shared_path / "multilevel.h5", None)
    )
    assert (resumed.mean, resumed.stderr) == pytest.approx((whole.mean, whole.stderr), rel=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", ["box", "system", "pumped", "mixture"])
def test_files_of_format_3(case, shared_path):
    unpack_format(3, case, shared_path)
    with h5py.File(shared_path / "checkpoint.h5", locking=False) as file:
        assert file["sldg_fd"].attrs["samples"] == 2 and file["sldg_fd/cohorts/0"].attrs["tick"]
    check_all_files(as_it_was_run(format_3_cases.build(case)), shared_path)


@pytest.mark.parametrize("case", ["box", "system"])
def test_kept_states_of_format_3_go_on_in_time(case, tmp_path):
    unpack_format(3, case, tmp_path)
    settings = format_3_cases.build(case) | {"t_end": 0.06, "samples": SAMPLES}
    continued = sl.run_ensemble(**settings, extend=sl.load_result(tmp_path / "result.h5"))
    assert_same_in_full(continued, sl.run_ensemble(**settings))


def test_a_state_and_a_study_of_format_3(tmp_path):
    unpack_format(3, "others", tmp_path)
    stored, fresh = (
        sl.load_state(tmp_path / "state.h5"),
        sl.ground_state(format_3_cases.trapped(), 3),
    )
    assert stored.hamiltonian == pytest.approx(fresh.hamiltonian, rel=1e-10)
    np.testing.assert_allclose(*(sl.on_grid(state, 17)[1] for state in (stored, fresh)), atol=1e-8)
    with h5py.File(tmp_path / "convergence.h5") as file:
        assert len(file["sldg_fd/levels/0/paused"])
    resumed = format_3_cases.convergence(checkpoint=tmp_path / "convergence.h5")
    np.testing.assert_allclose(resumed.errors, format_3_cases.convergence().errors, 1e-9)


def test_a_stored_result_keeps_the_figures_that_are_no_longer_measured(tmp_path):
    unpack_format(3, "unresolved", tmp_path)
    stored, settings = sl.load_result(tmp_path / "result.h5"), format_3_cases.build("unresolved")
    stored.save(tmp_path / "again.h5")
    as_printed = {
        "energy_error": 0.03955995,
        "loss_per_step": 0.4386065,
        "capped_share": 0.09474888,
    }
    more = sl.run_ensemble(samples=1, first_sample=SAMPLES, **settings)
    merged = sl.merge_results([more, stored])
    for result in (stored, sl.load_result(tmp_path / "again.h5"), copy.deepcopy(stored), merged):
        for name, value in as_printed.items():
            assert getattr(result.resolution, name) == pytest.approx(value)
        assert "capped share 0.095 (limit 0.01)" in str(result.resolution)
    assert stored.resolution.missed_potential == pytest.approx(2.161994e-6)
    assert np.isnan(stored.resolution.step_error) and not hasattr(more.resolution, "capped_share")
