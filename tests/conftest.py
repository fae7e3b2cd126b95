import ctypes
import itertools
import os

import pytest
from mpi4py import MPI

# So that plain `pytest` works as `make test` does, and idle ranks leave the cores to busy ones.
for name, value in {
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
    "MPLBACKEND": "Agg",
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}.items():
    os.environ.setdefault(name, value)

# Open MPI leaves variables behind Python's back that stop any mpiexec started from this process.
if MPI.COMM_WORLD.size == 1:
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    for entry in list(itertools.takewhile(bool, entries)):
        if (name := entry.partition(b"=")[0]) not in os.environb:
            os.unsetenv(name)


@pytest.fixture
def shared_path(tmp_path):
    """One temporary directory for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
