"""A thermal bath, which makes the equation the stochastic Gross–Pitaevskii equation."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Self, TypeAlias

import ufl

from ..expressions.data import is_function, real_scalar
from ..flows.additive import Push
from ..flows.thermal import Reservoir, Thermal
from ..mesh.quadrature import Quadrature
from ..noise import WhiteNoise
from ..noise.drivers import Driver
from ..reading.functions import as_given_now
from ..support.arguments import is_zero, limit, non_negative_number, real_number
from ..support.firedrake_types import Data, Expr
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term
from .timed_dispersion import TimedDispersion

_NAMES = "rate", "temperature", "chemical_potential"
Ramp: TypeAlias = Data | Callable[[float], float]


class Bath:
    """A reservoir of heat and particles, for ``Problem(bath=...)``.

    It adds -γ(Hu - μu) dt + √(2γT) dB to du. H is the physicist's operator, with the nonlinearity,
    and B is complex white noise. An ideal gas then holds T/(E - μ) in a mode of energy E.

    Args:
        rate, temperature, chemical_potential: γ, T and μ. Each is a number, a function of the
            time, a Constant, or UFL in Constants.
        cutoff: the same as ``Problem``'s. Without either, the mesh is the cut-off.

    Example:
        >>> bath = sl.Bath(rate=0.05, temperature=1.0, chemical_potential=-0.5)
    """

    def __init__(
        self, rate: Ramp, temperature: Ramp, chemical_potential: Ramp, cutoff: float | None = None
    ) -> None:
        self._given = dict(zip(_NAMES, (rate, temperature, chemical_potential)))
        self._cutoff = limit("cutoff", cutoff)
        for name, value in self._given.items():
            if is_function(value):
                continue
            if not isinstance(value, ufl.core.expr.Expr):
                _checked(name, value)
            real_scalar(name, value)

    rate = property(lambda self: self._given["rate"])
    temperature = property(lambda self: self._given["temperature"])
    chemical_potential = property(lambda self: self._given["chemical_potential"])
    cutoff = property(lambda self: None if self._cutoff == math.inf else self._cutoff)
    __essentials__ = property(lambda self: (self._given, self._cutoff))

    def as_given_now(self) -> "Bath":
        return Bath(**as_given_now(self._given), cutoff=self.cutoff)


def _checked(name: str, value: object) -> float:
    check = real_number if name == "chemical_potential" else non_negative_number
    return check(f"The bath's {name}", value)


class BathTerm(Term):
    keyword = "bath"

    def __init__(self, bath: Bath, setting: Setting) -> None:
        self._bath = bath
        self.inputs = tuple(
            setting.read.uniform(f"The bath's {n}", getattr(bath, n)) for n in _NAMES
        )
        self._clock = setting.clock
        if not (is_zero(bath.temperature) or is_zero(bath.rate)):
            white = WhiteNoise().on(setting.mesh, setting.degree)
            self.noises = (Driver(self.keyword, white, is_complex=True),)

    __essentials__ = property(lambda self: self._bath)
    cutoff = property(lambda self: self._bath.cutoff)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        if not isinstance(value, Bath):
            raise TypeError(f"bath must be a Bath, not {type(value).__name__}.")
        if setting.term(TimedDispersion):
            raise ValueError("A bath needs a dispersion that does not depend on time.")
        return cls(value, setting)

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        for name, value in zip(_NAMES, self._clock.reader(self.inputs, quadrature.mesh.comm)()):
            _checked(name, value)

    def rates(self, density: Expr) -> list[Expr]:
        return [self.inputs[0] * each for each in (1, *self.inputs[1:])]

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Thermal]:
        push = next((Push(d, d.modes.synthesis(quadrature)) for d in self.noises), None)
        values = self._clock.reader(self.inputs, quadrature.mesh.comm)
        is_driven = self._clock.drives(self.inputs)

        @lru_cache(1)  # a quench mostly stands still, and its flow is dear to prepare
        def flow(*given: float) -> Thermal:
            return Thermal(Reservoir(*map(_checked, _NAMES, given)), push, is_driven)

        return lambda: flow(*values())

    def fingerprint(self, values: Thermal, probe: Probe) -> Fingerprint:
        found: Fingerprint = {
            f"bath's {name}": probe.formula(given) or probe.numbers(value)
            for name, given, value in zip(_NAMES, self.inputs, values.reservoir)
        }
        return found | {"bath's cutoff": probe.numbers(self.cutoff or 0.0)}
