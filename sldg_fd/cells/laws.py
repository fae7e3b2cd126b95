"""A function of the density |u|², and the work of a step that involves one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from ..expressions.formula import Formula, Leaf, Operation, evaluated, leaves_of
from ..expressions.law_code import DENSITY, LawCode, law_code
from ..kernels.compiler import Kernels
from ..support.parallel import total
from ..support.types import Array
from .basis import CellBasis

#: The kernels add this to every density, so that a law may hold a logarithm or 0/0.
_FLOOR = 1e-300


@dataclass(frozen=True, eq=False)
class DensityLaw:
    """With its present numbers. A system's is a list of functions of its components' parts."""

    formula: Formula
    #: The formula's leaves beside the density, and their values: (points, leaves).
    leaves: tuple[Leaf, ...] = ()
    fields: Array | None = None

    @classmethod
    def linear(cls, slope: float) -> Self:
        return cls(Operation("product", (Leaf(DENSITY, None, None), slope)))

    def __add__(self, other: DensityLaw) -> DensityLaw:
        fields = [law.fields for law in (self, other) if law.fields is not None]
        formula = Operation("sum", (self.formula, other.formula))
        return DensityLaw(
            formula, self.leaves + other.leaves, np.hstack(fields) if fields else None
        )

    @cached_property
    def code(self) -> LawCode:
        return law_code(self.formula, self.leaves)

    def __call__(self, density: Array) -> Array:
        """For one density at each quadrature point."""
        return np.broadcast_to(self.at({DENSITY: density + _FLOOR}), density.shape)

    def at(self, symbols: Mapping[str, Array]) -> Array:
        """For values of its symbols at the quadrature points."""
        leaves = {leaf: symbols.get(leaf.name) for leaf in leaves_of(self.formula)}
        if self.fields is not None:
            leaves |= dict(zip(self.leaves, self.fields.T))
        return np.asarray(evaluated(self.formula, leaves))


def stride_of(matrices: Array) -> int:
    """From one cell's matrix to the next; 0 if all cells share one."""
    return matrices[0].size if len(matrices) > 1 else 0


class LawKernels:
    """With ``by_points``, its batches hold a value for each quadrature point, as nodes would."""

    def __init__(
        self, basis: CellBasis, lanes: int, law: DensityLaw, by_points: bool = False
    ) -> None:
        self._basis, self._lanes, code = basis, lanes, law.code
        groups, block, points = (len(basis.weights), 1, 1) if by_points else basis.groups
        table, self._shape = np.ones((1, 1, 1)) if by_points else basis.table, (groups, points)
        self._table = groups, table, stride_of(table), 1 / basis.weights
        macros: dict[str, Any] = {"NB": block, "NQ": points, "NF": len(law.leaves)}
        macros["HAS_PRIMITIVE"] = int(code.has_primitive)
        self._kernels = Kernels("laws.c", basis.comm, lanes, code.text, "double", **macros)
        self._rule = _rule(panels=1 if code.is_smooth else 16)
        self._law: DensityLaw | None = None

    def taking(self, law: DensityLaw) -> Self:
        """From now on with the numbers and fields of ``law``."""
        if law is not self._law:
            basis, fields = self._basis, law.fields
            if fields is not None:
                weights = basis.weights.reshape(*self._shape, 1)
                fields = fields.reshape(*weights.shape[:2], fields.shape[1])
                means = (weights * fields).sum(axis=1) / weights.sum(axis=1)
                fields = np.concatenate([fields, means[:, None]], axis=1)
            self._law, self._first = law, (*self._table, law.code.numbers, fields)
        return self

    def multiplier_blocks(
        self, dt: float, noise: Array | None, shared: Array, u: Array, out: Array
    ) -> None:
        """Half the mass matrices weighted by noise + shared + dt f(|u|²)."""
        self._kernels.law_blocks(*self._first, dt, noise, shared, u, out)

    def primitive(self, u: Array) -> Array:
        """This rank's share of ∫F(|u|²), with F' = f and F(0) = 0."""
        sums = np.zeros(self._lanes)
        self._kernels.integrate_primitive(*self._first, self._rule.shape[1], self._rule, u, sums)
        return sums

    def turn(self, duration: float, u: Array) -> Array:
        """The flow of du = -i f(|u|²) u dt, in place. Gives a count of failures for each sample."""
        left = np.zeros((self._basis.groups[0], self._lanes), dtype=bool)
        self._kernels.law_turn(*self._first, duration, u, left)
        return total(self._basis.comm, left.any(axis=0))

    def turn_nodes(
        self, duration: float, noise: Array | None, shared: Array | None, u: Array
    ) -> None:
        """If each group is one node: u ← exp(-i (noise + duration (shared + f(|u|²)))) u."""
        self._kernels.law_turn_nodes(*self._first, duration, noise, shared, u)

    def decay(self, duration: float, u: Array) -> None:
        """The flow of du = -f(|u|²) u dt, in place."""
        self._kernels.decay(*self._first, duration, u)


@cache
def _rule(panels: int) -> Array:
    """Nodes and weights on [0, 1]. They crowd towards 0, where laws have roots and saturate."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    nodes = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    return np.array([nodes**4, 2 * nodes**3 * np.tile(weights, panels) / panels])
