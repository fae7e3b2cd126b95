"""A function of the density |u|², as a formula."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ..expressions.data import is_function, real_scalar
from ..expressions.law_code import DENSITY
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..reading.arguments import is_of_the_density
from ..reading.functions import as_given_now
from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere, guarded
from ..support.types import Array
from .base import Setting
from .local_function import LocalFunction, symbol

_LARGEST_AT_FLOOR = 1e30
_REMEDY = (
    "write it with arithmetic, np.where or conditional, and elementary functions of the density at "
    "one point, such as lambda density: density / (1 + density). For the time, add an argument t"
)


class DensityFunction(LocalFunction):
    """``function`` takes the density and gives UFL."""

    def __init__(self, name: str, function: Callable[[Expr], object], mesh: Mesh) -> None:
        self.symbol = symbol(mesh, DENSITY)
        try:
            with guarded(mesh.comm):
                value = function(self.symbol)
        except Exception as error:
            raise TypeError(
                f"{name} failed on a symbol for the density ({error}); {_REMEDY}."
            ) from error
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError(f"{name} is not finite; {_REMEDY}.")
        super().__init__(name, real_scalar(name, value, mesh), {DENSITY: self.symbol})
        if not self.is_local:
            raise ValueError(f"{name} differentiates or interpolates the density; {_REMEDY}.")

    @classmethod
    def if_it_is_one(cls, name: str, value: object, setting: Setting) -> Self | None:
        """None for a number or a field, also one that is a NumPy function of the coordinates."""
        if not is_function(value):
            return None
        function, clocks = as_given_now(value), setting.clock.constants
        if not is_of_the_density(name, function.needed, spaces.dimension(setting.mesh)):
            return None
        return cls(name, lambda d: function.of_the_solution(name, [d], clocks), setting.mesh)

    def check_finite(self, quadrature: Quadrature, initial_density: Array) -> None:
        law, comm = self.evaluator(quadrature)(), quadrature.mesh.comm
        self.refuse_unknown(law, "the density")
        for where, density, bound in [
            ("the initial density", initial_density, np.inf),
            ("density 0", 0 * initial_density, _LARGEST_AT_FLOOR),
        ]:
            if anywhere(comm, not (np.abs(law(density)) < bound).all()):
                raise ValueError(
                    f"{self.name} is not finite at {where}; look for a division by zero, or a "
                    "root or logarithm of a negative number, and regularise it, as in "
                    "1 / (1e-6 + density)."
                )
