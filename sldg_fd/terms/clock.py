"""The Constant that stands for time in a problem's data."""

import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd

from ..expressions.data import Tracked, is_uniform, rewritten, terminals
from ..expressions.formula import formula_of, function_of_time
from ..support.firedrake_types import Constant, Expr
from ..support.types import Comm

# What a stepper last wrote into each Constant, which several problems may share. The key is
# the Constant's id, since UFL gives == another meaning.
_LAST_SET: dict[int, float] = {}


class Clock:
    def __init__(self, time: Constant | None) -> None:
        self.constant = fd.Constant(0.0) if time is None else time
        if not is_uniform(self.constant):
            raise TypeError("time must be the scalar Constant that the potential is written in.")
        self._key = id(self.constant)
        #: All that hold the time, of which ``constant`` is the first.
        self.constants = [self.constant]
        if self._key not in _LAST_SET:
            _LAST_SET[self._key] = 0.0
            weakref.finalize(self.constant, _LAST_SET.pop, self._key)
        self._value = self.constant.dat.data  # steps write here, at a fraction of assign's cost
        if self.now not in (0.0, _LAST_SET[self._key]):
            raise ValueError(
                f"time holds {self.now}, but runs start at 0. Start from Constant(0.0), and "
                "write t + t0 in the data to shift it."
            )

    @property
    def now(self) -> float:
        return float(self._value.flat[0])

    def set(self, t: float) -> None:
        self._value[...] = _LAST_SET[self._key] = t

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
        """Whether the user set the Constant, to a value other than ``t``."""
        return self.now != _LAST_SET[self._key] and abs(self.now - t) > 1e-9 * abs(t)

    def drives(self, expressions: Iterable[Expr]) -> bool:
        return any(t is self.constant for t in terminals(expressions, type(self.constant)))


class SharedClock(Clock):
    """It sets the clocks of all components. The first one's Constant stands for them all."""

    def __init__(self, clocks: Sequence[Clock]) -> None:
        self._clocks = list({clock._key: clock for clock in clocks}.values())
        self.constant, self._value = clocks[0].constant, clocks[0]._value
        self.constants = [clock.constant for clock in self._clocks]

    def set(self, t: float) -> None:
        for clock in self._clocks:
            clock.set(t)

    def was_moved(self, t: float) -> bool:
        return any(clock.was_moved(t) for clock in self._clocks)

    def drives(self, expressions: Iterable[Expr]) -> bool:
        return any(clock.drives(given) for given in [list(expressions)] for clock in self._clocks)

    def unified(self, expression: Expr) -> Expr:
        """With ``constant`` in place of the others."""
        keys = {clock._key for clock in self._clocks}
        return rewritten(expression, lambda node: self.constant if id(node) in keys else None)
