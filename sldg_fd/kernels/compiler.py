"""Compile the package's C kernels at run time, and call them through their prototypes."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from ..support.private_api import compile_c
from ..support.types import Comm
from .layout import LANES
from .processor import flags_for

_FFI = cffi.FFI()
_FOLDER = Path(__file__).parent
# The sums must run as written, or the error analysis behind charge conservation fails.
_FLAGS = ("-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno", "-Wno-unused-function")
# Arrays of numbers are read as vectors. The attribute may_alias would crash GCC on Arm.
_ALIASING = "-fno-strict-aliasing"
#: NumPy's types by their names in C. A complex number goes as two real ones.
_C_TYPES = {
    "double": (np.float64, np.complex128),
    "float": (np.float32, np.complex64),
    "int64_t": (np.int64,),
    "int32_t": (np.int32,),
    "int8_t": (np.int8, np.bool_),
    "uint64_t": (np.uint64,),
}
_ARRAYS = {np.dtype(t): _FFI.typeof(f"{name}[]") for name, kinds in _C_TYPES.items() for t in kinds}


class Kernels:
    """The functions of one C file of this folder, for batches with so many ``lanes``.

    Every C function takes that number first; it is passed for the caller. Arrays, which must be
    contiguous, go by address, and None as a null pointer. cffi refuses any call that does not
    match its prototype in ``header``. ``generated`` is C that follows the file, and defines what
    that has only declared. ``real`` is the C type that the file calls so.
    """

    def __init__(
        self,
        source: str | Path,
        comm: Comm,
        lanes: int,
        generated: str = "",
        real: str = "double",
        header: str | Path = "prototypes.h",
        **macros: int,
    ) -> None:
        macros["WIDE"] = int(lanes % LANES == 0)
        defines = "".join(f"#define {name} {value}\n" for name, value in macros.items())
        types = f"typedef {real} real;\ntypedef double _Complex complex_number;\n"
        code = types + defines + "".join(map(_text, ("lanes.h", header, source))) + generated
        #: The compiled file, in Firedrake's cache.
        self.path = compile_c(code, (*_FLAGS, _ALIASING, *flags_for(comm)), comm)
        self._declared = _declarations(header, real)
        self._library = _opened(self._declared, self.path)
        self.lanes = lanes

    def __getattr__(self, name: str) -> Callable[..., None]:
        setattr(self, name, call := self.bound(name))
        return call

    def bound(self, name: str, *first: object) -> Callable[..., None]:
        """A function whose first arguments are fixed, and so are converted only once."""
        function = getattr(self._library, name)
        fixed = [self.lanes, *_as_c(first)]
        return lambda *arguments: function(*fixed, *_as_c(arguments))

    def structs(self, name: str, members: Iterable[Sequence[np.ndarray | None]]) -> object:
        """A C array of the file's struct ``name``, each with the addresses of some arrays."""
        held = [_as_c(a if a is None else np.ascontiguousarray(a) for a in m) for m in members]
        return _FFI.gc(self._declared.new(f"{name}[]", held), lambda _: held.clear())


@cache
def _text(source: str | Path) -> str:
    """With the package's own headers written out, so that the cache's key sees them."""
    text = (_FOLDER / source).read_text()
    return re.sub(r'#include "(.+)"', lambda found: _text(found[1]), text)


@cache
def _declarations(header: str | Path, real: str) -> cffi.FFI:
    declared = cffi.FFI()
    declared.cdef(f"typedef {real} real; typedef double complex_number; {_text(header)}")
    return declared


@cache
def _opened(declared: cffi.FFI, path: str) -> Any:
    return declared.dlopen(path)


def _as_c(arguments: Iterable[Any]) -> list[object]:
    buffer, null = _FFI.from_buffer, _FFI.NULL
    return [
        buffer(_ARRAYS[a.dtype], a) if type(a) is np.ndarray else null if a is None else a
        for a in arguments
    ]
