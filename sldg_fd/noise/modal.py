"""Noise whose modes the user writes out."""

from collections.abc import Iterable

import numpy as np
import ufl

from ..expressions.data import is_function, real_scalar
from ..mesh.quadrature import Quadrature
from ..reading.fields import FieldReader
from ..reading.functions import as_given_now
from ..support.firedrake_types import Data
from ..support.types import Array
from .base import Noise, Synthesis
from .synthesis import TableSum

# One kernel per mode wastes compiler start-ups, and one for all compiles slowly.
_MODES_PER_KERNEL = 32


class ModalNoise(Noise):
    """The noise W = Σ β_m(t) g_m(x), with independent Brownian motions β_m.

    Args:
        modes: a list of the amplitudes g_m, each a real field or a number.

    Example:
        >>> noise = sl.ModalNoise([0.5, lambda x, y: 0.1 * y])
    """

    def __init__(self, modes: Iterable[Data]) -> None:
        if isinstance(modes, (ufl.core.expr.Expr, str)) or not isinstance(modes, Iterable):
            raise TypeError("ModalNoise takes a list of modes; write ModalNoise([g]) for one.")
        #: A NumPy function stays one until the noise is put on a mesh.
        self.given = [
            g if is_function(g) else real_scalar(f"Noise mode {m}", g) for m, g in enumerate(modes)
        ]
        self.inputs = tuple(g for g in self.given if isinstance(g, ufl.core.expr.Expr))
        self.count = len(self.given)
        if not self.count:
            raise ValueError("ModalNoise needs at least one mode; pass noise=None for no noise.")

    def as_given_now(self) -> "ModalNoise":
        return self if len(self.inputs) == self.count else ModalNoise(as_given_now(self.given))

    def read_by(self, reader: FieldReader) -> "ModalNoise":
        """With UFL in the place of its NumPy functions."""
        if len(self.inputs) == self.count:
            return self
        return ModalNoise(reader.real(f"Noise mode {m}", g) for m, g in enumerate(self.given))

    def check(self, quadrature: Quadrature, degree: int) -> None:
        for index, mode in enumerate(self.inputs):
            real_scalar(f"Noise mode {index}", mode, quadrature.mesh)
        for start in range(0, self.count, _MODES_PER_KERNEL):
            self._evaluate(quadrature, start)

    def synthesis(self, quadrature: Quadrature) -> Synthesis:
        table = np.empty((quadrature.size, self.count))
        for start in range(0, self.count, _MODES_PER_KERNEL):
            table[:, start : start + _MODES_PER_KERNEL] = self._evaluate(quadrature, start)
        return TableSum(table, quadrature)

    def _evaluate(self, quadrature: Quadrature, start: int) -> Array:
        return quadrature.evaluate("A noise mode", self.inputs[start : start + _MODES_PER_KERNEL])
