"""Install the compilers, MPI, PETSc and Python from conda-forge: ``conda_forge.py PREFIX CACHE``.

It runs under the system's Python, from 3.8 on, with py-rattler on its path.
"""

import asyncio
import os
import shutil
import sys
from pathlib import Path

import rattler

WANTED = [
    "python",
    "petsc * real*",
    "slepc * real*",
    "openmpi",
    "gcc",
    "gxx",
    "gfortran",
    "cmake",
    "ninja",
    "pkg-config",
]


async def install(prefix: Path, cache: Path) -> None:
    lines = Path(__file__).with_name("conda-forge.txt").read_text().splitlines()
    records = await rattler.solve(
        ["conda-forge"],
        WANTED,
        gateway=rattler.Gateway(cache_dir=cache / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
        constraints=[line for line in lines if not line.startswith("#")],
    )
    shutil.rmtree(prefix, ignore_errors=True)  # a kill may have left half a package there
    await rattler.install(records, prefix, cache_dir=cache / "packages", show_progress=False)


if __name__ == "__main__":
    asyncio.run(install(*map(Path, sys.argv[1:])))
    os._exit(0)  # rattler's threads outlive the work, and now and then crash Python's shutdown
