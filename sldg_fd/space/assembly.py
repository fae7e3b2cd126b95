"""Assemble forms on a DG space, sooner than Firedrake's general way.

That finds the pattern of a form with facet integrals entry by entry, which makes a whole set-up 1.4
to 1.7 times as long. Here a bound on each row is enough, and exact zeros are never stored.
"""

import numpy as np
from firedrake.petsc import PETSc

from ..mesh import spaces
from ..support.firedrake_types import Form, FunctionSpace, Mat
from ..support.private_api import add_form, empty_matrix, inner_facet_nodes
from ..support.types import Array
from .matrices import drop_roundoff, owned_rows


class Assembler:
    """One matrix object serves all forms, in which a cell reads at most so many ``neighbours``."""

    def __init__(self, space: FunctionSpace, mass: Form, neighbours: int) -> None:
        self._matrix, self._nodes = empty_matrix(mass), spaces.cell_nodes(space)
        self._space, self._neighbours = space, neighbours

    def _room(self) -> tuple[object, ...]:
        """Bound the entries of each row, in this rank's columns and in the others."""
        (cells, block), size = self._nodes.shape, self._nodes.size
        sides = inner_facet_nodes(self._space)[:, ::block] // block
        ours, theirs = np.concatenate([sides, sides[:, ::-1]]).T
        known = (ours >= 0) & (ours < cells)
        counts = np.bincount((ours + cells * (theirs >= cells))[known], minlength=2 * cells)
        own, other = block * np.minimum(counts, self._neighbours).reshape(2, cells)
        bounds = np.minimum(own + block, size), np.minimum(other, int(self._space.dim()) - size)
        # petsc4py takes no empty arrays, which a rank without cells would give.
        return tuple(np.repeat(b.astype(PETSc.IntType), block) if size else 0 for b in bounds)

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
        """The matrices of a form of cell integrals, as (cells, block, block)."""
        cells, block = self._nodes.shape
        values = owned_rows(self._assemble(form, (block, 0), skip_zeros=False)).data
        # A cell's nodes are consecutive, but the element may list them in another order.
        rows = values.reshape(cells * block, block)[self._nodes.ravel()].reshape(
            cells, block, block
        )
        return np.take_along_axis(rows, self._nodes[:, None, :] % block, axis=2)

    def sparse(self, form: Form) -> Mat:
        """A new matrix, without the entries that are round-off."""
        return drop_roundoff(self._assemble(form, self._room(), skip_zeros=True), keep=True)

    def close(self) -> None:
        self._matrix.petscmat.destroy()
