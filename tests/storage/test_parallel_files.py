"""Each rank handles its own part of a file, and a failed write loses nothing."""

import resource
import subprocess
import time
import tracemalloc

import firedrake as fd
import h5py
import numpy as np
import psutil
import pytest
from helpers import assert_same_result, child_environment, cut_after, line_problem, python_command
from mpi4py import MPI

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.ensemble.running.job import Job
from sldg_fd.mesh import node_order
from sldg_fd.storage import spread
from sldg_fd.storage.atomic import partial_path

WORLD = MPI.COMM_WORLD


def run(problem, samples=8, **options):
    return sl.run_ensemble(problem, 0.01, 0.05, samples, 1, field_times=[0.01, 0.02], **options)


def check_any_two_partitions():
    rng = np.random.default_rng(1)
    keys = np.indices((12, 9)).reshape(2, -1).T * [1e-3, 5.0]
    owners, order = (
        rng.integers(0, [[WORLD.size], [WORLD.size - 1]], (2, 108)),
        rng.permutation(108),
    )
    source, target = keys[owners[0] == WORLD.rank], keys[order][owners[1] == WORLD.rank]
    move = node_order.NodeTransfer(source, target * (1 + 1e-15), WORLD)
    np.testing.assert_array_equal(
        move(source[:, None] * [[1], [2], [3]]), target[:, None] * [[1], [2], [3]]
    )
    with pytest.raises(ValueError, match="another mesh"):
        node_order.NodeTransfer(source, target + 1e-6, WORLD)


def check_members_with_other_partitions(path):
    ensemble = fd.Ensemble(WORLD, 1)
    mesh = fd.PeriodicIntervalMesh(16, 2 * np.pi, comm=ensemble.comm, reorder=bool(WORLD.rank))
    (x,) = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 2, fd.exp(fd.cos(x)), noise=sl.ModalNoise([fd.sin(x)]))
    keys = node_order.node_keys(problem.space)
    assert not np.array_equal(*WORLD.allgather(keys)[:2])
    options = {"ensemble": ensemble, "checkpoint": path, "batch_size": 2}
    with cut_after(9, BatchRunner, "advance"):
        run(problem, 12, **options)
    assert_same_result(run(problem, 12, **options), run(problem, 12))


def check_a_full_disk(path):
    problem, limits = line_problem(), resource.getrlimit(resource.RLIMIT_FSIZE)
    result = run(problem, checkpoint=path, keep_states=True)
    result.save(saved := path.with_suffix(".result"))
    good = path.read_bytes(), saved.read_bytes()
    # Too little for the header, and then for the fields.
    for room in (1000, len(good[0]) - 1000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            for write in (lambda: run(problem, 16, checkpoint=path), lambda: result.save(saved)):
                with pytest.raises(OSError, match="earlier file there is intact"):
                    write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="did not reach"):
        if WORLD.rank == 1:  # as when MPI keeps quiet about a failed write
            patch.setattr(h5py.Dataset, "__setitem__", lambda *_: None)
        run(problem, 16, checkpoint=path)
    assert (path.read_bytes(), saved.read_bytes()) == good and not partial_path(path).exists()
    assert_same_result(run(problem, 16, checkpoint=path), run(problem, 16))


@pytest.mark.parallel(3)
def test_on_three_ranks(shared_path, monkeypatch):
    monkeypatch.setattr(node_order, "_MESSAGE_ENTRIES", 100)
    monkeypatch.setattr(spread, "_BLOCK_BYTES", 200)
    check_any_two_partitions()
    check_members_with_other_partitions(shared_path / "members.h5")
    check_a_full_disk(shared_path / "full.h5")


def test_a_changed_bit_in_a_field_is_found(tmp_path):
    problem, path = line_problem(), tmp_path / "run.h5"
    with cut_after(9, BatchRunner, "advance"):
        run(problem, checkpoint=path, batch_size=4)
    good = path.read_bytes()
    for name in ("cohorts/0/nodal/state_0", "fields/density/m2", "node_keys/solution"):
        with h5py.File(path) as file:
            place = file["sldg_fd"][name].id.get_offset() + 95
        path.write_bytes(good[:place] + bytes([good[place] ^ 128]) + good[place + 1 :])
        with pytest.raises(sl.StorageError, match="damaged"):
            run(problem, checkpoint=path)


def test_a_save_copies_little_of_what_it_writes(tmp_path, monkeypatch):
    problem, save, added = line_problem(4096), Job.write, []

    def measured(*arguments):
        tracemalloc.start()
        save(*arguments)
        added.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    monkeypatch.setattr(Job, "write", measured)
    times = np.arange(20) * 1e-3
    with cut_after(40, BatchRunner, "advance"):
        sl.run_ensemble(
            problem,
            1e-3,
            0.02,
            32,
            1,
            field_times=times,
            checkpoint=tmp_path / "run.h5",
            batch_size=16,
        )
    assert added[0] < 0.2 * (tmp_path / "run.h5").stat().st_size


SAVING = """
import sys, helpers, sldg_fd as sl
problem = helpers.line_problem(64)
sl.run_ensemble(problem, 1e-3, 0.1, 8, 1, checkpoint=sys.argv[1], checkpoint_seconds=0)
"""


def test_a_parallel_job_is_killed_inside_a_save(tmp_path):
    path = tmp_path / "run.h5"
    command = python_command("-W", "ignore", "-c", SAVING, path, ranks=2)
    with subprocess.Popen(command, env=child_environment(), stderr=subprocess.DEVNULL) as job:
        while not path.exists():
            assert job.poll() is None
            time.sleep(0.01)
        ranks = psutil.Process(job.pid).children(recursive=True)
        while True:
            for rank in ranks:
                rank.suspend()
            time.sleep(0.01)
            if partial_path(path).exists() and partial_path(path).stat().st_size > 20_000:
                break
            for rank in ranks:
                rank.resume()
            time.sleep(0.003)
        for rank in ranks:
            rank.kill()
    settings = line_problem(64), 1e-3, 0.1, 8, 1
    assert_same_result(sl.run_ensemble(*settings, checkpoint=path), sl.run_ensemble(*settings))
    assert not partial_path(path).exists()
