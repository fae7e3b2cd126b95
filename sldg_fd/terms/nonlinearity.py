"""The term f(|u|²)u, for any f."""

from collections.abc import Callable
from typing import Self

from ..expressions.data import is_uniform
from ..flows.turns import DensityTurn
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term
from .density_law import DensityFunction


class Nonlinearity(Term):
    keyword = "nonlinearity"

    def __init__(self, function: DensityFunction) -> None:
        self.function, self.inputs = function, function.inputs

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if function := DensityFunction.if_it_is_one(cls.keyword, value, setting):
            return cls(function)
        if not callable(value) or is_uniform(value):  # those belong to the cubic term
            return None
        strength = setting.read.real(cls.keyword, value)
        return cls(DensityFunction(cls.keyword, lambda density: strength * density, setting.mesh))

    def quadrature_degree(self, degree: int) -> int:
        return 4 * degree

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        self.function.check_finite(quadrature, density)

    def multiplier(self, density: Expr) -> Expr:
        return self.function(density)

    def fields(self) -> list[Expr]:
        return self.function.fields()

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DensityTurn]:
        law = self.function.evaluator(quadrature)
        return lambda: DensityTurn(law())

    def fingerprint(self, values: DensityTurn, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.text(self.function.expression, density=self.function.symbol)}
