"""The coefficient a in ∇·(a∇u)."""

import numbers
from collections.abc import Callable
from typing import Self

import firedrake as fd
import numpy as np
import ufl

from ..expressions.data import (
    is_function,
    real_scalar,
    terminals,
    with_all_its_constants,
    with_numbers_as_data,
    without_interpolations,
)
from ..flows.base import DispersionValues
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..support.arguments import is_zero, real_array
from ..support.firedrake_types import Expr
from ..support.parallel import largest
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term

#: Beside the largest value, this much counts as 0.
_VANISHING = 1e-13


class Dispersion(Term):
    keyword = "dispersion"

    def __init__(self, expression: Expr) -> None:
        self.expression, self.inputs = expression, (expression,)

    @property
    def is_zero(self) -> bool:
        return isinstance(self.expression, ufl.classes.Zero)

    @staticmethod
    def scalar_of(value: object, setting: Setting) -> Expr | None:
        """For a function or a scalar in UFL, which may depend on the time."""
        if is_function(value):
            return setting.read.real("dispersion", value, last_t="time", in_forms=True)
        return value if isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape else None

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if (scalar := cls.scalar_of(value, setting)) is not None:
            if setting.clock.drives([value := scalar]):
                return None
        if value is None or (isinstance(value, numbers.Real) and value == 1):
            return None
        if is_zero(value):
            return cls(ufl.zero())
        if isinstance(value, (list, tuple)) or (isinstance(value, np.ndarray) and value.ndim):
            in_ufl = any(isinstance(e, ufl.core.expr.Expr) for r in value for e in _as_row(r))
            value = ufl.as_tensor(value) if in_ufl else fd.Constant(real_array(cls.keyword, value))
        size = spaces.dimension(setting.mesh)
        if not (shape := getattr(value, "ufl_shape", ())):
            value = real_scalar(cls.keyword, value, setting.mesh)
        elif shape != (size, size) or ufl.domain.extract_domains(value):
            raise ValueError(
                f"dispersion must be a number, a scalar field or a constant {size} by {size} "
                "matrix; for one number on each axis, give np.diag([...])."
            )
        elif terminals([value], ufl.constantvalue.ComplexValue):
            raise TypeError("dispersion is complex, but must be real; for loss, give damping=.")
        setting.refuse_time("A matrix of dispersion", [value])
        return cls(value)

    def fields(self) -> list[Expr]:
        """The forms integrate the inverse."""
        return [] if self.is_zero else [1 / each for each in super().fields()]

    def evaluator(self, quadrature: Quadrature) -> Callable[[], DispersionValues]:
        if self.is_zero:
            return lambda: DispersionValues(np.zeros(quadrature.size))
        comm, shape = quadrature.mesh.comm, self.expression.ufl_shape
        parts = [self.expression[i] for i in np.ndindex(shape)] if shape else [self.expression]
        at_points = quadrature.evaluator(self.keyword, parts)

        def evaluate() -> DispersionValues:
            values = at_points()
            if not shape:
                _check_sign(quadrature, np.append(values, self._at_vertices(quadrature)))
                return DispersionValues(values[:, 0])
            matrix = np.array([largest(comm, column) for column in values.T]).reshape(shape)
            if np.abs(matrix - matrix.T).max() > 1e-12 * np.abs(matrix).max():
                raise ValueError(f"dispersion must be symmetric, but is {matrix.tolist()}.")
            _check_sign(quadrature, np.linalg.eigvalsh(matrix))
            return DispersionValues(matrix)

        return evaluate

    def _at_vertices(self, quadrature: Quadrature) -> Array:
        """Where a field usually has its zeros, and the quadrature has no points."""
        expression, interpolations = without_interpolations(self.expression)
        if interpolations or not ufl.domain.extract_domains(expression):
            return np.zeros(0)
        corners = fd.Function(spaces.dg_space(quadrature.mesh, 1, "equispaced"))
        values = corners.interpolate(
            with_all_its_constants(with_numbers_as_data(expression))
        ).dat.data_ro
        return np.asarray(values[np.isfinite(values)])

    def fingerprint(self, values: DispersionValues, probe: Probe) -> Fingerprint:
        if (a := values.values).ndim == 2:
            if not np.array_equal(a, a[0, 0] * np.eye(len(a))):
                return {self.keyword: np.append(a, np.abs(a).max())[None]}
            a = np.full(probe.points, a[0, 0])
        if self.is_zero:
            return {self.keyword: "none"}
        is_one = not probe.own_scale(a - 1)[0, 0]  # the largest departure, on all ranks
        return {} if is_one else {self.keyword: probe.own_scale(a)}


def _as_row(row: object) -> list[object]:
    return list(row) if isinstance(row, (list, tuple)) else [row]


def _check_sign(quadrature: Quadrature, values: Array) -> None:
    comm = quadrature.mesh.comm
    least, most = -largest(comm, -values), largest(comm, values)
    tiny = _VANISHING * max(-least, most)
    if least <= tiny and most >= -tiny:
        fault = "changes sign" if least < -tiny and most > tiny else "vanishes"
        raise ValueError(
            f"dispersion {fault}: it runs from {least:.3g} to {most:.3g}. It must be positive "
            "everywhere or negative everywhere, and a matrix must be definite; keep it away from "
            "0. For a component that does not move at all, give the number 0."
        )
