"""The term ∇·(d∇u) dt."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
import ufl

from ..cells.kernels import CellKernels
from ..cells.operators import Spectral
from ..flows.base import Diffusive, Portion
from ..mesh.quadrature import Quadrature
from ..support.arguments import is_zero
from ..support.firedrake_types import Expr
from ..support.parallel import largest
from ..support.types import Array, Comm, Fingerprint
from .base import Probe, Setting, Term


class Diffuse(Diffusive):
    """It is exact, so it damps the stiffest modes too."""

    keeps_charge, is_linear, place = False, True, 3

    def __init__(self, values: Array, expression: Expr) -> None:
        self.values, self._expression = values, expression

    def operator(self, cells: CellKernels) -> Spectral:
        make = partial(cells.operators.diffusion, self.values, self._expression)
        return cells.kept(self, None, make)

    def rates(self, values: Array) -> Array:
        return values

    def diffusivity(self, dispersion: Array) -> Array:
        return self.values

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        duration = portion.duration
        make = partial(self.operator(cells).combination, lambda rates: np.exp(-duration * rates))
        u[...] = cells.kept(self, duration, make)(u)

    def may_overflow(self, comm: Comm) -> bool:
        return False


class Diffusion(Term):
    keyword = "diffusion"

    def __init__(self, expression: Expr) -> None:
        self.expression, self.inputs = expression, (expression,)
        self.is_uniform = not ufl.domain.extract_domains(expression)
        # There a function without a formula is interpolated, which may undershoot.
        self._on_facets = ufl.max_value(expression, 0)

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None or is_zero(value):
            return None
        field = setting.read.real(cls.keyword, value)
        setting.refuse_time(cls.keyword, [field])
        return cls(field)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Diffuse]:
        at_points = quadrature.evaluator(self.keyword, self.inputs)

        def evaluate() -> Diffuse:
            if (least := -largest(quadrature.mesh.comm, -(values := at_points()[:, 0]))) < 0:
                raise ValueError(
                    f"diffusion must not be negative, but falls to {least:.3g}: the shortest waves "
                    "would then grow without bound."
                )
            return Diffuse(values, self._on_facets)

        return evaluate

    def fingerprint(self, values: Diffuse, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.own_scale(values.values)}
