"""The term S dt: a pump that does not depend on u."""

from collections.abc import Callable
from typing import Self

import numpy as np
import ufl

from ..flows.additive import Feed
from ..flows.turns import potential_of
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.arguments import is_zero
from ..support.firedrake_types import Expr, Pair
from ..support.types import Fingerprint
from .base import Probe, Setting, Term
from .clock import Clock
from .driven_potential import DrivenPotential


class SourceTerm(Term):
    keyword = "source"

    def __init__(self, parts: Pair, clock: Clock) -> None:
        self.inputs, self._clock = parts, clock

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None or is_zero(value):
            return None
        space = spaces.dg_space(setting.mesh, setting.degree)
        rule = Quadrature(setting.mesh, 2 * setting.degree + 2, lazy=True)
        return cls(setting.read.pair(cls.keyword, value, space, rule, "unclear"), setting.clock)

    def rates(self, density: Expr) -> list[Expr]:
        return list(self.inputs)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Feed]:
        if not self._clock.drives(self.inputs):
            evaluate = quadrature.evaluator(self.keyword, self.inputs)
            return lambda: Feed(evaluate())
        parts = [DrivenPotential(self.keyword, p, self._clock, quadrature) for p in self.inputs]
        return lambda: Feed(np.stack([np.asarray(potential_of(part())) for part in parts], axis=1))

    def fingerprint(self, values: Feed, probe: Probe) -> Fingerprint:
        return {
            self.keyword: probe.own_scale(values.values),
            f"{self.keyword} formula": probe.formula(ufl.as_vector(self.inputs)),
        }
