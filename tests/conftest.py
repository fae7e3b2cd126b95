import ctypes
import gc
import itertools
import os
from pathlib import Path

import pytest
from mpi4py import MPI

# So that plain `pytest` works as `make test` does, and idle ranks leave the cores to busy ones.
for name, value in {
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
    "LOOPY_NO_CACHE": "1",  # PyOP2 caches the same code, and writing it twice takes time
    "MPLBACKEND": "Agg",
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}.items():
    os.environ.setdefault(name, value)

# Open MPI leaves variables behind Python's back that stop any mpiexec started from this process.
if MPI.COMM_WORLD.size == 1:
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    for entry in list(itertools.takewhile(bool, entries)):
        if (name := entry.partition(b"=")[0]) not in os.environb:
            os.unsetenv(name)

# Compiling forms makes millions of objects, and the usual threshold scans them again and again.
gc.set_threshold(50_000, 20, 20)


#: The quick tier: their tests on one and two ranks. Most of the others compile for long.
QUICK = """
    test_*.py  noise/*  observables/test_kinds.py  project/test_set_up.py
    ensemble/test_ensemble.py  ensemble/test_result.py  ensemble/test_stop_when.py
    expressions/test_formula.py  mesh/test_quadrature.py  promises/test_released_programs.py
    seams/*  schemes/test_exact_results.py  schemes/test_protocol.py  states/test_eigenstates.py
    storage/test_atomic_writes.py  studies/test_multilevel.py  support/test_ordinary_input.py
    terms/test_additive_noise.py  terms/test_cubic.py  terms/test_damping.py
    terms/test_nonlinearity.py  reading/test_numpy_functions.py
""".split()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    quick = {path for pattern in QUICK for path in Path(__file__).parent.glob(pattern)}
    for item in items:
        if item.path not in quick:
            item.add_marker("slow")


def pytest_collection_finish(session):
    for item in session.items:
        if not any(item.get_closest_marker(f"parallel[{ranks}]") for ranks in range(1, 5)):
            raise pytest.UsageError(f"{item.name} needs more ranks than tools/test runs.")


@pytest.fixture
def shared_path(tmp_path):
    """One temporary directory for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
