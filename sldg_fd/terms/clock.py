"""The Constant that stands for time in a problem's data."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import firedrake as fd

from ..expressions.data import Tracked, is_uniform, rewritten, terminals
from ..expressions.formula import formula_of, function_of_time
from ..support.firedrake_types import Constant, Expr
from ..support.types import Comm

# What a stepper last wrote into each Constant, which several problems may share. The key is
# the Constant's id, since UFL gives == another meaning.
_LAST_SET: dict[int, float] = {}


class Clock:
    def __init__(self, constants: Iterable[Constant]) -> None:
        """A system has a Constant for each component. The first one stands for them all."""
        self.constants = list({id(constant): constant for constant in constants}.values())
        self.constant = self.constants[0]
        # Writing to these costs a fraction of ``assign``.
        self._values = {id(constant): constant.dat.data for constant in self.constants}
        self._value = self._values[id(self.constant)]

    @classmethod
    def checked(cls, time: Constant | None) -> Self:
        """The clock of a user's Constant, or of a new one."""
        constant = fd.Constant(0.0) if time is None else time
        if not is_uniform(constant):
            raise TypeError("time must be the scalar Constant that the potential is written in.")
        if id(constant) not in _LAST_SET:
            _LAST_SET[id(constant)] = 0.0
            weakref.finalize(constant, _LAST_SET.pop, id(constant))
        clock = cls([constant])
        if clock.now not in (0.0, _LAST_SET[id(constant)]):
            raise ValueError(
                f"time holds {clock.now}, but runs start at 0. Start from Constant(0.0), and "
                "write t + t0 in the data to shift it."
            )
        return clock

    @property
    def now(self) -> float:
        return float(self._value.flat[0])

    def set(self, t: float) -> None:
        for key, value in self._values.items():
            value[...] = _LAST_SET[key] = t

    @contextmanager
    def at(self, t: float) -> Iterator[None]:
        """Show ``t`` during a block."""
        before = self.now
        self.set(t)
        try:
            yield
        finally:
            self.set(before)

    def reader(self, scalars: Sequence[Expr], comm: Comm) -> Callable[[], list[float]]:
        """For the present values of formulas in Constants. UFL is far too slow for each step."""

        def compiled() -> Callable[[float], list[float]]:
            return function_of_time([formula_of(each, {"t": self.constant}) for each in scalars])

        in_time = Tracked(scalars, compiled, comm, self.constant)
        return lambda: in_time()(self.now)

    def was_moved(self, t: float) -> bool:
        """Whether the user has set a Constant to a value other than ``t``."""
        return any(
            value.flat[0] != _LAST_SET[key] and abs(value.flat[0] - t) > 1e-9 * abs(t)
            for key, value in self._values.items()
        )

    def drives(self, expressions: Iterable[Expr]) -> bool:
        """Whether any of the expressions depends on the time."""
        return any(id(each) in self._values for each in terminals(expressions, fd.Constant))

    def unified(self, expression: Expr) -> Expr:
        """The expression with ``constant`` in place of the other Constants."""
        return rewritten(
            expression, lambda node: self.constant if id(node) in self._values else None
        )
