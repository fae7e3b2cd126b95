"""A function of the density |u|², as the user wrote it in UFL."""

from collections.abc import Callable
from typing import Self

import numpy as np

from ..errors import warn_accuracy
from ..expressions.data import is_function, real_scalar
from ..expressions.law_code import DENSITY
from ..expressions.numpy_functions import needed_arguments
from ..mesh import spaces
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

    @classmethod
    def if_it_is_one(cls, name: str, value: object, mesh: Mesh) -> Self | None:
        """None for a number or a field, also one that is a NumPy function of the coordinates."""
        if not is_function(value) or len(arguments := needed_arguments(value)) > 1:
            return None
        if arguments != ["x"] or spaces.dimension(mesh) > 1:
            return cls(name, value, mesh)
        try:
            found = cls(name, value, mesh)
        except TypeError:
            return None
        warn_accuracy(
            f"{name} is taken as a function of the density |u|², although its argument is called "
            "x. If you mean the density, give the argument another name. If you mean the "
            "position, set (x,) = SpatialCoordinate(mesh) and give the formula without lambda."
        )
        return found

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
