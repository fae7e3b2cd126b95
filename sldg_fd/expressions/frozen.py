"""A copy of a user's function that keeps the present values of the variables that it reads.

Python looks a variable up when the function is called, which may be long after it was given.
"""

import argparse
import copy
import sys
from collections.abc import Callable, Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np

from ..support.firedrake_types import Constant

#: They may be installed from their source, outside any folder of packages.
_LIBRARIES = {"firedrake", "pyop2", "sldg_fd", "ufl", *sys.stdlib_module_names}
_HOLDERS = SimpleNamespace, argparse.Namespace, np.vectorize, np.poly1d


def frozen(function: Any, for_constant: Callable[[Constant], object] = lambda same: same) -> Any:
    """It follows the user's own functions, containers and objects, and shares those of libraries.

    ``for_constant`` gives what takes the place of each Constant.
    """
    return _Freezer(for_constant)(function)


def copy_of(constant: Constant) -> Constant:
    return fd.Constant(constant.dat.data_ro.reshape(constant.ufl_shape))


class _Freezer:
    def __init__(self, for_constant: Callable[[Constant], object]) -> None:
        self._for_constant, self._copies = for_constant, dict[int, Any]()

    def __call__(self, thing: Any) -> Any:
        if id(thing) not in self._copies:
            self._copies[id(thing)] = thing  # for whatever refers back to it meanwhile
            self._copies[id(thing)] = self._copy(thing)
        return self._copies[id(thing)]

    def _copy(self, thing: Any) -> Any:
        if isinstance(thing, fd.Constant):
            return self._for_constant(thing)
        if isinstance(thing, np.ndarray):
            return thing.copy()
        if type(thing) in (list, tuple):
            return type(thing)(map(self, thing))
        if isinstance(thing, tuple) and hasattr(thing, "_make"):
            return thing._make(map(self, thing))
        if type(thing) is dict:
            return {key: self(value) for key, value in thing.items()}
        if isinstance(thing, partial):
            return partial(self(thing.func), *self(thing.args), **self(thing.keywords))
        if isinstance(thing, MethodType):
            return MethodType(self(thing.__func__), self(thing.__self__))
        if isinstance(thing, ModuleType):
            vars(module := ModuleType(thing.__name__)).update(vars(thing))
            return module
        if isinstance(thing, FunctionType):
            return self._function(thing) if _is_the_users(thing) else thing
        if type(thing) is type and _is_the_users(thing):  # a class may serve to hold parameters
            members = {name: self(v) for name, v in vars(thing).items() if "__" not in name}
            return type(thing.__name__, (thing,), members)
        if isinstance(thing, _HOLDERS) or _is_a_plain_object(thing):
            twin = copy.copy(thing)
            vars(twin).update({name: self(value) for name, value in vars(thing).items()})
            return twin
        return thing

    def _function(self, function: FunctionType) -> FunctionType:
        code, around = function.__code__, dict(function.__globals__)
        around |= {name: self(around[name]) for name in _names_in(code) if name in around}
        cells = map(self._cell, code.co_freevars, function.__closure__ or ())
        twin = FunctionType(code, around, None, self(function.__defaults__), tuple(cells))
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        vars(twin).update(vars(function))
        return twin

    def _cell(self, name: str, cell: CellType) -> CellType:
        if name == "__class__" or cell == CellType():  # that of super(), or one that is empty
            return cell
        return CellType(self(cell.cell_contents))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _is_the_users(function_or_class: Any) -> bool:
    module = function_or_class.__module__ or ""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] not in _LIBRARIES and "-packages" not in file


def _is_a_plain_object(thing: object) -> bool:
    is_an_instance = hasattr(thing, "__dict__") and not isinstance(thing, type)
    return is_an_instance and _is_the_users(type(thing))
