"""The set-up's handling of kills, rivals and failures, on a recipe of small jobs."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest
from helpers import ROOT

RECIPES = ROOT / "tools" / "environment"
#: Each job notes its start. The second waits for a file, and then runs the given shell command.
DRIVER = """
import sys
from pathlib import Path
import set_up
from recipe import Stage

folder = Path(sys.argv[1])
set_up.NEEDED_BYTES = float(sys.argv[3])

def job(name, command):
    return {name: lambda job: job.run("sh", "-c", f"echo {name} >> ../started; {command}")}

second = f"until [ -e ../../go ]; do sleep 0.05; done; {sys.argv[2]}"
stages = [Stage("One", 100, job("a", "")), Stage("Two", 100, job("b", second))]
try:
    folder.mkdir(exist_ok=True)
    set_up.SetUp(folder, set_up.take_lock(folder.parent), stages).run()
except set_up.Refusal as refusal:
    sys.exit(str(refusal))
"""


def start(cache, command="true", needed_bytes=0, **options):
    arguments = [sys.executable, "-c", DRIVER, cache / "env", command, str(needed_bytes)]
    return subprocess.Popen(arguments, cwd=RECIPES, stderr=subprocess.PIPE, text=True, **options)


def finish(cache, *arguments):
    (cache / "go").touch()
    process = start(cache, *arguments)
    return process.communicate(timeout=60)[1], process.returncode


def started(cache):
    path = cache / "env" / "started"
    return path.read_text().split() if path.exists() else []


def start_and_reach_the_second_job(cache):
    process, deadline = start(cache, start_new_session=True), time.monotonic() + 60
    while "b" not in started(cache):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return process


def test_a_killed_set_up_resumes_and_shows_what_is_left(tmp_path):
    process = start_and_reach_the_second_job(tmp_path)
    os.killpg(process.pid, signal.SIGKILL)
    assert "[1/2] One (about 3 minutes left)" in process.communicate()[1]
    output, status = finish(tmp_path)
    assert (status, started(tmp_path)) == (0, ["a", "b", "b"])
    assert "Resuming" in output and "[2/2] Two (about 2 minutes left)" in output
    assert finish(tmp_path) == ("", 0)


@pytest.mark.parametrize("first_is_killed", [False, True])
def test_a_second_set_up_waits_for_the_first_and_for_its_orphans(first_is_killed, tmp_path):
    first = start_and_reach_the_second_job(tmp_path)
    if first_is_killed:
        first.kill()
        first.wait()
    second = start(tmp_path)
    assert "Waiting for another set-up" in second.stderr.readline()
    (tmp_path / "go").touch()
    first.communicate(timeout=60), second.communicate(timeout=60)
    assert (second.returncode, started(tmp_path)) == (0, ["a", "b"] + ["b"] * first_is_killed)


def test_a_moved_cache_is_set_up_again(tmp_path):
    (old := tmp_path / "old").mkdir()
    finish(old)
    finish(new := old.rename(tmp_path / "new"))
    assert started(new) == ["a", "b", "a", "b"]


@pytest.mark.parametrize("arguments", [("true", 1e30), ("cp /bin/sh /dev/full",)])
def test_a_full_disk_gets_one_message(arguments, tmp_path):
    output, status = finish(tmp_path, *arguments)
    assert status == 1 and "not enough disk space" in output.splitlines()[-1]
    assert "Traceback" not in output and "cp:" not in output


def test_any_other_failure_shows_the_end_of_its_log(tmp_path):
    output, status = finish(tmp_path, "echo no such compiler; false")
    assert status == 1 and "no such compiler" in output and "logs/b.log" in output


def set_up_for_real(folder, **variables):
    command = [sys.executable, RECIPES / "set_up.py", folder]
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    return done.stderr.splitlines()


def test_a_path_with_a_space_is_refused_at_once(tmp_path):
    (message,) = set_up_for_real(tmp_path / "my cache" / "env")
    assert "no space" in message and "SLDG_FD_CACHE" in message
    assert not list(tmp_path.iterdir())


def test_no_network_gets_one_message(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        only_there = dict(PIP_INDEX_URL=address, PIP_CONFIG_FILE=os.devnull, no_proxy="*")
        none = dict(PIP_EXTRA_INDEX_URL="", PIP_FIND_LINKS="")
        lines = set_up_for_real(tmp_path / "env", **only_there, **none)
    assert len(lines) == 3 and "cannot be reached" in lines[-1]
