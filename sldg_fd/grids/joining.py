"""Values between the points of a grid: smooth ones, and ones that respect jumps and gaps."""

from functools import partial

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline, NdBSpline, make_interp_spline

from ..mesh.products import ProductPoints
from ..support.types import Array
from .grid import Grid

#: On twice the points, a spline of this degree is the Fourier series to 1e-9 at the shortest wave.
_FOURIER_DEGREE = 19
#: A spline of degree five with these weights holds any such polynomial, and has a short reach.
_LOCAL_WEIGHTS, _REACH = np.array([13, -112, 438, -112, 13]) / 240, 5
#: A difference is a jump if it is so many times the median of the nine around it.
_JUMP, _WINDOW = 5.0, 9
#: How far values are continued into a gap.
_LAYERS = 4


class Smooth:
    """The Fourier series along each periodic axis, and a spline of degree five along any other.

    If it ``is_local``, a value depends only on the points nearby.
    """

    def __init__(self, grid: Grid, values: np.ndarray, is_local: bool = False) -> None:
        self._grid, self._splines = grid, list[BSpline]()
        for is_periodic in grid.periodic:
            if is_local:
                spline = _local_spline(values, is_periodic)
            elif is_periodic:
                spline = _fourier_series(values)
            else:
                spline = make_interp_spline(np.arange(len(values)), values, min(5, len(values) - 1))
            self._splines.append(spline)
            values = np.moveaxis(spline.c, 0, -1)
        self._weights = values

    def __call__(self, points: Array) -> np.ndarray:
        knots, degrees = zip(*((spline.t, spline.k) for spline in self._splines))
        product = ProductPoints(places := self._grid.places(points))
        if not 0 < product.size <= 64 * len(points):
            return np.asarray(NdBSpline(knots, self._weights, degrees)(places))
        tables = [
            partial(BSpline.design_matrix, t=t, k=k, extrapolate=True)
            for t, k in zip(knots, degrees)
        ]
        return product.values(self._weights, tables)


def _local_spline(values: np.ndarray, is_periodic: bool) -> BSpline:
    widths = [(_REACH, _REACH + 1)] + [(0, 0)] * (values.ndim - 1)
    if is_periodic:
        padded = np.pad(values, widths, "wrap")
    else:
        padded = np.pad(values, widths, "reflect", reflect_type="odd")
    weights = ndimage.correlate1d(padded, _LOCAL_WEIGHTS, axis=0)[2:-2]
    return BSpline(np.arange(-6, len(values) + 7), weights, 5)


def _fourier_series(values: np.ndarray) -> BSpline:
    count, reach = 2 * len(values), _FOURIER_DEGREE // 2 + 1
    offsets, stencil = np.arange(-reach, reach + 1), np.zeros(count)
    np.add.at(stencil, offsets % count, BSpline.basis_element(offsets)(offsets))
    size, spectrum = len(values), np.zeros((count, *values.shape[1:]), complex)
    spectrum[np.r_[: (size + 1) // 2, -(size // 2) : 0]] = 2 * np.fft.fft(values, axis=0)
    if size % 2 == 0:  # the shortest wave is a cosine
        spectrum[size // 2] = spectrum[-size // 2] = spectrum[-size // 2] / 2
    weights = np.fft.ifft((spectrum.T / np.fft.fft(stencil)).T, axis=0)
    weights = weights.take(np.arange(-reach, count + reach + 1), axis=0, mode="wrap")
    knots = np.arange(-2 * reach, count + 2 * reach + 1) / 2
    return BSpline(knots, weights if np.iscomplexobj(values) else weights.real, _FOURIER_DEGREE)


def jumps_in(grid: Grid, values: np.ndarray) -> np.ndarray:
    """The points on both sides of each jump. ``values`` are NaN in their gaps.

    A random array has some large differences too. So there are no jumps unless those make up most
    of the array's roughness, which its fourth differences measure.
    """
    found, in_jumps, roughness = np.zeros(values.shape, bool), 0.0, 0.0
    for axis, count in enumerate(values.shape):
        padded = np.moveaxis(grid.padded(values, axis, _WINDOW, np.nan), axis, -1)
        steps, own = np.abs(np.diff(padded)), slice(_WINDOW, _WINDOW + count)
        window = [1] * (values.ndim - 1) + [_WINDOW]
        usual = ndimage.median_filter(np.nan_to_num(steps, nan=np.inf), window)
        is_a_jump = steps > _JUMP * usual
        found |= np.moveaxis((is_a_jump | np.roll(is_a_jump, 1, axis=-1))[..., own], -1, axis)
        in_jumps += 20 * np.square(steps[..., own][is_a_jump[..., own]]).sum()  # 1 + 9 + 9 + 1
        roughness += np.nansum(np.abs(np.diff(padded, 4)[..., own.start - 2 : own.stop - 2]) ** 2)
    return found & (in_jumps > roughness / 2)


class WithJumps:
    """The nearest value at a jump, straight lines around it, and a local spline elsewhere."""

    def __init__(self, grid: Grid, values: np.ndarray, jumps: np.ndarray) -> None:
        self._grid, self._smooth = grid, Smooth(grid, values, is_local=True)
        modes = ["wrap" if is_periodic else "nearest" for is_periodic in grid.periodic]
        around = ndimage.maximum_filter(jumps, 2 * _REACH + 1, mode=modes)
        seams = [(0, int(is_periodic)) for is_periodic in grid.periodic]
        self._values, self._jumps, self._around = (
            np.pad(each, seams, "wrap") for each in (values, jumps, around)
        )

    def _look_up(self, array: np.ndarray, points: Array, order: int = 0) -> np.ndarray:
        places = self._grid.places(points).T
        return np.asarray(ndimage.map_coordinates(array, places, order=order, mode="nearest"))

    def __call__(self, points: Array) -> np.ndarray:
        nearest, linear = (self._look_up(self._values, points, order) for order in (0, 1))
        cases = [self.is_at_a_jump(points), self._look_up(self._around, points)]
        return np.select(cases, [nearest, linear], self._smooth(points))

    def is_at_a_jump(self, points: Array) -> np.ndarray:
        return self._look_up(self._jumps, points)

    def doubt(self, points: Array) -> Array:
        """How far a value is left open, since a jump may lie anywhere between two points."""
        modes, spread = {"size": 3, "mode": "nearest"}, 0.0
        for part in (self._values.real, self._values.imag):
            spread += ndimage.maximum_filter(part, **modes) - ndimage.minimum_filter(part, **modes)
        is_between = self._look_up(self._values, points, 1) != self._look_up(self._values, points)
        return np.asarray(self._look_up(spread * self._jumps, points) * is_between)


def continued(grid: Grid, values: np.ndarray, smoothly: bool) -> np.ndarray:
    """Without its NaN: along parabolas for some points if ``smoothly``, and then by the nearest."""
    if not np.isnan(values).any():
        return values
    for _ in range(_LAYERS * smoothly):
        sums, counts = np.zeros_like(values), np.zeros(values.shape)
        for axis, count in enumerate(values.shape):
            padded = grid.padded(values, axis, 3, np.nan)
            for side in (-1, 1):
                a, b, c = (padded.take(3 + side * n + np.arange(count), axis) for n in (1, 2, 3))
                guess = 3 * a - 3 * b + c
                sums, counts = sums + np.nan_to_num(guess), counts + ~np.isnan(guess)
        values = np.where(np.isnan(values) & (counts > 0), sums / np.maximum(counts, 1), values)
    nearest = ndimage.distance_transform_edt(np.isnan(values), None, False, return_indices=True)
    return np.asarray(values[tuple(nearest)])
