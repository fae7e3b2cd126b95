"""The term R_j(u) of a system: any function of the complex components at one point."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..expressions.data import is_function
from ..mesh.quadrature import Quadrature
from ..reading.functions import as_given_now
from ..support.firedrake_types import Expr
from ..support.parallel import anywhere, guarded
from ..support.types import Array
from .base import Setting
from .shared import SharedTerm

_REMEDY = (
    "write it with arithmetic and elementary functions of the components at one point, such as "
    "lambda u, v: [np.conj(u) * v, u**2]"
)


class Reaction(SharedTerm):
    keyword = "reaction"

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        if not is_function(value):
            raise TypeError(f"reaction must be a function; {_REMEDY}.")
        function = as_given_now(value)

        def forces(u: list[Expr]) -> Sequence[object]:
            try:
                with guarded(setting.mesh.comm):
                    found = function.of_the_solution(cls.keyword, u, setting.clock.constants)
            except Exception as error:
                raise TypeError(
                    f"reaction failed on {len(u)} complex symbols ({error}); {_REMEDY}."
                ) from error
            is_list = isinstance(found, (list, tuple)) or len(getattr(found, "ufl_shape", ())) == 1
            if len(terms := list(found) if is_list else [found]) != len(u):
                raise ValueError(
                    f"reaction must give a list of {len(u)} terms, one for each of the components "
                    f"{list(setting.names)}, but gave {len(terms)}. Give 0 for one that it spares."
                )
            return terms

        if not (term := cls(forces, setting)).function.is_local:
            raise ValueError(f"reaction differentiates or interpolates a component; {_REMEDY}.")
        return term

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        """For a system, ``density`` has a row for each part of each initial value."""
        law = self.function.evaluator(quadrature)()
        self.function.refuse_unknown(law, "a component")
        values = law.at(dict(zip(self.function.symbols, density)))
        if anywhere(quadrature.mesh.comm, not np.isfinite(values).all()):
            raise ValueError(
                "reaction is not finite on the initial values; look for a division by zero, or a "
                "root or logarithm of a negative number."
            )
