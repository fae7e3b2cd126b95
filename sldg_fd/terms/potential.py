"""The term Q u."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

from ..expressions.data import real_scalar
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr
from ..support.types import Array, Fingerprint
from .base import DensityIntegrals, Probe, Setting, Term, TermValues
from .clock import Clock
from .driven_potential import DrivenPotential


class Potential(Term):
    keyword, is_in_format_1 = "potential", True

    def __init__(self, expression: Expr, clock: Clock) -> None:
        self.expression, self.inputs, self._clock = expression, (expression,), clock

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        return (
            None
            if value is None
            else cls(real_scalar(cls.keyword, value, setting.mesh), setting.clock)
        )

    def multiplier(self, density: Expr) -> Expr:
        return self.expression

    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        if self._clock.drives(self.inputs):
            return DrivenPotential(self.keyword, self.expression, self._clock, quadrature)
        evaluate = quadrature.evaluator(self.keyword, self.inputs)
        return lambda: TermValues(linear=evaluate()[:, 0])

    def energy(self, values: TermValues, integrals: DensityIntegrals) -> Array:
        assert values.potential is not None
        return -0.5 * integrals.weighted(values.potential)

    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        assert values.potential is not None
        return {
            self.keyword: probe.field(values.potential, floor=1 / probe.duration),
            f"{self.keyword} formula": probe.formula(self.expression),
        }
