"""A vector potential A, with which ∇ becomes ∇ - iA."""

from collections.abc import Callable
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl

from ..errors import warn_accuracy
from ..expressions.data import is_function
from ..flows.base import Gauge
from ..mesh import spaces
from ..mesh.geometry import seam_shifts
from ..mesh.quadrature import Quadrature
from ..reading.functions import as_given_now
from ..support.firedrake_types import Expr
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term
from .dispersion import Dispersion

#: Beside A. A Function's own jumps between cells are far smaller than a seam's.
_LARGEST_JUMP = 0.05


class VectorPotential(Term):
    keyword = "vector_potential"

    def __init__(self, expression: Expr) -> None:
        self.expression, self.inputs = expression, (expression,)

    @classmethod
    def checked(cls, value: Any, setting: Setting) -> Self | None:
        if value is None:
            return None
        size, shape = spaces.dimension(setting.mesh), getattr(value, "ufl_shape", ())
        if is_function(value) and size > 1:
            value = [as_given_now(value).entry((axis,), size) for axis in range(size)]
        is_vector = (
            len(shape) == 1 or isinstance(value, (list, tuple)) or np.shape(value) == (size,)
        )
        parts = list(value) if is_vector else [value]
        if len(parts) != size:
            raise ValueError(
                f"vector_potential has {len(parts)} component{'s' * (len(parts) != 1)}, but the "
                f"mesh is {size}D; give a vector with one field for each axis."
            )
        refuse_at_rest(cls.keyword, setting)
        vector = ufl.as_vector([setting.read.real(cls.keyword, p, in_forms=True) for p in parts])
        setting.refuse_time(cls.keyword, [vector])
        return cls(vector)

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        super().check_on(quadrature, degree, density)
        mesh, a = quadrature.mesh, self.expression
        if len(a) > 1 and ufl.domain.extract_domains(a) and len(seam_shifts(mesh)):
            n, facets = fd.FacetNormal(mesh)("+"), fd.dS(domain=mesh, degree=2)
            jump, gap = a("+") - a("-"), fd.jump(fd.SpatialCoordinate(mesh))
            seam = fd.conditional(gap**2 > 1e-12 * np.ptp(quadrature.box) ** 2, 1.0, 0.0)
            along, whole = (
                fd.assemble(seam * part * facets)
                for part in (jump**2 - fd.dot(jump, n) ** 2, fd.avg(a**2))
            )
            if along > _LARGEST_JUMP**2 * whole:
                warn_accuracy(
                    "vector_potential jumps across a periodic seam, which puts a sheet of magnetic "
                    "field there. Use walls, unless the solution stays away from the seam."
                )

    def gauge(self) -> Expr:
        return self.expression

    def fields(self) -> list[Expr]:
        return list(self.expression)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], Gauge]:
        evaluate = quadrature.evaluator(self.keyword, list(self.expression))
        return lambda: Gauge(evaluate())

    def fingerprint(self, values: Gauge, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.own_scale(values.values)}


def refuse_at_rest(name: str, setting: Setting) -> None:
    if (term := setting.term(Dispersion)) is not None and term.is_zero:
        raise ValueError(f"{name} acts through the dispersion, which is 0 here; leave it out.")
