"""Functions of the operator of a long line, as sums of partial fractions."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import AAA
from scipy.sparse.linalg import splu

from ..mesh.slabs import Lines
from ..support.types import Array, Sparse

_TOLERANCE = 1e-13
#: Samples of a function for each factor of ten in the energy, and the factors that they span.
_PER_DECADE, _DECADES = 25, 14


class ByFractions:
    """Each fraction costs a banded solve. Their number grows like the logarithm of the stiffness.

    A polynomial's length grows like its root, so refining a line would take quadratic time.
    """

    def __init__(self, matrix: Sparse, lines: Lines, floor: float) -> None:
        self._matrix, self._lines, self.floor = matrix, lines, floor
        self._range = float(abs(matrix).sum(axis=1).max()) - floor

    def times(self, u: Array) -> Array:
        return self._lines.times(self._matrix, u)

    def combination(self, *functions: Callable[[Array], Array]) -> Callable[..., Array]:
        maps = [self._map(function) for function in functions]
        return lambda *batches: np.sum(
            [self._lines.applied(*both) for both in zip(maps, batches)], 0
        )

    def _map(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        # The energies are scaled to lie between 0 and 1.
        spread = np.logspace(-_DECADES, 0, _PER_DECADE * _DECADES)
        x = np.union1d(spread, np.linspace(0, 1, 2 * _PER_DECADE))
        constant, poles, weights = _fractions(x, function(self.floor + self._range * x))
        one = sp.eye_array(self._matrix.shape[0])
        scaled = (self._matrix - self.floor * one) / self._range
        solvers = [splu(sp.csc_array(scaled - pole * one), "NATURAL").solve for pole in poles]

        def apply(columns: Array) -> Array:
            given, found = np.asfortranarray(columns, complex), constant * columns
            for weight, solve in zip(weights, solvers):
                found += (weight * solve(given)).real
            return found

        return apply


def _fractions(x: Array, values: Array) -> tuple[float, np.ndarray, np.ndarray]:
    """A constant, poles p and weights w, with values = constant + Re Σ w / (x - p)."""
    poles = AAA(x, values, rtol=_TOLERANCE, clean_up=False).poles()
    # Each of these stands for its conjugate too. One on the interval fits only round-off.
    poles = poles[(poles.imag > 0) | ((poles.imag == 0) & (np.abs(poles.real - 0.5) > 0.5))]
    terms = 1 / (x[:, None] - poles)
    sizes = np.abs(terms).max(axis=0)
    design = np.c_[np.ones(len(x)), terms.real / sizes, -terms.imag / sizes]
    fitted = np.linalg.lstsq(design, values, rcond=1e-16)[0]
    real, imag = np.split(fitted[1:], 2)
    return float(fitted[0]), poles, (real + 1j * imag) / sizes
