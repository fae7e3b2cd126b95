"""The term S dt: a pump that does not depend on u."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
import ufl

from ..cells.effects import LocalFlow, Portion
from ..cells.flows import potential_of
from ..cells.kernels import CellKernels
from ..expressions.complex_data import complex_pair
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.arguments import is_zero
from ..support.firedrake_types import Expr, Pair
from ..support.types import Array, Comm, Fingerprint
from .base import Probe, Setting, Term
from .clock import Clock
from .driven_potential import DrivenPotential


class Feed(LocalFlow):
    """``values`` has the real and the imaginary part of S at the quadrature points."""

    keeps_charge, is_additive, is_balanced, place = False, True, False, 4

    def __init__(self, values: Array) -> None:
        self.values = values

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        projected = cells.kept(self, None, partial(cells.basis.project, self.values))
        u += portion.duration * projected[..., None]

    def may_overflow(self, comm: Comm) -> bool:
        return False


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
        return cls(complex_pair(cls.keyword, value, space, rule), setting.clock)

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
