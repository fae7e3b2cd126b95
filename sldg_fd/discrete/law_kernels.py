"""The work of a step that involves a function of the density, for a batch of samples."""

from __future__ import annotations

from functools import cache
from typing import Self

import numpy as np

from ..kernels.compiler import Kernels
from ..support.parallel import total
from ..support.types import Array
from ..terms.density_law import DensityLaw
from .operators import Operators


class LawKernels:
    def __init__(self, operators: Operators, lanes: int, law: DensityLaw) -> None:
        self._operators, self._lanes, code = operators, lanes, law.code
        distinct, points, block = operators.basis.shape
        stride = points * block if distinct > 1 else 0
        self._table = operators.cells, operators.basis, stride, 1 / operators.weights
        sizes = {"NB": block, "NQ": points, "NF": len(law.leaves)}
        self._kernels = Kernels(
            "laws.c",
            operators.comm,
            lanes,
            code.text,
            HAS_PRIMITIVE=int(code.has_primitive),
            **sizes,
        )
        self._rule = _rule(panels=1 if code.is_smooth else 16)
        self._law: DensityLaw | None = None

    def taking(self, law: DensityLaw) -> Self:
        """From now on with the numbers and fields of ``law``."""
        if law is not self._law:
            operators, fields = self._operators, law.fields
            if fields is not None:
                weights = operators.weights.reshape(operators.cells, operators.basis.shape[1], 1)
                fields = fields.reshape(*weights.shape[:2], fields.shape[1])
                means = (weights * fields).sum(axis=1) / weights.sum(axis=1)
                fields = np.concatenate([fields, means[:, None]], axis=1)
            self._law, self._first = law, (*self._table, law.code.numbers, fields)
        return self

    def multiplier_blocks(
        self, dt: float, noise: Array | None, shared: Array, u: Array, out: Array
    ) -> None:
        """Half the mass matrices weighted by noise + shared + dt f(|u|²)."""
        self._kernels.multiplier_blocks(*self._first, dt, noise, shared, u, out)

    def primitive(self, u: Array) -> Array:
        """This rank's share of ∫F(|u|²), with F' = f and F(0) = 0."""
        sums = np.zeros(self._lanes)
        self._kernels.integrate_primitive(*self._first, self._rule.shape[1], self._rule, u, sums)
        return sums

    def turn(self, duration: float, u: Array) -> Array:
        """The flow of du = -i f(|u|²) u dt, in place. Gives a count of failures for each sample."""
        left = np.zeros((self._operators.cells, self._lanes), dtype=bool)
        self._kernels.turn(*self._first, duration, u, left)
        return total(self._operators.comm, left.any(axis=0))

    def decay(self, duration: float, u: Array, out: Array) -> None:
        """The flow of du = -f(|u|²) u dt."""
        self._kernels.decay(*self._first, duration, u, out)


@cache
def _rule(panels: int) -> Array:
    """Nodes and weights on [0, 1]. They crowd towards 0, where laws have roots and saturate."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    return np.array([nodes**4, 2 * nodes**3 * np.tile(weights, panels) / panels])
