"""A user's function called on numbers, and the terminals that stand for it in UFL."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..support.firedrake_types import Constant, Expr
from ..support.types import Array


class CallFailure(ValueError):
    """A user's function has raised an error, perhaps only at a time that no run reaches."""


class NoNumbers(ValueError):
    """A user's function takes arrays, but makes UFL expressions of them."""


@dataclass(frozen=True)
class Call:
    """A function of some coordinates, perhaps none, and perhaps of the time."""

    name: str
    function: Callable[..., Any]
    coordinates: int
    takes_time: bool
    #: Whether it is written for one point at a time.
    is_pointwise: bool = False
    #: The Constants that it looks at by itself: those that hold the time, and any others.
    clocks: tuple[Constant, ...] = ()
    parameters: tuple[Constant, ...] = ()

    @property
    def moves(self) -> bool:
        return self.takes_time or bool(self.clocks)

    def __call__(self, points: Array, t: float = 0.0) -> np.ndarray:
        """One value for each row of ``points``. They are real if the function's are."""
        columns, time = points.T[: self.coordinates], [np.float64(t)] * self.takes_time
        with showing(self.clocks, t), np.errstate(all="ignore"):
            if self.is_pointwise:
                each = (self.function(*point, *time) for point in columns.T.tolist())
                return np.array([complex(as_one_value(value)) for value in each], dtype=complex)
            values = np.asanyarray(as_one_value(self.function(*columns.copy(), *time)))
        if values.size and isinstance(values.flat[0], ufl.core.expr.Expr):
            raise NoNumbers("it gave UFL expressions")
        if values.dtype.kind not in "biufc" or values.shape not in ((), (len(points),)):
            raise ValueError(f"it gave {values.dtype} values of the shape {values.shape}")
        values = np.ma.filled(values.astype(np.result_type(values, float)), np.nan)
        return np.broadcast_to(values, len(points))


def as_one_value(value: Any) -> Any:
    """A function may return a (real, imaginary) pair."""
    return value[0] + 1j * value[1] if isinstance(value, tuple) and len(value) == 2 else value


@contextmanager
def showing(clocks: Sequence[Constant], t: float) -> Iterator[None]:
    before = [clock.dat.data_ro.copy() for clock in clocks]
    for clock in clocks:
        clock.dat.data[...] = t
    try:
        yield
    finally:
        for clock, value in zip(clocks, before):
            clock.dat.data[...] = value


class Sampled:
    """A terminal that was made from a user's function, and remembers it."""

    call: Call
    #: "real" or "imag"; or "whole", if the function must be real.
    part: str
    #: The Constant that holds the time, if the function depends on that.
    time: Constant | None = None

    def now(self, points: Array) -> Array:
        return self.exact(points, 0.0 if self.time is None else self.time.dat.data_ro.flat[0])

    def exact(self, points: Array, t: float) -> Array:
        try:
            values = self.call(points, t)
        except Exception as error:
            when = f" at t = {t:.10g}" * self.call.moves
            raise CallFailure(
                f"{self.call.name} failed{when} ({error!r}); it must give a number for every "
                "point and time of the run."
            ) from error
        if self.part == "whole" and np.iscomplexobj(values) and not is_real(values):
            raise TypeError(f"{self.call.name} is complex at t = {t:.10g}, but must be real.")
        return np.asarray(values.imag if self.part == "imag" else values.real)


def is_real(values: np.ndarray) -> bool:
    """Up to round-off, as in a wave times its conjugate."""
    return not (np.abs(values.imag) > 1e-14 * np.abs(values.real)).any()


class Approximation(Sampled, fd.Function):
    """A polynomial in each cell, which is used in the function's place."""


class Called(Sampled):
    """The package calls the function wherever it needs this terminal's values."""

    @property
    def reads(self) -> list[Constant]:
        return [*self.call.parameters, *([] if self.time is None else [self.time])]

    def over(self, times: Array, points: Array) -> Array:
        """For a look ahead: (times, points). It is 0 at any time at which the function fails."""
        points = points if self.call.coordinates else NO_POINT
        values = np.zeros((len(times), len(points)))
        for row, t in zip(values, times):
            with suppress(CallFailure, TypeError):
                row[:] = self.exact(points, t)
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)


class CalledField(Called, fd.Function):
    """For Firedrake, it holds the interpolant of the function at time 0."""


class CalledNumber(Called, fd.Constant):
    """For a function of the time alone."""

    #: The times at which it may change abruptly, as far as they are known.
    knots: Array = np.zeros(0)

    def at(self, t: float) -> float:
        return float(self.exact(NO_POINT, t)[0])


#: The one point at which a function without coordinates is called.
NO_POINT = np.zeros((1, 0))


def called_number(call: Call, part: str, time: Constant) -> Any:
    number = CalledNumber(np.nan)  # so that any use of its own value shows
    number.call, number.part, number.time = call, part, time
    return number


def is_called_in_time(node: Expr) -> bool:
    return isinstance(node, Called) and node.time is not None
