"""A crash at any moment leaves the old file or the new one."""

import os
from pathlib import Path

import pytest
from helpers import line_problem

import sldg_fd as sl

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
