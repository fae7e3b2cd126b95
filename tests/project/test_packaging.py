"""Installed from a wheel or from a git URL, the package runs outside the checkout."""

import re
import shutil
import subprocess

import pytest
from helpers import ROOT, child_environment, run_python

OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_package_runs_the_main_demo(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "sldg_fd", source / "sldg_fd")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run_python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        author = "-c user.name=test -c user.email=test@localhost"
        for command in ("init -q", "add .", f"{author} commit -qm source"):
            subprocess.run(["git", *command.split()], cwd=source, check=True)
        package = f"git+{source.as_uri()}"
    run_python("-m", "pip", "install", *OFFLINE, "--target", site, package)

    kernels = [sorted(p.name for p in root.glob("sldg_fd/**/*.[ch]")) for root in (site, ROOT)]
    assert kernels[0] == kernels[1]
    demo = (ROOT / "demos" / "wave_packet.py").read_text() + "print(sl.__file__)"
    flags = "--cells 64 --samples 8 --t-end 0.1".split()
    environment = child_environment(PYTHONPATH=str(site))
    done = run_python("-c", demo, *flags, cwd=tmp_path, env=environment)
    output = done.stdout
    assert "%|" not in output + done.stderr  # no progress bar outside a terminal
    assert str(site) in output
    assert float(re.search(r"drift of any path: (\S+)", output)[1]) < 1e-11
