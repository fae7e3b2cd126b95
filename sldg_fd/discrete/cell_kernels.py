"""The work of a step that stays inside each cell, for a batch of samples."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..kernels.compiler import Kernels
from ..kernels.layout import aligned_zeros
from ..support.parallel import total
from ..support.types import Array
from ..terms.density_law import DensityLaw
from .law_kernels import LawKernels
from .operators import Operators


class CellKernels:
    def __init__(self, operators: Operators, lanes: int) -> None:
        self._operators, self._lanes = operators, lanes
        distinct, points, block = operators.basis.shape
        self._table = operators.cells, operators.basis, points * block if distinct > 1 else 0
        self._kernels = Kernels("cells.c", operators.comm, lanes, NB=block, NQ=points)
        self._laws = dict[str, LawKernels]()

    def empty_blocks(self) -> Array:
        block = self._operators.block
        return aligned_zeros(self._operators.cells, block * (block + 1) // 2, self._lanes)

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
        return CellKernels(self._operators, 1)

    def for_law(self, law: DensityLaw) -> LawKernels:
        """One set serves each text, whatever its numbers are."""
        if (text := law.code.text) not in self._laws:
            self._laws[text] = LawKernels(self._operators, self._lanes, law)
        return self._laws[text].taking(law)

    def cell_products(self, matrices: Array, x: Array, start: Array | None, out: Array) -> None:
        """out = start + matrix x in each cell. All cells may share a matrix."""
        distinct, block, columns = matrices.shape
        stride, cells = block * columns if distinct > 1 else 0, self._operators.cells
        self._kernels.cell_products(cells, columns, matrices, stride, x, start, out)

    def density_integrals(self, u: Array, f: Array) -> Array:
        """This rank's share of ∫|u|² and ∫f|u|²."""
        sums = aligned_zeros(2, self._lanes)
        self._kernels.density_integrals(*self._table, np.ascontiguousarray(f), u, sums)
        return sums

    def block_integrals(self, u: Array, blocks: Array) -> Array:
        """As ``density_integrals``, and sooner, for the ``shared_blocks`` of f."""
        sums = np.zeros((2, self._lanes))
        self._kernels.block_integrals(len(blocks), blocks, u, sums)
        return sums

    def largest_density(self, table: Array, scales: Array, u: Array) -> Array:
        """On this rank, at the points of ``Operators.basis_at``."""
        most, stride = np.zeros(self._lanes), table[0].size if len(table) > 1 else 0
        self._kernels.largest_density(len(scales), table, table.shape[1], stride, scales, u, most)
        return most

    def extrapolate(self, old: Array, mid: Array, sums: Array) -> None:
        """Overwrite ``mid`` with 2 mid - old; add the old charges and their changes to ``sums``."""
        self._kernels.extrapolate(len(old), old, mid, sums)

    def compare(self, new: Array, old: Array) -> Array:
        """|new|² and |new - old|² of each sample."""
        sums = np.zeros((2, self._lanes))
        self._kernels.compare(len(old), new, old, sums)
        return total(self._operators.comm, sums)

    def step_readings(self, old: Array, new: Array, alpha: float, beta: float) -> Array:
        """This rank's share of |α(new - old) + iβ(new + old)|², |new + old|², |new|², and of that
        in the highest degree.
        """
        sums, lower = np.zeros((4, self._lanes)), self._operators.lower_degrees
        stride = lower[0].size if len(lower) > 1 else 0
        cells = self._operators.cells
        self._kernels.step_readings(
            cells, lower, lower.shape[1], stride, alpha, beta, old, new, sums
        )
        return sums
