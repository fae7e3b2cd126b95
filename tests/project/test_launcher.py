"""tools/run finds Firedrake, whatever else the user's shell and folder hold."""

import fcntl
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

SCRIPT = "import firedrake, sys; print(firedrake.UnitIntervalMesh(3).num_cells(), sys.prefix)"
PREFIX = Path(sys.prefix).resolve()


def launch(folder, active, **variables):
    """With this environment's python3 on the PATH, or else with the one that it was made from."""
    first = Path(sys.executable if active else os.path.realpath(sys.executable)).parent
    variables["PATH"] = f"{first}{os.pathsep}{os.environ['PATH']}"
    command = [ROOT / "tools" / "run", "python", "-c", SCRIPT]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    count, prefix = done.stdout.split(maxsplit=1)
    assert (count, Path(prefix.strip()).resolve()) == ("3", PREFIX)


# The route through the cache exists only where tools/run built this environment.
ROUTES = [True, False] if (PREFIX / "stamps" / "complete").exists() else [True]


@pytest.mark.parametrize("active", ROUTES)
def test_a_stray_petsc_dir_and_a_folder_named_firedrake(active, tmp_path):
    (tmp_path / "firedrake").mkdir()
    stray = {"PETSC_DIR": str(tmp_path / "petsc"), "PETSC_ARCH": "arch-old"}
    with open(tmp_path / "lock" if active else PREFIX.parent / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)  # a finished environment is used without waiting
        launch(tmp_path, active, SLDG_FD_CACHE=str(PREFIX.parent), **stray)
