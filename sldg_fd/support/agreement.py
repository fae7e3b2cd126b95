"""The one place where the ranks of a public call check that they were given the same arguments.

Ranks that disagree would take different branches, and wait for each other for ever.
"""

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any, ParamSpec, TypeVar

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from .arguments import interval, limit, petsc_parameters, petsc_prefix, switch
from .parallel import anywhere, broadcast, guarded, shared_errors
from .types import Comm

P = ParamSpec("P")
T = TypeVar("T")

#: These may differ: they are about one rank's screen, clock or memory, or have their own check.
_OWN = {"ax", "style", "colorbar", "seed", "watcher"}
#: So may these, but one that is wrong on one rank must stop all before they part.
_OWN_IF_VALID: dict[str, Callable[[str, Any], object]] = {
    "progress": switch,
    "max_seconds": limit,
    "memory_budget": limit,
    "checkpoint_seconds": interval,
    "solver_parameters": petsc_parameters,
    "options_prefix": petsc_prefix,
}
#: Numbers that the members of an ensemble work out for themselves differ by round-off.
_TOLERANCE = 1e-9


def collective(
    comm_of: Callable[[Mapping[str, Any]], Comm], writes: str | None = None
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a function that all ranks of ``comm_of(arguments)`` call together.

    An error in it is raised on all of them.
    ``writes`` names an argument with a path to write to. If all ranks give one, rank 0's counts.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def agreed(*args: P.args, **kwargs: P.kwargs) -> T:
            if fd.COMM_WORLD.size == 1:
                return function(*args, **kwargs)
            given = [_readable_twice(value) for value in args]
            named = {name: _readable_twice(value) for name, value in kwargs.items()}
            try:
                call = signature.bind(*given, **named)
                call.apply_defaults()
                size = (comm := comm_of(call.arguments)).size
            except (AttributeError, LookupError, TypeError):
                size = 1  # the function itself says what is wrong with the call
            if size == 1:
                return function(*given, **named)
            shared = {name: v for name, v in call.arguments.items() if name not in _OWN}
            if str(getattr(scheme := shared.get("scheme"), "name", scheme)) in ("auto", "tensor"):
                # Their mere presence then decides on the scheme, or on an error.
                options = shared.get("solver_parameters"), shared.get("options_prefix")
                shared["solver_parameters or options_prefix"] = [o is None for o in options]
            with shared_errors(comm):
                for name in sorted(shared.keys() & _OWN_IF_VALID):
                    _OWN_IF_VALID[name](name, shared.pop(name))
            if writes is not None:
                shared[writes] = _is_path(path := shared[writes]) or path
            agree(comm, shared)
            if writes is not None and _is_path(path):
                call.arguments[writes] = broadcast(comm, os.path.abspath(path))
            with guarded(comm):
                return function(*call.args, **call.kwargs)

        return agreed

    return decorate


def ranks_of(name: str, first: int | None = None) -> Callable[[Mapping[str, Any]], Comm]:
    """Those of the call's ensemble, or else of the mesh behind the argument ``name``.

    If that is a function that makes problems, it is called with ``first``.
    """

    def comm_of(arguments: Mapping[str, Any]) -> Comm:
        if (ensemble := arguments.get("ensemble")) is not None:
            return ensemble.global_comm
        holder = arguments[name]
        holder = holder(first) if first is not None and callable(holder) else holder
        holder = holder[0] if isinstance(holder, (list, tuple)) else holder
        holder = getattr(holder, "problem", holder)
        return (holder if hasattr(holder, "comm") else holder.mesh).comm

    return comm_of


def agree(comm: Comm, arguments: Mapping[str, object]) -> None:
    """Raise on all ranks unless all have the same ``arguments``."""
    if comm.size == 1:
        return
    ours = dict[str, object]()
    for name, value in arguments.items():
        if isinstance(parts := getattr(value, "__essentials__", None), Mapping):
            ours |= {f"{part} in {name}": _summary(each) for part, each in parts.items()}
        else:
            ours[name] = _summary(value)
    first = broadcast(comm, ours)
    different = [name for name in ours | first if not _same(ours.get(name), first.get(name))]
    if anywhere(comm, different):
        names = sorted({name for names in comm.allgather(different) for name in names})
        raise ValueError(
            f"The ranks were given different runs or calls: the values of {' and '.join(names)} "
            "differ between ranks. Make the same call on all ranks."
        )


def _readable_twice(value: Any) -> Any:
    return list(value) if isinstance(value, Iterator) else value


def _is_path(value: object) -> bool:
    return isinstance(value, (str, os.PathLike))


def _summary(value: Any) -> object:
    """Plain data that is the same on all ranks if the value is. Nothing here communicates."""
    if _is_path(value):
        return os.fspath(value)
    if value is None or isinstance(value, numbers.Number):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return [_summary(np.ma.getmaskarray(value)), _summary(value.filled(0))]
    if isinstance(value, (np.ndarray, np.generic)):
        return value if value.ndim and value.dtype.kind in "fc" else _summary(value.tolist())
    if isinstance(value, fd.Constant):
        return np.array(value.dat.data_ro)
    if isinstance(value, ufl.Form):
        return [[i.integral_type(), _summary(i.integrand())] for i in value.integrals()]
    if isinstance(value, ufl.core.expr.Expr):
        return _summary_of_ufl(value)
    if isinstance(value, Mapping):
        return [[repr(name), _summary(each)] for name, each in value.items()]
    if isinstance(value, Set):
        return sorted(map(repr, value))
    if isinstance(value, (list, tuple, range)):
        return list(map(_summary, value))
    return [type(value).__name__, _summary(getattr(value, "__essentials__", None))]


def _summary_of_ufl(expression: ufl.core.expr.Expr) -> object:
    """Sorted, since UFL orders operands by counts of objects, which may differ between ranks."""
    nodes, found = list(unique_pre_traversal(expression)), list[float]()
    for node in nodes:
        if isinstance(node, fd.Constant):
            found += node.dat.data_ro.ravel().tolist()
        elif isinstance(node, ufl.classes.ScalarValue):
            found += [node.value().real, node.value().imag]
    # Beside 1, so that the round-off of a zero does not count.
    return [sorted(type(node).__name__ for node in nodes), np.append(np.sort(found), 1.0)]


def _same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    inexact = (float, complex, np.ndarray)
    if isinstance(ours, inexact) and isinstance(theirs, inexact):
        sizes = np.abs(ours)
        floor = 1e-14 * np.max(sizes, initial=0.0, where=np.isfinite(sizes))
        same_shape = np.shape(ours) == np.shape(theirs)
        return same_shape and np.allclose(ours, theirs, _TOLERANCE, floor, equal_nan=True)
    return type(ours) is type(theirs) and bool(ours == theirs)
