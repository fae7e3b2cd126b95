"""The term -γu: loss, or gain where γ is negative."""

import numbers
from collections.abc import Callable
from typing import Self

from ..flows.loss import Decay, DensityDecay
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term
from .density_law import DensityFunction


class Damping(Term):
    keyword = "damping"

    def __init__(self, rate: Expr | DensityFunction) -> None:
        self.rate = rate
        self.inputs = rate.inputs if isinstance(rate, DensityFunction) else (rate,)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None or (isinstance(value, numbers.Real) and value == 0):
            return None
        function = DensityFunction.if_it_is_one(cls.keyword, value, setting)
        return cls(function or setting.read.real(cls.keyword, value))

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        if isinstance(self.rate, DensityFunction):
            self.rate.check_finite(quadrature, density)
        else:
            super().check_on(quadrature, degree, density)

    def loss_rate(self, density: Expr) -> Expr:
        return self.rate(density) if isinstance(self.rate, DensityFunction) else self.rate

    def fields(self) -> list[Expr]:
        return self.rate.fields() if isinstance(self.rate, DensityFunction) else [self.rate]

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Decay | DensityDecay]:
        if isinstance(self.rate, DensityFunction):
            law = self.rate.evaluator(quadrature)
            return lambda: DensityDecay(law())
        evaluate = quadrature.evaluator(self.keyword, self.inputs)
        return lambda: Decay(evaluate()[:, 0])

    def fingerprint(self, values: Decay, probe: Probe) -> Fingerprint:
        if isinstance(self.rate, DensityFunction):
            return {self.keyword: probe.text(self.rate.expression, density=self.rate.symbol)}
        return {
            self.keyword: probe.field(values.rates, floor=1 / probe.duration),
            f"{self.keyword} formula": probe.formula(self.rate),
        }
