"""A dispersion a(t) that is the same everywhere, and may change its sign."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import firedrake as fd
import numpy as np

from ..expressions.calls import Called, CallFailure
from ..expressions.data import terminals
from ..expressions.formula import formula_of, function_of_time
from ..flows.base import DispersionFactor
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Constant, Expr
from ..support.types import Array, Fingerprint
from .base import Probe, Setting
from .dispersion import Dispersion


class TimedDispersion(Dispersion):
    """The matrices hold a(0), or another value if that is about 0. The steps scale them."""

    def __init__(self, given: Expr, time: Constant) -> None:
        self._given, self._time = given, time
        function, values = self._function(), list[float]()
        with suppress(CallFailure):  # a table may end before the later times
            values.extend(map(function, (0.0, 0.37, 1.93)))
        samples = np.nan_to_num(values)
        usual = samples[np.argmax(np.abs(samples) >= 1e-3 * np.abs(samples).max())]
        self._held = float(usual) or -1.0
        super().__init__(fd.Constant(self._held))
        self.inputs = tuple(
            c
            for c in terminals([given], fd.Constant)
            if c is not time and not isinstance(c, Called)
        )

    __essentials__ = property(lambda self: self._given)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if setting.term(Dispersion) or (scalar := cls.scalar_of(value, setting)) is None:
            return None
        name = "A dispersion that depends on time"
        return cls(setting.read.uniform(name, scalar), setting.clock.constant)

    def _function(self) -> Callable[[float], float]:
        values = function_of_time([formula_of(self._given, {"t": self._time})])
        return lambda t: values(t)[0]

    def rates(self, density: Expr) -> list[Expr]:
        return [self._given]

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        self.evaluator(quadrature)()[1].at(0.0)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Any]:
        held = super().evaluator(quadrature)()

        def factor(function: Callable[[float], float]) -> DispersionFactor:
            def at(t: float) -> float:
                if not math.isfinite(value := function(t)):
                    raise ValueError(f"dispersion is NaN or infinite at t = {t:.10g}.")
                return value / self._held

            return DispersionFactor(at)

        return lambda: [held, factor(self._function())]

    def fingerprint(self, values: Any, probe: Probe) -> Fingerprint:
        return {f"{self.keyword} formula": probe.text(self._given)}
