"""Functions of a Hermitian operator on a batch: by its eigenvectors, or by polynomials."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy.fft import dct, irfft, rfft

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


class ByModes:
    """An operator that is a sum over the axes of a box. Each rank transforms the whole box.

    Each axis has its eigenvalues, and its eigenvectors as columns. A uniform periodic one may have
    a block of both for each wave over its cells. ``kept`` marks the products of those that count.
    """

    def __init__(
        self,
        axes: Sequence[tuple[Array, np.ndarray]],
        positions: Sequence[Indices],
        comm: Comm,
        kept: np.ndarray | None = None,
    ) -> None:
        self._axes = [(_Dense if v.ndim == 2 else _Waves)(values, v) for values, v in axes]
        self._shape, self._comm = [axis.nodes for axis in self._axes], comm
        self._places = np.ravel_multi_index(tuple(positions), self._shape)
        #: The eigenvalues, in the order of ``forward``.
        self.values = reduce(np.add.outer, [axis.values for axis in self._axes]).ravel()
        self._kept = np.ones(len(self.values)) if kept is None else kept.ravel()
        self.floor = float(self.values.min())

    def forward(self, u: Array) -> Array:
        """The amplitudes of a batch: (2, lanes, modes). Each axis in turn moves to the end."""
        x = np.zeros((math.prod(self._shape), *u.shape[1:]))
        x[self._places] = u
        for axis in self._axes:
            x = axis.forward(x.reshape(axis.nodes, -1))
        x = x.reshape(*u.shape[1:], -1)
        return x if self._comm.size == 1 else total(self._comm, x)

    def backward(self, amplitudes: Array) -> Array:
        x = amplitudes
        for axis in self._axes[::-1]:
            x = axis.backward(x.reshape(-1, len(axis.values)))
        return x.reshape(-1, *amplitudes.shape[:2]).take(self._places, axis=0)

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        factors = [self._kept * function(self.values) for function in functions]
        return lambda *batches: self.backward(
            reduce(np.add, (factor * self.forward(u) for factor, u in zip(factors, batches)))
        )

    def times(self, u: Array) -> Array:
        return self.combination(np.asarray)(u)

    def multiplied(self, factors: np.ndarray, u: Array) -> Array:
        """Multiply each mode by a complex factor, which may differ between the lanes."""
        amplitudes = self.forward(u)
        crossed = amplitudes * np.ascontiguousarray(factors.imag)
        amplitudes *= np.ascontiguousarray(factors.real)
        amplitudes[0] -= crossed[1]
        amplitudes[1] += crossed[0]
        return self.backward(amplitudes)

    def turned(self, u: Array, lengths: Array) -> Array:
        return self.multiplied(np.exp(1j * np.outer(lengths, self.values)), u)


class _Dense:
    """The transform of an axis, between real arrays (nodes, n) and (n, modes)."""

    def __init__(self, values: Array, vectors: Array) -> None:
        self.values, self.nodes = values, len(vectors)
        self._vectors = np.ascontiguousarray(vectors)

    def forward(self, x: Array) -> Array:
        return x.T @ self._vectors

    def backward(self, amplitudes: Array) -> Array:
        return self._vectors @ amplitudes.T


class _Waves:
    """The same by an FFT over the cells. A wave's complex amplitude counts as two real ones."""

    def __init__(self, values: Array, vectors: np.ndarray) -> None:
        self._cells, self._block, _ = vectors.shape
        self.nodes, waves = self._cells * self._block, self._cells // 2 + 1
        self.values, self._vectors = np.repeat(values[:waves].ravel(), 2), vectors[:waves]
        self._conjugates = self._vectors.conj()

    def forward(self, x: Array) -> Array:
        waves = rfft(x.reshape(self._cells, self._block, -1), axis=0)
        amplitudes = (waves.swapaxes(1, 2) @ self._conjugates).swapaxes(0, 1)
        return np.ascontiguousarray(amplitudes).view(float)

    def backward(self, amplitudes: Array) -> Array:
        by_wave = amplitudes.view(complex).reshape(len(amplitudes), len(self._vectors), -1)
        return np.asarray(irfft(self._vectors @ by_wave.transpose(1, 2, 0), self._cells, axis=0))


def orthogonalised(vectors: np.ndarray) -> np.ndarray:
    """Take a Newton step towards the nearest unitary matrices, so that no charge is lost."""
    products = vectors.conj().swapaxes(-1, -2) @ vectors
    return np.asarray(vectors + vectors @ (np.eye(vectors.shape[-1]) - products) / 2)
