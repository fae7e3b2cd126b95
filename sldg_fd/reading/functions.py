"""A Python function that a user gave, read once.

If it computes a formula, that formula is kept. Otherwise the function is called wherever its values
are needed, with the variables that it saw when it was given.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..expressions.calls import Call, CalledNumber, as_one_value, called_number
from ..expressions.complex_data import split_complex
from ..expressions.data import is_function, rewritten
from ..expressions.formula import evaluated, formula_of, leaves_of, value_of_leaf
from ..expressions.frozen import frozen
from ..support.firedrake_types import Constant, Expr, Mesh
from ..support.parallel import anywhere, guarded
from ..support.types import Array
from . import numbers
from .arguments import Arguments, needed_arguments
from .tracing import Tracer


@dataclass(frozen=True)
class Trace:
    """What a function returned for some symbols: UFL, a number, or a list of those."""

    result: Any
    symbols: Sequence[Expr]

    def in_terms_of(self, symbols: Sequence[Expr]) -> Any:
        """For other symbols, of which the last is the time if the function takes that."""
        places = {id(old): new for old, new in zip(self.symbols, symbols) if old is not new}

        def rule(node: Expr) -> Expr | None:
            if isinstance(node, CalledNumber) and id(node.time) in places:
                number = called_number(node.call, node.part, places[id(node.time)])
                number.knots = node.knots
                return number
            return places.get(id(node))

        def moved(value: Any) -> Any:
            if isinstance(value, (list, tuple)):
                return list(map(moved, value))
            return rewritten(value, rule) if isinstance(value, ufl.core.expr.Expr) else value

        return moved(self.result)


@dataclass(frozen=True)
class Reading:
    """Of a field. It has a trace of its real and imaginary part, or numbers, or both."""

    trace: Trace | None
    call: Call | None
    is_complex: bool
    #: Some points, and the numbers that it gave there at first.
    points: Array
    first_values: np.ndarray | None

    def checked_call(self) -> Call:
        assert self.call is not None and self.first_values is not None
        has_changed = numbers.differ(self.first_values, self.call(self.points), 1e-6).any()
        if has_changed and not self.call.parameters:
            raise ValueError(
                f"{self.call.name} no longer gives the values that it gave when the problem was "
                "built, since an object that it reads has changed. Give each problem its own."
            )
        return self.call


class UserFunction:
    def __init__(self, function: Callable[..., Any], needed: list[str] | None = None) -> None:
        self._function = frozen(function)
        #: The names of its arguments.
        self.needed = needed_arguments(function) if needed is None else needed
        self._entries = dict[tuple[int, ...], UserFunction]()
        self._traces = dict[int, Trace]()
        self._readings = dict[Arguments, Reading]()

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def entry(self, index: tuple[int, ...], size: int) -> UserFunction:
        """Of a function that returns a vector or a square matrix of that size."""
        if index not in self._entries:
            function = partial(_entry, self._function, index, size)
            self._entries[index] = UserFunction(function, self.needed)
        return self._entries[index]

    def of_the_solution(
        self, name: str, symbols: Sequence[Expr], clocks: Sequence[Constant]
    ) -> Any:
        """Its result for some values of the solution; one more argument gets the time."""
        takes_time = len(self.needed) == len(symbols) + 1
        symbols = [*symbols, *clocks[:takes_time]]
        if len(symbols) not in self._traces:
            tracer = Tracer(name, clocks[0] if takes_time else None, of_the_solution=True)
            with numbers.without_values(clocks):
                self._traces[len(symbols)] = Trace(tracer(self._function, symbols), symbols)
        return self._traces[len(symbols)].in_terms_of(symbols)

    def reading(
        self, name: str, mesh: Mesh, arguments: Arguments, clocks: Sequence[Constant]
    ) -> Reading:
        """As a field. All ranks ask together."""
        if arguments not in self._readings:
            with guarded(mesh.comm):
                self._readings[arguments] = self._read(name, mesh, arguments, clocks)
        return self._readings[arguments]

    def _read(
        self, name: str, mesh: Mesh, arguments: Arguments, clocks: Sequence[Constant]
    ) -> Reading:
        points, trace = numbers.sample_of(mesh), self._trace(name, mesh, arguments, clocks)
        try:
            call = numbers.call_of(name, self._function, arguments, clocks, points)
        except TypeError:
            if trace is None:
                raise
            # It holds Firedrake's fields, so it has no numbers of its own.
            return Reading(trace, None, trace.result[1] != 0, points, None)
        if anywhere(mesh.comm, numbers.depends_on_more(call, points)):
            raise ValueError(
                f"{name} is no function of the {'position' if call.coordinates else 'time'}: its "
                "value at one point changes with the other points, or from call to call. It is "
                "called on scattered points, many times. So work out any minimum, mean or norm "
                "beforehand, and draw random numbers beforehand too; or make an array on a grid, "
                "and give sl.from_grid(array, mesh)."
            )
        if trace is not None:
            agrees = numbers.agrees(call, _in_numpy(trace, clocks), points)
            trace = None if anywhere(mesh.comm, not agrees) else trace
        few = points[:16]
        return Reading(trace, call, numbers.is_complex(call, points), few, call(few))

    def _trace(
        self, name: str, mesh: Mesh, arguments: Arguments, clocks: Sequence[Constant]
    ) -> Trace | None:
        x, time = fd.SpatialCoordinate(mesh), clocks[: arguments.takes_time]
        symbols = [*list(x)[: arguments.coordinates], *time]
        # Whatever goes wrong with symbols will show again with numbers, if it is a fault.
        with suppress(Exception):
            with numbers.without_values(clocks):
                result = Tracer(name, next(iter(time), None))(self._function, symbols)
            if not (result := ufl.as_ufl(as_one_value(result))).ufl_shape:
                return Trace(list(split_complex(name, result)), [x, *time])
        return None


def _entry(whole: Callable[..., Any], index: tuple[int, ...], size: int, *arguments: Any) -> Any:
    value = whole(*arguments)
    for place in index:
        if len(value) != size:
            raise ValueError(f"it gave {len(value)} entries where {size} belong")
        value = value[place]
    return value


def _in_numpy(trace: Trace, clocks: Sequence[Constant]) -> Callable[[Array, float], Any]:
    names = {f"t{index}": clock for index, clock in enumerate(clocks)}
    formulas = [formula_of(ufl.as_ufl(part), names) for part in trace.result]

    def values(points: Array, t: float) -> Any:
        real, imag = (
            evaluated(
                formula, {leaf: value_of_leaf(leaf, points, t) for leaf in leaves_of(formula)}
            )
            for formula in formulas
        )
        return real + 1j * imag

    return values


def as_given_now(value: Any) -> Any:
    """An argument that no later change to a variable, a list or an array can reach."""
    if isinstance(value, UserFunction):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(as_given_now, value))
    if type(value) is dict:
        return {key: as_given_now(each) for key, each in value.items()}
    if isinstance(value, np.ndarray):
        return as_given_now(value.tolist()) if value.dtype == object else value.copy()
    if hasattr(type(value), "as_given_now"):
        return value.as_given_now()
    return UserFunction(value) if is_function(value) else value
