"""A crash at any moment leaves the old file or the new one."""

import errno
import os
import stat
from pathlib import Path

import firedrake as fd
import pytest
from helpers import line_problem, plane_wave

import sldg_fd as sl
from sldg_fd.storage.hdf5 import read_tree

WRITERS = {
    "checkpoint": lambda problem, path: sl.run_ensemble(problem, 0.01, 0.02, 2, 1, checkpoint=path),
    "result": lambda problem, path: sl.run_ensemble(problem, 0.01, 0.02, 2, 1).save(path),
    "stepper": lambda problem, path: sl.MidpointStepper(problem, 0.01, 1).save(path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_the_whole_file_reaches_the_disk_before_it_gets_its_name(kind, tmp_path, monkeypatch):
    path, events, sync, rename = tmp_path / "file.h5", [], os.fsync, os.replace

    def noted_sync(descriptor):
        status = os.fstat(descriptor)
        events.append((status.st_ino, status.st_size))
        sync(descriptor)

    def noted_rename(source, target):
        if Path(target) == path:
            events.append("rename")
        rename(source, target)

    monkeypatch.setattr(os, "fsync", noted_sync)
    monkeypatch.setattr(os, "replace", noted_rename)
    WRITERS[kind](line_problem(), path)
    moment = events.index("rename")
    assert (path.stat().st_ino, path.stat().st_size) in events[:moment]
    assert tmp_path.stat().st_ino in [inode for inode, _ in events[moment + 1 :]]


def write_table(problem, path):
    uniform, exact = plane_wave(problem.mesh, 2, (0,), potential=1.0)
    sl.temporal_convergence(uniform, [0.02, 0.01], 0.02, 1, reference=exact).to_csv(path)


def write_pictures(problem, path):
    sl.run_ensemble(problem, 0.01, 0.02, 2, 1).write_vtk(path)


def test_no_writer_replaces_a_file_of_another_kind(tmp_path):
    problem, path = line_problem(), tmp_path / "file.pvd"
    writers, contents = WRITERS | {"table": write_table, "vtk": write_pictures}, {}
    for kind, write in writers.items():
        for _ in range(2):  # its own kind it may replace
            write(problem, path)
        contents[kind] = path.read_bytes()
        path.unlink()
    with fd.CheckpointFile(str(path), "w") as file:
        file.save_mesh(problem.mesh)
    contents["the user's own"] = path.read_bytes()
    for kind, write in writers.items():
        for other in contents.keys() - {kind, "vtk" if kind == "table" else kind}:
            path.write_bytes(contents[other])
            with pytest.raises(sl.StorageError, match="another path"):
                write(problem, path)
            assert path.read_bytes() == contents[other]


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_system_that_cannot_sync(kind, tmp_path, monkeypatch):
    def fail(on_files):
        def sync(descriptor):
            code = errno.EACCES if stat.S_ISDIR(os.fstat(descriptor).st_mode) else on_files
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(os, "fsync", sync)

    fail(errno.EIO)  # the data did not arrive
    with pytest.raises(OSError, match="Writing .* failed"):
        WRITERS[kind](line_problem(), tmp_path / "file.h5")
    assert not list(tmp_path.iterdir())
    fail(errno.EINVAL)
    WRITERS[kind](line_problem(), tmp_path / "file.h5")
    assert read_tree(tmp_path / "file.h5", kind)["parameters"]["dt"] == 0.01


@pytest.mark.parametrize("kind", ["checkpoint", "result", "stepper"])
def test_a_disk_that_is_full_from_the_start_is_named(kind, tmp_path, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("tempfile.TemporaryFile", full)
    with pytest.raises(OSError, match="No space left.*free space and quota"):
        WRITERS[kind](line_problem(), tmp_path / "file.h5")
