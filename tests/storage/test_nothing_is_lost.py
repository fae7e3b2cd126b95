"""Finished work outlives a failed continuation, a full disk and a second job."""

import resource

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, cut_after, line_problem, plane_wave

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.storage.atomic import writing_together


def run(t_end, samples=4, **options):
    options = {"keep_states": True, "field_times": [0.02], "batch_size": 2} | options
    return sl.run_ensemble(line_problem(), 0.01, t_end, samples, 1, **options)


@pytest.mark.parallel([1, 2])
def test_a_failed_or_mistyped_continuation(shared_path):
    path = shared_path / "run.h5"
    finished, longer = run(0.04, checkpoint=path), run(0.08)
    with cut_after(30, BatchRunner, "advance"):
        run(80.0, checkpoint=path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BatchRunner, "advance", None)  # no step may be needed
        assert_same_result(run(0.04, checkpoint=path), finished)
    assert_same_result(run(0.08, checkpoint=path), longer)
    run(0.8, checkpoint=path)
    assert_same_result(run(0.08, checkpoint=path), longer)


def test_a_chain_of_continuations_keeps_one_earlier_run(tmp_path):
    for t_end in (0.02, 0.04, 0.06, 0.08):
        run(t_end, checkpoint=tmp_path / "run.h5")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "run.h5.6-steps"]


@pytest.mark.parallel([1, 2])
def test_earlier_fields_come_back_from_a_result_that_was_cut_short(shared_path):
    path = shared_path / "run.h5"
    run(0.04, checkpoint=path)
    with cut_after(7, BatchRunner, "advance"):
        run(0.08, checkpoint=path)
    with pytest.warns(sl.AccuracyWarning, match="They come back"):
        part = run(0.08, checkpoint=path, max_seconds=1e-9)
    part.save(shared_path / "part.h5")
    for earlier in (part, sl.load_result(shared_path / "part.h5")):
        assert (
            earlier.samples == 2 and np.isnan(earlier.fields_at(0.02).mean_density.dat.data).all()
        )
        for t_end in (0.08, 0.1):
            assert_same_result(run(t_end, 5, extend=earlier), run(t_end, 5))


def a_study():
    uniform, exact = plane_wave(line_problem().mesh, 2, (0,), potential=1.0)
    return sl.temporal_convergence(uniform, [0.02, 0.01], 0.02, 1, reference=exact)


@pytest.mark.parametrize("kind", ["write_vtk", "to_csv", "to_latex"])
def test_a_full_disk_leaves_the_earlier_file(kind, tmp_path):
    write = getattr(run(0.04) if kind == "write_vtk" else a_study(), kind)
    write(tmp_path / "out.pvd")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before, usual = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50, usual[1]))
    try:
        with pytest.raises(OSError, match="earlier file there is intact"):
            write(tmp_path / "out.pvd")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents() == before


def test_two_jobs_on_one_path_each_write_a_whole_file(tmp_path):
    path, result = tmp_path / "result.h5", run(0.04)
    with writing_together(path, fd.COMM_SELF) as partial:
        partial.write_text("the first job's")
        result.save(path)
        assert_same_result(sl.load_result(path), result)
    assert path.read_text() == "the first job's" and list(tmp_path.iterdir()) == [path]
