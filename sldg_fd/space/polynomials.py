"""Functions of a Hermitian operator on a batch, where its eigenvectors are not at hand."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.fft import dct

from ..support.types import Array

_TOLERANCE, _MOST_TERMS = 1e-13, 2**16


class ByPolynomials:
    """Chebyshev's series, to round-off. Its length grows like the root of the stiffness."""

    def __init__(self, times: Callable[[Array], Array], floor: float, ceiling: float) -> None:
        self.times, self.floor = times, floor
        self._middle, self._radius = (floor + ceiling) / 2, (ceiling - floor) / 2

    def _coefficients(self, functions: Sequence[Callable[[Array], Array]]) -> Array:
        for count in 2 ** np.arange(5, round(math.log2(_MOST_TERMS)) + 1):
            points = self._middle + self._radius * np.cos(np.pi * np.arange(count + 1) / count)
            values = np.array([function(points) for function in functions])
            series = dct(values, 1) / count
            series[:, 0] /= 2
            counts = np.abs(series) > _TOLERANCE * np.abs(values).max(axis=1, keepdims=True)
            length = np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1
            if length < 0.8 * count:
                return np.asarray(series[:, :length].T)
        raise ValueError(
            "The diffusion or the bath is too stiff for this step on this mesh. Use a smaller dt, "
            "or fewer cells of a higher degree."
        )

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        series = self._coefficients(functions)

        def apply(*batches: Array) -> Array:
            """Sum the series by Clenshaw's recurrence."""
            stacked = np.array(batches)
            last, before = np.tensordot(series[-1], stacked, 1), np.zeros_like(batches[0])
            for index in range(len(series) - 2, -1, -1):
                new = self.times(last) - self._middle * last
                new *= (2 if index else 1) / self._radius
                new += np.tensordot(series[index], stacked, 1) - before
                last, before = new, last
            return last

        return apply
