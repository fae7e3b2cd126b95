"""The term Q u."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ..flows.turns import StillTurn, Turn, potential_of
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr
from ..support.types import Fingerprint
from .base import Probe, Setting, Term
from .clock import Clock
from .driven_potential import DrivenPotential


class Potential(Term):
    keyword = "potential"

    def __init__(self, expression: Expr, clock: Clock) -> None:
        self.expression, self.inputs, self._clock = expression, (expression,), clock

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        return cls(setting.read.real(cls.keyword, value), setting.clock)

    def multiplier(self, density: Expr) -> Expr:
        return self.expression

    def fields(self) -> list[Expr]:
        """The monitor judges a potential apart, by the phase that it gives the wave."""
        return []

    def evaluator(self, quadrature: Quadrature) -> Callable[[], list[StillTurn | Turn]]:
        if self._clock.drives(self.inputs):
            return DrivenPotential(self.keyword, self.expression, self._clock, quadrature)
        evaluate = quadrature.evaluator(self.keyword, self.inputs)
        return lambda: [StillTurn(evaluate()[:, 0])]

    def fingerprint(self, values: list[StillTurn | Turn], probe: Probe) -> Fingerprint:
        return {
            self.keyword: probe.field(np.asarray(potential_of(values)), floor=1 / probe.duration),
            f"{self.keyword} formula": probe.formula(self.expression),
        }
