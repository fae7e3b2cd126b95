"""What the stepper needs from any noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere
from ..support.types import Array, Labels
from .brownian import normals

#: Takes coefficients c, (modes, samples), and writes Σ c_m g_m into (points, samples).
Synthesis = Callable[[Array, Array], None]


class Noise(ABC):
    """A finite set of real modes g_m. They are amplitudes: W has variance t Σ g_m²."""

    #: The number of modes.
    count: int
    #: UFL data behind the modes, which the user may change between steps.
    inputs: tuple[Expr, ...] = ()

    @property
    def __essentials__(self) -> object:
        """What the ranks of a call compare."""
        return self.inputs

    def on(self, mesh: Mesh, degree: int) -> Noise:
        """The noise itself, unless its modes are those of the DG space."""
        return self

    @property
    def labels(self) -> Labels:
        """Of the modes that reach this rank's cells."""
        return np.arange(self.count, dtype=np.uint64)

    @abstractmethod
    def check(self, quadrature: Quadrature, degree: int) -> None:
        """Raise or warn if the noise does not suit this discretisation."""

    @abstractmethod
    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        """Prepare to sum the modes at the quadrature points."""

    def is_zero(self, synthesis: Synthesis, quadrature: Quadrature) -> bool:
        mixture = mix_modes(synthesis, self.count, quadrature.size)
        return not anywhere(quadrature.mesh.comm, mixture.any())

    def table_bytes(self, quadrature: Quadrature) -> int:
        """The memory that ``synthesis`` holds on this rank."""
        return 8 * quadrature.size * self.count


def mix_modes(synthesis: Synthesis, modes: int, points: int) -> Array:
    """One fixed, generic combination of the modes at the quadrature points."""
    mixture = np.zeros((points, 1))
    synthesis(normals(0, 0, 1, modes).T.copy(), mixture)
    return mixture[:, 0]
