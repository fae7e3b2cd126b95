"""Nothing is lost to kills, signals, failed writes or mistakes."""

import os
import re
import resource
import signal
import subprocess
import time

import firedrake as fd
import h5py
import interruptible_run
import numpy as np
import pytest
from helpers import (
    assert_same_result,
    box_mesh,
    child_environment,
    distance,
    generic_problem,
    is_assembled,
    line_problem,
    python_command,
)

import sldg_fd as sl


@pytest.fixture(scope="module")
def uninterrupted():
    return interruptible_run.run()


def steps_saved(path):
    with h5py.File(path) as file:
        group = file["sldg_fd"]
        begun = sum(len(c["samples"]) * c["steps"][...].sum() for c in group["cohorts"].values())
        return begun + group.attrs["samples"] * group["parameters"].attrs["steps"]


def start(path, seconds):
    """Launch the run, and return once it is stepping."""
    command = python_command(interruptible_run.__file__, path, seconds)
    process = subprocess.Popen(command, env=child_environment(), stderr=subprocess.PIPE)
    seen = b""
    while len(re.findall(rb"ensemble:", seen)) < 2:
        chunk = process.stderr.read1()
        assert chunk, seen.decode()
        seen += chunk
    return process


class SignalAt:
    """An observable that sends this process a signal on its n-th call."""

    def __init__(self, call=None, number=signal.SIGINT):
        self.calls, self.call, self.number = 0, call, number

    def __call__(self, real, imag):
        self.calls += 1
        if self.calls == self.call:
            os.kill(os.getpid(), self.number)
        return fd.assemble(real * fd.dx)


def test_sigkill_at_random_moments(tmp_path, uninterrupted):
    path, saved = tmp_path / "run.h5", [0]
    # Saving after every step, so most kills land inside a write.
    for delay in np.random.default_rng(0).uniform(0.05, 0.4, 3):
        with start(path, 0) as process:
            time.sleep(delay)
            process.kill()
        saved.append(steps_saved(path))
    assert (np.diff(saved) > 0).all() and saved[-1] < 96 * 2000
    assert_same_result(interruptible_run.run(checkpoint=path), uninterrupted)
    assert [entry.name for entry in tmp_path.iterdir()] == ["run.h5"]


def test_sigterm_saves_and_a_running_job_keeps_its_checkpoint(tmp_path, uninterrupted):
    path = tmp_path / "run.h5"
    with start(path, 1000) as process:
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(sl.StorageError, match="Another running job"):
                interruptible_run.run(checkpoint=path)
        finally:
            process.terminate()
            process.send_signal(signal.SIGCONT)
        assert process.wait(60) == 128 + signal.SIGTERM
    assert 0 < steps_saved(path) < 96 * 2000
    assert_same_result(interruptible_run.run(checkpoint=path), uninterrupted)


@pytest.mark.parametrize("call", [2, 5, 10, 14, 17, 23, 28, 34])
def test_ctrl_c_anywhere_resumes_to_the_same_result(tmp_path, call):
    problem, path = line_problem(), tmp_path / "run.h5"

    def run(observable, **options):
        return sl.run_ensemble(
            problem,
            0.01,
            0.04,
            3,
            observables={"mean": observable},
            field_times=[0.01],
            time_step_error=True,
            keep_samples=True,
            **options,
        )

    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        run(SignalAt(call), checkpoint=path, batch_size=2)
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before
    resumed = run(SignalAt(), checkpoint=path, batch_size=1)
    expected = run(SignalAt(), seed=resumed.seed)
    assert_same_result(resumed, expected)
    for name in ("sample_values", "time_step_error"):
        found, wanted = (getattr(r, name)["mean"] for r in (resumed, expected))
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_progress_inside_one_3d_path_is_kept_and_the_earlier_handler_runs(tmp_path):
    problem, path, heard = generic_problem(box_mesh("hexahedron", 3), 1), tmp_path / "run.h5", []

    def run(observable, **options):
        return sl.run_ensemble(problem, 0.01, 0.2, 1, 1, observables={"o": observable}, **options)

    earlier = signal.signal(signal.SIGTERM, lambda number, frame: heard.append(number))
    try:
        with pytest.raises(SystemExit):
            run(SignalAt(18, signal.SIGTERM), checkpoint=path)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert heard == [signal.SIGTERM] and steps_saved(path) == 14
    resumed = run(counter := SignalAt(), checkpoint=path)
    assert counter.calls == 4 + 7  # the start and three trial states come first
    assert distance(resumed.mean_field, run(SignalAt()).mean_field) < 1e-11


def test_a_failed_write_leaves_the_last_good_checkpoint(tmp_path):
    problem, path = line_problem(), tmp_path / "run.h5"
    sl.run_ensemble(problem, 0.01, 0.05, 8, 1, checkpoint=path)
    good, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="earlier file there is intact"):
            sl.run_ensemble(problem, 0.01, 0.05, 16, 1, checkpoint=path, checkpoint_seconds=0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == good and list(tmp_path.iterdir()) == [path]
    assert_same_result(
        sl.run_ensemble(problem, 0.01, 0.05, 16, 1, checkpoint=path),
        sl.run_ensemble(problem, 0.01, 0.05, 16, 1),
    )


def test_foreign_and_damaged_checkpoints_are_never_overwritten(tmp_path):
    path = tmp_path / "run.h5"
    settings = {"problem": line_problem(), "dt": 0.01, "t_end": 0.04, "samples": 4, "seed": 1}
    settings |= {"observables": {"mine": sl.DensityIntegral(2.0)}}
    energy = sl.run_ensemble(**settings, checkpoint=path).mean["energy"]
    good = path.read_bytes()
    for content, change, message in [
        (good, {"dt": 0.02}, "dt"),
        (good, {"seed": 2}, "seed"),
        (good, {"samples": 2}, "at least 4"),
        (good, {"problem": line_problem(strength=0.6)}, "noise"),
        (good, {"problem": line_problem(nonlinearity=0.1)}, "nonlinearity"),
        (good, {"observables": {"mine": sl.DensityIntegral(3.0)}}, "definition of mine"),
        (good[:-100], {}, "truncated"),
        (good.replace(energy.tobytes(), (2 * energy).tobytes()), {}, "damaged"),
        (b"", {}, "truncated"),
        (b"my notes", {}, "not an HDF5"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sl.StorageError, match=message):
            sl.run_ensemble(**settings | change, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("name", ["missing/run.h5", "."])
def test_an_unwritable_path_fails_before_any_work(tmp_path, name):
    problem = line_problem()
    with pytest.raises(OSError, match="Cannot write"):
        sl.run_ensemble(problem, 0.01, 0.1, 2, checkpoint=tmp_path / name)
    assert not is_assembled(problem)
