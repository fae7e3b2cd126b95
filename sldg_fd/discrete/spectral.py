"""Functions of a Hermitian operator on a batch: by its eigenvectors, or by polynomials."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy.fft import dct

from ..kernels.layout import StateLayout
from ..support.parallel import total
from ..support.types import Array, Comm, Indices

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
            if (length := np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1) < 0.8 * count:
                return np.asarray(series[:, :length].T)
        raise ValueError(
            "The diffusion or the bath is too stiff for this step on this mesh. Use a smaller dt, "
            "or fewer cells of a higher degree."
        )

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        series = self._coefficients(functions)

        def apply(*batches: Array) -> Array:
            """By Clenshaw's recurrence."""
            stacked = np.array(batches)
            last, before = np.tensordot(series[-1], stacked, 1), np.zeros_like(batches[0])
            for index in range(len(series) - 2, -1, -1):
                new = self.times(last) - self._middle * last
                new *= (2 if index else 1) / self._radius
                new += np.tensordot(series[index], stacked, 1) - before
                last, before = new, last
            return last

        return apply


class ByModes:
    """For a sum over the axes of a box. Each rank transforms the whole box.

    Each axis has its eigenvalues and its eigenvectors as columns. ``kept`` marks the products of
    those that count.
    """

    def __init__(
        self,
        axes: Sequence[tuple[Array, Array]],
        positions: Sequence[Indices],
        comm: Comm,
        kept: np.ndarray | None = None,
    ) -> None:
        self._vectors, self._comm = [np.ascontiguousarray(v) for _, v in axes], comm
        self._shape = [len(vectors) for vectors in self._vectors]
        self._places = np.ravel_multi_index(tuple(positions), self._shape)
        self._values = reduce(np.add.outer, [values for values, _ in axes]).ravel()
        self._kept = np.ones(len(self._values)) if kept is None else kept.ravel()
        self.floor = float(self._values.min())

    def _along_axes(self, x: Array, matrices: Sequence[Array]) -> Array:
        done = 1
        for matrix in matrices:
            x, done = matrix @ x.reshape(done, matrix.shape[1], -1), done * len(matrix)
        return x.reshape(done, 2, -1)

    def _forward(self, u: Array) -> Array:
        grid = np.zeros((math.prod(self._shape), *u.shape[1:]))
        grid[self._places] = u
        found = self._along_axes(grid, [vectors.T for vectors in self._vectors])
        return found if self._comm.size == 1 else total(self._comm, found)

    def _backward(self, amplitudes: Array) -> Array:
        return self._along_axes(amplitudes, self._vectors).take(self._places, axis=0)

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        factors = [(self._kept * function(self._values))[:, None, None] for function in functions]
        return lambda *batches: self._backward(
            reduce(np.add, (factor * self._forward(u) for factor, u in zip(factors, batches)))
        )

    def times(self, u: Array) -> Array:
        return self.combination(np.asarray)(u)

    def turned(self, u: Array, lengths: Array | float) -> Array:
        amplitudes, angles = self._forward(u), self._values[:, None, None] * lengths
        turned = np.cos(angles) * amplitudes + np.sin(angles) * StateLayout.times_i(amplitudes)
        return self._backward(turned)
