"""Compile the package's C kernels at run time, through PyOP2's compiler and disk cache."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from pathlib import Path

import cffi
import numpy as np

from ..support.private_api import compile_c
from ..support.types import Comm

#: Batches whose size is a multiple of this fill the SIMD registers of any current processor.
LANES = 8

_FFI = cffi.FFI()
_FOLDER = Path(__file__).parent
_PRELUDE = (_FOLDER / "lanes.h").read_text()
# The sums must run as written, or the error analysis behind charge conservation fails.
_FLAGS = ("-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno", "-Wno-unused-function")


class Kernels:
    """The functions of one C file of this folder, for batches of ``batch`` samples.

    Every C function takes the batch size first; it is passed for the caller. Arrays, which
    must be contiguous, go by address, None as a null pointer and integers as ``long``.
    """

    def __init__(self, source: str | Path, comm: Comm, batch: int, **macros: int) -> None:
        macros["WIDE"] = int(batch % LANES == 0)
        defines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        code = defines + _PRELUDE + (_FOLDER / source).read_text()
        self._library = compile_c(code, _FLAGS, comm)
        self._batch = batch

    def __getattr__(self, name: str) -> Callable[..., None]:
        setattr(self, name, call := self.bound(name))
        return call

    def bound(self, name: str, *first: np.ndarray | int | None) -> Callable[..., None]:
        """A function whose first arguments are fixed, and so are converted only once."""
        # Called through cffi, which finds an array's address ten times faster than ctypes.
        address = ctypes.cast(getattr(self._library, name), ctypes.c_void_p).value
        fixed, function = [self._batch, *map(_as_c, first)], None

        def call(*arguments: np.ndarray | int | None) -> None:
            nonlocal function
            if function is None:
                types = ["long" if isinstance(a, int) else "void *" for a in (*fixed, *arguments)]
                function = _FFI.cast(f"void (*)({', '.join(types)})", address)
            function(*fixed, *map(_as_c, arguments))

        return call


def _as_c(argument: np.ndarray | int | None) -> object:
    if isinstance(argument, int):
        return argument
    return _FFI.NULL if argument is None else _FFI.from_buffer(argument)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    count = math.prod(shape)
    raw = np.zeros(count + 8)
    start = (-raw.ctypes.data % 64) // 8
    return raw[start : start + count].reshape(shape)
