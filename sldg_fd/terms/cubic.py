"""The term λ|u|²u."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import firedrake as fd

from ..mesh.expressions import is_uniform, value_of
from ..mesh.quadrature import Quadrature
from ..support.arguments import real_number
from ..support.firedrake_types import Constant, Expr
from ..support.types import Array, Fingerprint
from .base import DensityIntegrals, Probe, Setting, Term, TermValues


class Cubic(Term):
    keyword = "nonlinearity"

    def __init__(self, strength: Constant) -> None:
        self.strength, self.inputs = strength, (strength,)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if is_uniform(value):
            return cls(value)
        strength = 0.0 if value is None else real_number(cls.keyword, value)
        return cls(fd.Constant(strength)) if strength else None

    def quadrature_degree(self, degree: int) -> int:
        return 4 * degree

    def multiplier(self, density: Expr) -> Expr:
        return self.strength * density

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        return lambda: TermValues(cubic=real_number(self.keyword, value_of(self.strength)))

    def energy(self, values: TermValues, integrals: DensityIntegrals) -> Array | float:
        return -values.cubic / 4 * integrals.quartic() if values.cubic else 0.0

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.numbers(values.cubic or 0.0)}
