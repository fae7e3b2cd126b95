"""A function of the density |u|², as the user wrote it in UFL."""

from collections.abc import Callable

import numpy as np

from ..expressions.data import real_scalar
from ..expressions.law_code import DENSITY
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere, guarded
from ..support.types import Array
from .local_function import LocalFunction, symbol

_LARGEST_AT_FLOOR = 1e30


class DensityFunction(LocalFunction):
    """``function`` takes the density and gives UFL."""

    def __init__(self, name: str, function: Callable[[Expr], object], mesh: Mesh) -> None:
        self.symbol = symbol(mesh, DENSITY)
        remedy = (
            "write it with UFL's operations on the density at one point, such as "
            "lambda density: density / (1 + density); use conditional in place of if"
        )
        try:
            with guarded(mesh.comm):
                value = function(self.symbol)
        except Exception as error:
            raise TypeError(f"{name} failed on a UFL density ({error}); {remedy}.") from error
        if isinstance(value, float) and not np.isfinite(value):
            raise ValueError(f"{name} is not finite; {remedy}.")
        super().__init__(name, real_scalar(name, value, mesh), {DENSITY: self.symbol})
        if not self.is_local:
            raise ValueError(f"{name} differentiates or interpolates the density; {remedy}.")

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
