"""What the set-up from conda-forge does: its stages, and the jobs in each.

The programs and C libraries lie in ``conda/`` inside a virtual environment, which holds the Python
packages. Every job may be run again after a kill.
"""

from __future__ import annotations

import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
CONSTRAINTS = HERE / "constraints.txt"
PINS = dict(line.split("==") for line in CONSTRAINTS.read_text().splitlines() if "==" in line)

COMPILED = ["petsc4py", "slepc4py", "h5py", "libsupermesh", "firedrake"]
BUILD_TOOLS = """Cython firedrake-rtree mpi4py numpy packaging pathspec petsctools pkgconfig
    pybind11 rtree scikit-build-core setuptools wheel""".split()
NOT_INSTALLED = ["petsc", "slepc", "patchelf", "pip", "py-rattler"]

#: What a shell may hold for other programs, and would lead a build astray.
FOREIGN = """CC CXX FC CPP CFLAGS CXXFLAGS FFLAGS CPPFLAGS LDFLAGS CPATH C_INCLUDE_PATH
    CPLUS_INCLUDE_PATH LIBRARY_PATH LD_LIBRARY_PATH PKG_CONFIG_PATH CMAKE_PREFIX_PATH MPICC
    PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH PYTHONHOME PIP_TARGET PIP_PREFIX""".split()

# Python runs this at each start, so that its bare interpreter finds the compilers too. PyOP2 knows
# them only by these plain names.
ACTIVATION = (
    "import os; os.environ.pop('PETSC_ARCH', None); os.environ.update(PETSC_DIR={conda!r}, "
    "SLEPC_DIR={conda!r}, OMPI_CC='gcc', OMPI_CXX='g++', OMPI_FC='gfortran', PATH=os.pathsep.join("
    "dict.fromkeys([*{programs!r}, *os.get_exec_path()])))\n"
)
#: Open MPI otherwise looks for a cluster's network at each start, which takes over a second.
ONE_MACHINE = "\npml = ob1\nbtl = self,sm\n"


class Stage(NamedTuple):
    title: str
    #: On two cores.
    seconds: float
    #: By name. They run side by side, and the longest come first.
    jobs: dict[str, Callable[[Job], None]]


class Job:
    """Runs commands for the environment in ``folder``, with their output in ``log``."""

    def __init__(self, folder: Path, log: Path, lock: int) -> None:
        self.folder, self.log, self._lock = folder, log, lock
        self.conda, self.scratch = folder / "conda", folder / "scratch"
        self.python = folder / "bin" / "python"

    def run(self, *command: object, **variables: object) -> None:
        environment = {name: value for name, value in os.environ.items() if name not in FOREIGN}
        variables = {
            "TMPDIR": self.scratch,
            "PIP_CACHE_DIR": self.scratch / "pip",
            "PIP_RETRIES": 3,
            "PIP_USER": 0,
            "PIP_REQUIRE_VIRTUALENV": 0,
            "PIP_DISABLE_PIP_VERSION_CHECK": 1,
            "LC_ALL": "C.UTF-8",  # failures are told apart by their English text
            **variables,
        }
        with open(self.log, "a") as log:
            subprocess.run(
                list(map(str, command)),
                env={**environment, **{name: str(value) for name, value in variables.items()}},
                cwd=self.scratch,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[self._lock],  # a build that outlives a killed set-up keeps others out
                check=True,
            )

    def install(self, packages: list[str], *options: str, **variables: object) -> None:
        # A kill can leave a package half installed, which pip would take for done.
        plain = "--no-deps", "--ignore-installed"
        pinned = [f"{name}=={PINS[name]}" for name in packages]
        self.run(self.python, "-m", "pip", "install", *plain, *options, *pinned, **variables)

    def compile(self, package: str, level: int = 0, **variables: object) -> None:
        """Their hot loops are elsewhere, and Python's own "-O3" costs a quarter of an hour."""
        options = "--no-build-isolation", f"--no-binary={package}"
        flags = f"-O{level} -g0"
        self.install([package], *options, CFLAGS=flags, CXXFLAGS=flags, **variables)


def system_pip(job: Job) -> list[object]:
    """The command of some pip, also where python3 came without one."""
    if importlib.util.find_spec("pip"):
        return [sys.executable, "-m", "pip"]
    folder = job.scratch / "first-pip"
    shutil.rmtree(folder, ignore_errors=True)
    if importlib.util.find_spec("ensurepip") or not shutil.which("apt-get"):
        job.run(sys.executable, "-m", "venv", folder)
        return [folder / "bin" / "python", "-m", "pip"]
    # Debian and Ubuntu ship neither. With lists of its own, apt fetches a package without sudo.
    (folder / "partial").mkdir(parents=True)
    apt = "apt-get", "-q", f"-oDir::State::Lists={folder}", f"-oDir::Cache={folder}"
    job.run(*apt, "update")
    job.run(*apt, "download", "python3-pip-whl")
    job.run("dpkg-deb", "--extract", *job.scratch.glob("python3-pip-whl*.deb"), folder)
    return [sys.executable, next(folder.glob("usr/share/python-wheels/pip-*.whl")) / "pip"]


def rattler(job: Job) -> None:
    """The library that installs from conda-forge, so that no conda program is needed."""
    options = "--no-deps", "--only-binary=:all:", f"--dest={job.scratch}"
    for stale in job.scratch.glob("py_rattler-*.whl"):
        stale.unlink()
    job.run(*system_pip(job), "download", *options, f"py-rattler=={PINS['py-rattler']}")
    with zipfile.ZipFile(next(job.scratch.glob("py_rattler-*.whl"))) as wheel:
        wheel.extractall(job.scratch / "rattler")


def conda_forge(job: Job) -> None:
    script, library = HERE / "conda_forge.py", job.scratch / "rattler"
    job.run(sys.executable, script, job.conda, job.scratch / "conda", PYTHONPATH=library)
    with open(job.conda / "etc" / "openmpi-mca-params.conf", "a") as settings:
        settings.write(ONE_MACHINE)
    # Firedrake prefers ParMETIS if this header lists it. That leaves ranks without cells on a small
    # mesh, and a periodic one then hangs. PT-Scotch comes next.
    header = job.conda / "include" / "petscconf.h"
    header.write_text(header.read_text().replace(":parmetis:", ":"))


def build_tools(job: Job) -> None:
    for part in ("bin", "lib"):
        shutil.rmtree(job.folder / part, ignore_errors=True)
    job.run(job.conda / "bin" / "python", "-m", "venv", job.folder)
    (packages,) = job.folder.glob("lib/python3.*/site-packages")
    programs = [str(job.folder / "bin"), str(job.conda / "bin")]
    activation = ACTIVATION.format(conda=str(job.conda), programs=programs)
    (packages / "_sldg_fd_conda.pth").write_text(activation)
    (job.folder / "bin" / "mpiexec").symlink_to(job.conda / "bin" / "mpiexec")
    job.install(BUILD_TOOLS)


def wheels(job: Job) -> None:
    job.install([name for name in PINS if name not in COMPILED + BUILD_TOOLS + NOT_INSTALLED])


def h5py(job: Job) -> None:
    job.compile("h5py", CC="mpicc", HDF5_MPI="ON", HDF5_DIR=job.conda)


def check(job: Job) -> None:
    job.run(job.python, "-c", "import firedrake, slepc4py.SLEPc", OMP_NUM_THREADS=1)


STAGES = [
    Stage("The installer, from PyPI", 7, {"rattler": rattler}),
    Stage("Compilers, MPI and PETSc, from conda-forge", 15, {"conda-forge": conda_forge}),
    Stage("Build tools, from PyPI", 15, {"build-tools": build_tools}),
    Stage(
        "Compiling petsc4py, h5py and libsupermesh",
        130,
        {
            "petsc4py": lambda job: job.compile("petsc4py"),
            "h5py": h5py,
            "libsupermesh": lambda job: job.compile("libsupermesh"),
        },
    ),
    Stage(
        "Compiling Firedrake and slepc4py",
        100,
        {
            "firedrake": lambda job: job.compile("firedrake", level=1),
            "slepc4py": lambda job: job.compile("slepc4py"),
            "wheels": wheels,
        },
    ),
    Stage("Starting Firedrake once", 7, {"check": check}),
]
