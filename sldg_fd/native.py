"""Compile the package's C kernels at run time, through PyOP2's compiler and disk cache."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

#: Batches whose size is a multiple of this fill the SIMD registers of any current processor.
LANES = 8

_PRELUDE = Path(__file__).with_name("lanes.h").read_text()
# The sums must run as written, or the error analysis behind charge conservation fails.
_FLAGS = ("-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno", "-Wno-unused-function")


class Kernels:
    """The functions of one C file, for batches of ``batch`` samples.

    Every C function takes the batch size first; it is passed for the caller. Arrays go by
    address, None as a null pointer and integers as ``long``.
    """

    def __init__(self, source: Path, comm: MPI.Intracomm, batch: int, **macros: int) -> None:
        macros["WIDE"] = int(batch % LANES == 0)
        defines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        self._library = load(defines + _PRELUDE + source.read_text(), "c", _FLAGS, comm=comm)
        self._batch = ctypes.c_long(batch)

    def __getattr__(self, name: str) -> Callable[..., None]:
        function, batch = getattr(self._library, name), self._batch
        function.restype = None

        def call(*arguments: Any) -> None:
            function(batch, *[_as_c(argument) for argument in arguments])

        setattr(self, name, call)
        return call


def _as_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("A kernel was given an array that is not C-contiguous.")
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_long(argument) if isinstance(argument, int) else argument


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    count = int(np.prod(shape))
    raw = np.zeros(count + 8)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + count].reshape(shape)
