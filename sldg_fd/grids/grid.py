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
        return Extent.of(mesh).grid(counts)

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


class Extent(NamedTuple):
    """The two ends of each axis of a mesh, and whether they are joined."""

    lower: Array
    upper: Array
    periodic: list[bool]

    @classmethod
    def of(cls, mesh: Mesh) -> "Extent":
        periodic = [bool(shifts.any()) for shifts in geometry.seam_shifts(mesh).T]
        return cls(*geometry.bounding_box(mesh), periodic)

    def grid(self, counts: Sequence[int]) -> Grid:
        ends = zip(self.lower, self.upper, counts, self.periodic)
        return Grid(
            [np.linspace(a, b, n, endpoint=not wraps) for a, b, n, wraps in ends], self.periodic
        )
