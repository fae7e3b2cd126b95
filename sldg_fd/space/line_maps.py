"""Sparse matrices of one axis, applied to all its lines in a batch."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..kernels.compiler import Kernels
from ..kernels.layout import LANES, aligned_zeros
from ..mesh.slabs import Lines
from ..support.types import Array, Sparse
from .sparse import csr_structs

#: Writes its first argument, moved, into the second, which may be the same array.
LineMap = Callable[[Array, Array], None]


def _room(lines: Lines) -> Array:
    return aligned_zeros(2, lines.table.shape[1], 2, LANES)


def by_reflections(lines: Lines, matrices: Sequence[Sparse], lanes: int) -> LineMap:
    """u ← 2 A⁻¹u - u for each A in turn. Their Hermitian parts must be definite."""
    kernels, triangles, inverses = Kernels("line_rows.c", lines.comm, LANES), [], []
    for matrix in matrices:
        factors = splu(matrix.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
        inverses.append(1 / factors.U.diagonal())
        upper = sp.diags_array(inverses[-1]) @ sp.triu(factors.U, 1)
        for triangle in map(sp.csr_array, (sp.tril(factors.L, -1), upper)):
            triangle.data[np.abs(triangle.data) < 1e-30] = 0  # what a periodic seam fills in fades
            triangle.eliminate_zeros()
            triangles.append(triangle)
    factored = len(matrices), csr_structs(kernels, triangles, complex), np.array(inverses)
    reflect = kernels.bound(
        "reflect", lanes, *lines.table.shape, lines.table, *factored, _room(lines)
    )
    return lambda u, out: lines.move(reflect, u, out)


def line_sums(
    lines: Lines, matrix: Sparse, lanes: int, crossed: bool = False
) -> Callable[[Array], Array]:
    """Gives this rank's share of each lane's |Au|²; or, if ``crossed``, of Im(u*Au)."""
    kernels = Kernels("line_rows.c", lines.comm, LANES)
    rows = matrix.shape[0], csr_structs(kernels, [matrix]), crossed
    add = kernels.bound("add_products", lanes, *lines.table.shape, lines.table, *rows, _room(lines))

    def measure(u: Array) -> Array:
        sums = np.zeros(lanes)
        add(lines.fetched(u), sums)
        return sums

    return measure
