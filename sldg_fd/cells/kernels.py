"""The work of a step that stays inside each cell, for a batch of samples."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import StateLayout, aligned_zeros
from ..mesh import spaces
from ..support.parallel import total
from ..support.types import Array, Indices
from .basis import CellBasis
from .laws import DensityLaw, LawKernels, stride_of
from .operators import Operators

T = TypeVar("T")


class CellKernels:
    def __init__(self, basis: CellBasis, lanes: int, components: int, space: Operators) -> None:
        self.basis, self.lanes = basis, lanes
        #: For a term that reaches beyond a cell.
        self.operators = space
        self.layout = StateLayout(basis.size, lanes, components)
        self._groups, self._block, self._points = basis.groups
        self._table = self._groups, basis.table, stride_of(basis.table)
        self._kernels = self._compiled("cells.c")
        self._laws = dict[str, LawKernels]()
        self._kept = WeakKeyDictionary[object, dict[Hashable, Any]]()

    def _compiled(self, source: str) -> Kernels:
        return Kernels(source, self.basis.comm, self.lanes, NB=self._block, NQ=self._points)

    def kept(self, owner: object, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` gave the first time, for as long as ``owner`` lives."""
        known = self._kept.get(owner) or self._kept.setdefault(owner, {})
        if key not in known:
            known[key] = make()
        return cast("T", known[key])

    @cached_property
    def point_values(self) -> Array:
        """Room for a real value at each quadrature point, in each lane."""
        return aligned_zeros(len(self.basis.weights), self.lanes)

    def empty_blocks(self) -> Array:
        return aligned_zeros(self._groups, self._block * (self._block + 1) // 2, self.lanes)

    def multiplier_blocks(self, noise: Array | None, shared: Array, out: Array) -> None:
        """Half the mass matrices weighted by noise + shared."""
        self._kernels.multiplier_blocks(*self._table, noise, shared, out)

    def shared_blocks(self, values: Array) -> Array:
        """As ``multiplier_blocks``, for values that all samples share: (cells, packed block)."""
        blocks = self._alone.empty_blocks()
        self._alone.multiplier_blocks(None, values, blocks)
        return blocks[..., 0]

    @cached_property
    def _alone(self) -> CellKernels:
        return CellKernels(self.basis, 1, 1, self.operators)

    def for_law(self, law: DensityLaw) -> LawKernels:
        """One set serves each text, whatever its numbers are."""
        text = law.code.text
        if text not in self._laws:
            self._laws[text] = LawKernels(self.basis, self.lanes, law)
        return self._laws[text].taking(law)

    def primitive(self, law: DensityLaw, u: Array) -> Array:
        """This rank's share of ∫F(|u|²), where F' is the law and F(0) = 0."""
        return self.for_law(law).primitive(u)

    @cached_property
    def _kicks(self) -> tuple[Kernels, np.ndarray]:
        return self._compiled("kicks.c"), np.zeros((self._groups, self.lanes), dtype=bool)

    def turn(self, noise: Array | None, shared: Array | None, u: Array) -> None:
        """u ← exp(-i M) u, for each cell's mass matrix M weighted by noise + shared."""
        kernels, left = self._kicks
        kernels.turn(*self._table, noise, shared, u, left)
        if left.any():
            self._turn_far(noise, shared, u, *np.nonzero(left))
            left[...] = False

    def _turn_far(
        self, noise: Array | None, shared: Array | None, u: Array, cells: Indices, lanes: Indices
    ) -> None:
        """By eigenvectors, where w varies too much for a series, as across a moving hard wall."""
        points = self._points
        w = np.zeros((len(cells), points))
        if noise is not None:
            w += noise.reshape(-1, points, self.lanes)[cells, :, lanes]
        if shared is not None:
            w += shared.reshape(-1, points)[cells]
        finite = np.abs(w).max(axis=1) < 1e150
        table = self.basis.table[cells % len(self.basis.table)]
        angles, vectors = np.linalg.eigh(
            table.swapaxes(1, 2) * np.where(finite[:, None], w, 0)[:, None] @ table
        )
        by_cell = u.reshape(-1, self._block, *u.shape[1:])
        modes = np.einsum("cij,ci->cj", vectors, by_cell[cells, :, :, lanes] @ [1, 1j])
        turned = np.einsum("cij,cj->ci", vectors, np.exp(-1j * angles) * modes)
        turned[~finite] = np.nan  # the check of the charge names the sample, on all ranks
        by_cell[cells, :, :, lanes] = np.stack([turned.real, turned.imag], axis=2)

    def products(
        self, matrices: Array, scale: float, x: Array, start: Array | None, out: Array
    ) -> None:
        """out = start + scale matrix x in each of the basis's groups. All may share a matrix."""
        shape = self._groups, matrices.shape[2]
        self._kernels.cell_products(*shape, matrices, stride_of(matrices), scale, x, start, out)

    def charges(self, u: Array) -> Array:
        """This rank's share of ∫|u|²."""
        sums = np.zeros(self.lanes)
        self._kernels.charges(2 * len(u), u, sums)
        return sums

    def densities(self, u: Array) -> Array:
        """|u|² at the quadrature points: (points, lanes)."""
        values = np.square(self.basis.at_points(u.reshape(len(u), 2 * self.lanes)))
        return values[:, : self.lanes] + values[:, self.lanes :]

    def density_integrals(self, u: Array, f: Array) -> Array:
        """This rank's share of ∫f|u|²."""
        sums = np.zeros(self.lanes)
        self._kernels.density_integrals(*self._table, np.ascontiguousarray(f), u, sums)
        return sums

    def block_integrals(self, u: Array, blocks: Array) -> Array:
        """As ``density_integrals``, and sooner, for the ``shared_blocks`` of f."""
        sums = np.zeros(self.lanes)
        self._kernels.block_integrals(len(blocks), blocks, u, sums)
        return sums

    @cached_property
    def _lattice(self) -> tuple[Array, Array]:
        space = self.basis.space
        divisions = max(2 * space.ufl_element().degree(), 1)
        return self.basis.table_at(spaces.reference_lattice(space.mesh(), divisions))

    def peaks(self, u: Array) -> Array:
        """This rank's largest |u|², at evenly spaced points that determine it."""
        table, scales = self._lattice
        most, stride = np.zeros(self.lanes), stride_of(table)
        self._kernels.largest_density(len(scales), table, table.shape[1], stride, scales, u, most)
        return most

    def extrapolate(self, old: Array, mid: Array, sums: Array) -> None:
        """Overwrite ``mid`` with 2 mid - old; add the old charges and their changes to ``sums``."""
        self._kernels.extrapolate(len(old), old, mid, sums)

    def compare(self, new: Array, old: Array) -> Array:
        """|new|² and |new - old|² of each sample."""
        sums = np.zeros((2, self.lanes))
        self._kernels.compare(len(old), new, old, sums)
        return total(self.basis.comm, sums)

    def step_readings(self, old: Array, new: Array, alpha: float, beta: float) -> Array:
        """This rank's share of |α(new - old) + iβ(new + old)|², |new + old|², |new|², and of that
        in the highest degree.
        """
        sums = np.zeros((4, self.lanes))
        self._step_readings(alpha, beta, old, new, sums)
        return sums

    @cached_property
    def _step_readings(self) -> Callable[..., None]:
        lower = self.basis.lower_degrees
        rows = self.basis.cells, lower, lower.shape[1], stride_of(lower)
        return self._kernels.bound("step_readings", *rows)
