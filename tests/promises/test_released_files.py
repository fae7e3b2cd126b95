"""What a release stored opens, resumes, extends and merges, and gives what one run gives."""

import firedrake as fd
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


def check_all_files(case, folder):
    settings = build(case)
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

    stepper = sl.MidpointStepper(settings["problem"], 0.01)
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
    check_all_files(case, tmp_path)


@pytest.mark.parallel(2)
def test_files_of_format_1_on_two_ranks(shared_path):
    for case in CASES:
        if fd.COMM_WORLD.rank == 0:
            unpack(case, shared_path / case)
        fd.COMM_WORLD.barrier()
        check_all_files(case, shared_path / case)
