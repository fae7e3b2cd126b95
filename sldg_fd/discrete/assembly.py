"""Assemble forms on a DG space, sooner than Firedrake's general way.

That finds the pattern of a form with facet integrals entry by entry, which takes several times as
long as the integrals. Here a bound on each row is enough, and exact zeros are never stored.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..mesh import spaces
from ..support.firedrake_types import Form, Mat, Space
from ..support.private_api import add_form
from ..support.types import Array
from .matrices import drop_roundoff


class Assembler:
    """It starts from the mass matrix, and reuses that object for all later forms."""

    def __init__(self, space: Space, mass: Form) -> None:
        self._matrix, self._nodes = fd.assemble(mass, mat_type="aij"), spaces.cell_nodes(space)
        block, size = self._nodes.shape[1], self._nodes.size
        #: (cells, block, block), in the element's order.
        self.mass_blocks = self._blocks()
        sides = space.interior_facet_node_map().values_with_halo[:, ::block] // block
        counts = np.zeros((2, len(self._nodes)), dtype=PETSc.IntType)
        for ours, theirs in (sides.T, sides.T[::-1]):
            known = (ours >= 0) & (ours < len(self._nodes))
            np.add.at(counts, (1 * (theirs[known] >= len(self._nodes)), ours[known]), block)
        everyones = int(space.dim())
        own, other = np.minimum(counts[0] + block, size), np.minimum(counts[1], everyones - size)
        # petsc4py takes no empty arrays, which a rank without cells would give.
        self._room = tuple(np.repeat(count, block) if size else 0 for count in (own, other))

    def _blocks(self) -> Array:
        cells, block = self._nodes.shape
        dense = self._matrix.petscmat.getValuesCSR()[2].reshape(cells * block, block)
        # A cell's nodes are consecutive, but the element may list them in another order.
        rows = dense[self._nodes.ravel()].reshape(cells, block, block)
        return np.take_along_axis(rows, self._nodes[:, None, :] % block, axis=2)

    def cell_blocks(self, form: Form) -> Array:
        """As ``mass_blocks``, for another form of cell integrals. Call it before ``sparse``."""
        fd.assemble(form, tensor=self._matrix)
        return self._blocks()

    def sparse(self, form: Form) -> Mat:
        """A new matrix, without the entries that are round-off."""
        matrix = self._matrix.petscmat
        matrix.setPreallocationNNZ(self._room)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        # Firedrake's kernels ignore PETSc's errors, so too little room must only cost time.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        add_form(form, self._matrix)
        return drop_roundoff(matrix, keep=True)

    def close(self) -> None:
        self._matrix.petscmat.destroy()
