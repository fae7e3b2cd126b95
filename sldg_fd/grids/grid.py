"""The uniform grid that spans a mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..mesh import geometry
from ..support.firedrake_types import Mesh
from ..support.types import Array


class Grid(NamedTuple):
    #: The points of each axis, and whether it is periodic.
    axes: list[Array]
    periodic: list[bool]

    @classmethod
    def over(cls, mesh: Mesh, counts: Sequence[int]) -> "Grid":
        periodic = [bool(shifts.any()) for shifts in geometry.seam_shifts(mesh).T]
        ends = zip(*geometry.bounding_box(mesh), counts, periodic)
        return cls([np.linspace(a, b, n, endpoint=not wraps) for a, b, n, wraps in ends], periodic)

    @property
    def spacings(self) -> Array:
        return np.array([(axis[-1] - axis[0]) / (len(axis) - 1) for axis in self.axes])

    def places(self, points: Array) -> Array:
        """In units of the spacing, from the first point of the grid."""
        return (points - [axis[0] for axis in self.axes]) / self.spacings

    def padded(self, values: np.ndarray, axis: int, width: int, beyond: float) -> np.ndarray:
        """With so many more at both ends: from across the seam, or ``beyond`` a wall."""
        widths = [(width, width) if each == axis else (0, 0) for each in range(values.ndim)]
        if self.periodic[axis]:
            return np.pad(values, widths, "wrap")
        return np.pad(values, widths, constant_values=beyond)
