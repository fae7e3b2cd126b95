"""Which processor the kernels are compiled for.

PyOP2 compiles with -march=native, and its cache knows only that flag. A cache in a shared home
would hand one node's code to another that cannot run it.
"""

import hashlib
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import cast

from mpi4py import MPI

from ..support.types import Comm

#: The compiler's names for the sets of instructions that matter here, by Linux's names.
_INSTRUCTIONS = {
    "sse4_2": "sse4.2",
    **{name: name for name in ("avx", "avx2", "fma", "avx512f", "avx512dq", "avx512vl")},
}
_KEY = MPI.Comm.Create_keyval()


@cache
def features() -> frozenset[str]:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for name, _, values in (line.partition(":") for line in lines):
            if name.strip() in ("flags", "Features"):
                return frozenset(values.split())
    return frozenset([platform.processor()])


def flags_for(comm: Comm) -> tuple[str, ...]:
    """They name the processor, or what the ranks' processors share: one rank compiles for all."""
    if (known := comm.Get_attr(_KEY)) is None:
        kinds = comm.allreduce({features()}, set.union)
        common, machine = frozenset.intersection(*kinds), platform.machine()
        digest = hashlib.sha256(" ".join([machine, *sorted(common)]).encode()).hexdigest()
        flags = [f"-DPROCESSOR_{digest[:16]}"]
        if len(kinds) > 1 and machine == "x86_64":
            flags += ["-march=x86-64", *(f"-m{v}" for k, v in _INSTRUCTIONS.items() if k in common)]
        elif len(kinds) > 1 and machine == "aarch64":
            flags += ["-march=armv8-a"]
        comm.Set_attr(_KEY, known := tuple(flags))
    return cast("tuple[str, ...]", known)
