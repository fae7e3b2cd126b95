"""What a flow may ask of the operators that couple the cells. All ranks ask together."""

from collections.abc import Callable
from typing import Protocol

from ..modes import BoxModes
from ..support.firedrake_types import Expr
from ..support.types import Array


class Spectral(Protocol):
    """A Hermitian operator L, whose functions can be applied to a batch."""

    #: No eigenvalue is below this.
    floor: float

    def times(self, u: Array) -> Array: ...

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        """For real functions f, g, ...: the map from batches u, v, ... to f(L)u + g(L)v + ..."""


class Operators(Protocol):
    #: Of the dispersion. The physicist's operator is -sign times that in i ∂u/∂t.
    sign: float

    def solve(self, shift: float, columns: Array) -> Array:
        """(shift - Δ)⁻¹ of coefficients (unknowns, n). If that is singular, means count as 0."""

    def diffusion(self, values: Array, expression: Expr) -> Spectral:
        """-∇·(d∇), for d at the quadrature points and in UFL."""

    def one_particle(self, potential: Array | None) -> Spectral:
        """The physicist's kinetic energy, plus a potential."""


class BoxOperators(Operators, Protocol):
    """A flow that ``needs_axes`` may ask for these too."""

    def laplacian_modes(self) -> BoxModes:
        """Of -Δ on a box."""

    def kinetic_modes(self, cutoff: float) -> BoxModes:
        """Of the physicist's kinetic energy on a box: those below the cut-off."""
