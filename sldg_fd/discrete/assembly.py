"""Assemble forms on a DG space, sooner than Firedrake's general way.

That finds the pattern of a form with facet integrals entry by entry, which takes several times as
long as the integrals. Here a bound on each row is enough, and exact zeros are never stored.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from ..mesh import spaces
from ..support.firedrake_types import Form, Mat, Space
from ..support.private_api import add_form, empty_matrix, inner_facet_nodes
from ..support.types import Array
from .matrices import drop_roundoff


class Assembler:
    """One matrix object serves all forms, in which a cell reads at most so many ``neighbours``."""

    def __init__(self, space: Space, mass: Form, neighbours: int) -> None:
        self._matrix, self._nodes = empty_matrix(mass), spaces.cell_nodes(space)
        block, size = self._nodes.shape[1], self._nodes.size
        #: (cells, block, block), in the element's order.
        self.mass_blocks = self.cell_blocks(mass)
        sides = inner_facet_nodes(space)[:, ::block] // block
        counts = np.zeros((2, len(self._nodes)), dtype=PETSc.IntType)
        for ours, theirs in (sides.T, sides.T[::-1]):
            known = (ours >= 0) & (ours < len(self._nodes))
            np.add.at(counts, (1 * (theirs[known] >= len(self._nodes)), ours[known]), block)
        counts = np.minimum(counts, neighbours * block)
        everyones = int(space.dim())
        own, other = np.minimum(counts[0] + block, size), np.minimum(counts[1], everyones - size)
        # petsc4py takes no empty arrays, which a rank without cells would give.
        self._room = tuple(np.repeat(count, block) if size else 0 for count in (own, other))

    def _assemble(self, form: Form, room: tuple[object, ...], skip_zeros: bool) -> Mat:
        matrix = self._matrix.petscmat
        matrix.setPreallocationNNZ(room)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, skip_zeros)
        # Firedrake's kernels ignore PETSc's errors, so too little room must only cost time.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        add_form(form, self._matrix)
        return matrix

    def cell_blocks(self, form: Form) -> Array:
        """As ``mass_blocks``, for any form of cell integrals."""
        cells, block = self._nodes.shape
        values = self._assemble(form, (block, 0), skip_zeros=False).getValuesCSR()[2]
        # A cell's nodes are consecutive, but the element may list them in another order.
        rows = values.reshape(cells * block, block)[self._nodes.ravel()].reshape(
            cells, block, block
        )
        return np.take_along_axis(rows, self._nodes[:, None, :] % block, axis=2)

    def sparse(self, form: Form) -> Mat:
        """A new matrix, without the entries that are round-off."""
        return drop_roundoff(self._assemble(form, self._room, skip_zeros=True), keep=True)

    def close(self) -> None:
        self._matrix.petscmat.destroy()
