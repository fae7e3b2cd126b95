"""The term -Ω L_z u of a rotating frame: a vector potential, and the centrifugal potential."""

from collections.abc import Callable
from typing import Self

import firedrake as fd
import numpy as np
import ufl

from ..expressions.data import is_function, is_uniform, value_of
from ..flows.base import Effect, Gauge
from ..flows.turns import StillTurn
from ..mesh import spaces
from ..mesh.geometry import seam_shifts
from ..mesh.quadrature import Quadrature
from ..support.arguments import is_zero, real_number
from ..support.firedrake_types import Constant, Expr
from ..support.types import Fingerprint
from .base import Probe, Setting, Term
from .dispersion import Dispersion
from .vector_potential import VectorPotential, refuse_at_rest


class Rotation(Term):
    """-Ω L_z is i b·∇, for the frame's velocity b. Completing the square gives A = -a⁻¹b / 2."""

    keyword = "rotation"

    def __init__(self, rate: Constant, setting: Setting) -> None:
        x = fd.SpatialCoordinate(setting.mesh)
        velocity = rate * ufl.as_vector([-x[1], x[0], 0][: len(x)])
        a = term.expression if (term := setting.term(Dispersion)) else ufl.as_ufl(1.0)
        self.rate = rate
        self._gauge = -0.5 * (fd.inv(a) * velocity if a.ufl_shape else velocity / a)
        other = setting.term(VectorPotential)
        both = self._gauge if other is None else self._gauge + 2 * other.expression
        self._potential = -0.5 * fd.dot(velocity, both)
        self.inputs = (self._potential,)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None or is_zero(value):
            return None
        if is_function(value):
            setting.refuse_time(cls.keyword, [setting.read.uniform(cls.keyword, value)])
        rate = value if is_uniform(value) else fd.Constant(real_number(cls.keyword, value))
        setting.refuse_time(cls.keyword, [rate])
        if spaces.dimension(setting.mesh) == 1:
            raise ValueError(
                "rotation needs a 2D or 3D mesh, but this one is 1D. For a rotating ring, give a "
                "constant vector_potential."
            )
        shifts = np.abs(seam_shifts(setting.mesh))
        if (shifts[:, :2].sum(axis=1) > 1e-6 * shifts.sum(axis=1)).any():
            raise ValueError(
                "rotation needs walls across x and y, but the mesh is periodic there, and a "
                "rotation is not. Use a mesh with walls, and put the origin on the axis."
            )
        refuse_at_rest(cls.keyword, setting)
        return cls(rate, setting)

    def gauge(self) -> Expr:
        return self._gauge

    def multiplier(self, density: Expr) -> Expr:
        return self._potential

    def evaluator(self, quadrature: Quadrature) -> Callable[[], list[Effect]]:
        evaluate = quadrature.evaluator(self.keyword, [self._potential, *self._gauge])

        def effects() -> list[Effect]:
            values = evaluate()
            return [StillTurn(values[:, 0].copy()), Gauge(values[:, 1:])]

        return effects

    def fingerprint(self, values: list[Effect], probe: Probe) -> Fingerprint:
        return {self.keyword: probe.numbers(value_of(self.rate))}
