"""The term λ|u|²u."""

from collections.abc import Callable
from typing import Self

import firedrake as fd

from ..cells.laws import DensityLaw
from ..expressions.data import is_uniform, value_of
from ..flows.turns import DensityTurn
from ..mesh.quadrature import Quadrature
from ..support.arguments import real_number
from ..support.firedrake_types import Constant, Expr
from ..support.types import Fingerprint
from .base import Probe, Setting, Term


class Cubic(Term):
    keyword = "nonlinearity"

    def __init__(self, strength: Constant) -> None:
        self.strength, self.inputs = strength, (strength,)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if is_uniform(value):
            return cls(value)
        if callable(value):  # a function of the density, or a field
            return None
        strength = 0.0 if value is None else real_number(cls.keyword, value)
        return cls(fd.Constant(strength)) if strength else None

    def quadrature_degree(self, degree: int) -> int:
        return 4 * degree

    def multiplier(self, density: Expr) -> Expr:
        return self.strength * density

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DensityTurn]:
        def evaluate() -> DensityTurn:
            strength = real_number(self.keyword, value_of(self.strength))
            return DensityTurn(DensityLaw.linear(strength), strength)

        return evaluate

    def fingerprint(self, values: DensityTurn, probe: Probe) -> Fingerprint:
        """That of the same function of the density. The strength may be the time itself."""
        density = fd.Constant(0.0)
        return {self.keyword: probe.text(self.multiplier(density), density=density)}
