"""The term λ|u|²u."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import firedrake as fd

from ..expressions.data import is_uniform, value_of
from ..mesh.quadrature import Quadrature
from ..support.arguments import real_number
from ..support.firedrake_types import Constant, Expr
from ..support.types import Array, Fingerprint
from .base import DensityIntegrals, Probe, Setting, Term, TermValues
from .density_law import DensityLaw


class Cubic(Term):
    keyword, is_in_format_1 = "nonlinearity", True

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

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        def evaluate() -> TermValues:
            strength = real_number(self.keyword, value_of(self.strength))
            return TermValues(cubic=strength, nonlinear=DensityLaw.linear(strength))

        return evaluate

    def energy(self, values: TermValues, integrals: DensityIntegrals) -> Array:
        assert values.nonlinear is not None
        return -integrals.primitive(values.nonlinear) / 2

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.numbers(values.cubic or 0.0)}

    def canonical_fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        """That of the same function of the density. The strength may be the time itself."""
        density = fd.Constant(0.0)
        return {self.keyword: probe.text(self.multiplier(density), density=density)}
