"""Correlation functions, and distances that respect periodic seams."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from ..expressions.frozen import frozen
from ..mesh import geometry
from ..support.arguments import positive_number, real_array, scale
from ..support.firedrake_types import Mesh
from ..support.types import Array


def _matern(smoothness: float) -> Callable[[Array], Array]:
    def correlation(r: Array) -> Array:
        z = np.sqrt(2 * smoothness) * r
        if smoothness in (0.5, 1.5, 2.5):  # closed forms are far cheaper than the Bessel function
            return np.polyval([1 / 3, 1, 1][int(2.5 - smoothness) :], z) * np.exp(-z)
        with np.errstate(all="ignore"):
            values = 2 ** (1 - smoothness) / gamma(smoothness) * z**smoothness * kv(smoothness, z)
        return np.where(np.isfinite(values), values, 1.0)  # 0 times infinity, near z = 0

    return correlation


class Covariance:
    """C(x, y) = variance · ρ(|x - y| / length).

    A periodic axis is bent into a circle, and distance is measured along the chord. That is
    smooth across the seam and, unlike the shortest wrapped distance, keeps C positive definite.
    """

    def __init__(
        self,
        mesh: Mesh,
        kind: str | Callable[[Array], Array],
        length: float,
        variance: float,
        smoothness: float | None,
    ) -> None:
        self._length = scale("correlation_length", length)
        self._variance = positive_number("variance", variance)
        if smoothness is not None and kind != "matern":
            raise ValueError('smoothness belongs to covariance="matern"; leave it out.')
        if callable(kind):
            self._correlation = frozen(kind)
        elif kind == "gaussian":
            self._correlation = lambda r: np.exp(-(r**2) / 2)
        elif kind == "matern":
            order = 2.5 if smoothness is None else positive_number("smoothness", smoothness)
            if order > 30:
                raise ValueError('smoothness above 30 overflows; use its limit, "gaussian".')
            self._correlation = _matern(order)
        else:
            raise ValueError(
                f'Unknown covariance {kind!r}; use "matern", "gaussian" or a function of '
                "distance / correlation_length."
            )
        self.periods = axis_periods(mesh)
        origin = np.zeros((1, len(self.periods)))
        self.at_zero = float(self(origin, origin)[0, 0])
        if self.at_zero <= 0:
            raise ValueError("The covariance must be positive at distance 0.")

    def __call__(self, x: Array, y: Array) -> Array:
        distances = cdist(self._embed(x), self._embed(y)) / self._length
        values = real_array("The covariance", self._correlation(distances))
        if values.shape != distances.shape:
            raise ValueError("The covariance must map an array of distances to one of that shape.")
        return self._variance * values

    def _embed(self, points: Array) -> Array:
        columns = []
        for axis, period in zip(points.T, self.periods):
            if period:
                radius = period / (2 * np.pi)
                columns += [radius * np.cos(axis / radius), radius * np.sin(axis / radius)]
            else:
                columns.append(axis)
        return np.stack(columns, axis=1)


def axis_periods(mesh: Mesh) -> Array:
    """The period of the mesh along each axis, or 0 where it has none."""
    shifts = np.abs(geometry.seam_shifts(mesh))
    periods = shifts.max(axis=0, initial=0.0)
    if not ((shifts == 0) | np.isclose(shifts, periods, rtol=1e-7, atol=0)).all():
        raise ValueError(
            "CorrelatedNoise needs periods along the coordinate axes, and this mesh's are "
            "skewed or rotated; give periodic modes with ModalNoise."
        )
    return np.asarray(periods)
