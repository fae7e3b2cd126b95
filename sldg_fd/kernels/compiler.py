"""Compile the package's C kernels at run time, through PyOP2's compiler and disk cache."""

from __future__ import annotations

import ctypes
import math
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import cffi
import numpy as np

from ..support.private_api import compile_c
from ..support.types import Comm
from .processor import flags_for

#: Batches whose size is a multiple of this fill the SIMD registers of any current processor.
LANES = 8

_FFI = cffi.FFI()
_FOLDER = Path(__file__).parent
# The sums must run as written, or the error analysis behind charge conservation fails.
_FLAGS = ("-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno", "-Wno-unused-function")


class Kernels:
    """The functions of one C file of this folder, for batches of ``batch`` samples.

    Every C function takes the batch size first; it is passed for the caller. Arrays, which
    must be contiguous, go by address, None as a null pointer and integers as ``long``.
    ``generated`` is C that follows the file, and defines what that has only declared.
    """

    def __init__(
        self, source: str | Path, comm: Comm, lanes: int, generated: str = "", **macros: int
    ) -> None:
        macros["WIDE"] = int(lanes % LANES == 0)
        defines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        code = defines + _text("lanes.h") + _text(source) + generated
        self._library = compile_c(code, _FLAGS + flags_for(comm), comm)
        self._lanes = lanes

    def __getattr__(self, name: str) -> Callable[..., None]:
        setattr(self, name, call := self.bound(name))
        return call

    def bound(self, name: str, *first: np.ndarray | int | None) -> Callable[..., None]:
        """A function whose first arguments are fixed, and so are converted only once."""
        # Called through cffi, which finds an array's address ten times faster than ctypes.
        address = ctypes.cast(getattr(self._library, name), ctypes.c_void_p).value
        fixed, function = [self._lanes, *map(_as_c, first)], None

        def call(*arguments: np.ndarray | int | None) -> None:
            nonlocal function
            if function is None:
                types = ["long" if isinstance(a, int) else "void *" for a in (*fixed, *arguments)]
                function = _FFI.cast(f"void (*)({', '.join(types)})", address)
            function(*fixed, *map(_as_c, arguments))

        return call


class Struct:
    """Arrays as a C struct of their addresses, which hold while this lives."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self._arrays = [np.ascontiguousarray(array) for array in arrays]
        self.pointers = np.array([array.ctypes.data for array in self._arrays], dtype=np.uintp)


@cache
def _text(source: str | Path) -> str:
    """With the package's own headers written out, so that the cache's key sees them."""
    text = (_FOLDER / source).read_text()
    return re.sub(r'#include "(.+)"', lambda found: _text(found[1]), text)


def _as_c(argument: np.ndarray | int | None) -> object:
    if isinstance(argument, int):
        return argument
    return _FFI.NULL if argument is None else _FFI.from_buffer(argument)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no SIMD load straddles two."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def _aligned(raw: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = (-raw.__array_interface__["data"][0] % 64) // 8
    return raw[start : start + len(raw) - 8].reshape(shape)
