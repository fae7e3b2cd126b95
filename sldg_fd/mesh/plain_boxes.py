"""Boxes of equal cells, by their bounds."""

import math
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..support.agreement import collective
from ..support.arguments import check_magnitude, real_array, whole_number
from ..support.firedrake_types import Mesh
from ..support.limits import check_free_memory, check_indices
from ..support.parallel import on_root
from ..support.types import Comm
from .slabs import even_bounds

#: By dimension: the entries of PETSc's graph of the mesh, and the least bytes that were measured.
_FOR_EACH_CELL = {1: (2, 280), 2: (8, 630), 3: (24, 1400)}
_FEWEST_LAYERS = 2


@collective(lambda arguments: arguments["comm"])
def box(
    *bounds: tuple[float, float],
    cells: int | Sequence[int] = 8,
    periodic: bool | Sequence[bool] = True,
    comm: Comm = fd.COMM_WORLD,
) -> Mesh:
    """A mesh of equal intervals, rectangles or bricks.

    Args:
        bounds: one (lower, upper) pair for each of one to three axes.
        cells: how many lie along each axis, as one number or as one for each.
        periodic: whether the two ends of an axis are joined, for all axes or for each. An axis
            that is not periodic has walls, with the markers 1 and 2 for x, 3 and 4 for y, and 5
            and 6 for z.
        comm: the MPI ranks that share the mesh.

    Returns:
        A Firedrake mesh.

    Example:
        >>> channel = sl.box((-8, 8), (0, 1), cells=(16, 4), periodic=(True, False))
    """
    corners = real_array("bounds", bounds)
    if corners.shape not in ((1, 2), (2, 2), (3, 2)) or (np.diff(corners) <= 0).any():
        raise ValueError(
            "box takes one (lower, upper) pair for each of one to three axes, with lower < upper, "
            "as in box((-8, 8), (-8, 8))."
        )
    check_magnitude("A side of the box", np.diff(corners))
    counts = [whole_number("cells", n, 1) for n in for_each_axis("cells", cells, len(corners))]
    joined = for_each_axis("periodic", periodic, len(corners))
    if not all(isinstance(each, (bool, np.bool_)) for each in joined):
        raise TypeError(f"periodic must be True or False, or one for each axis, not {periodic!r}.")
    if any(is_joined and count < 3 for is_joined, count in zip(joined, counts)):
        raise ValueError("A periodic axis needs at least 3 cells; raise cells.")
    on_root(comm, lambda: _check_size(counts))
    sizes = *counts, *np.diff(corners).ravel().tolist()
    spread: dict[str, Any] = {"comm": comm, "distribution_parameters": _in_slabs(counts, comm)}
    if len(corners) == 1:
        mesh = (fd.PeriodicIntervalMesh if joined[0] else fd.IntervalMesh)(*sizes, comm=comm)
    elif len(corners) == 2 and any(joined):
        direction = "both" if all(joined) else "xy"[joined.index(True)]
        mesh = fd.PeriodicRectangleMesh(*sizes, direction, quadrilateral=True, **spread)
    elif len(corners) == 2:
        mesh = fd.RectangleMesh(*sizes, quadrilateral=True, **spread)
    elif any(joined):
        mesh = fd.PeriodicBoxMesh(*sizes, tuple(map(bool, joined)), hexahedral=True, **spread)
    else:
        mesh = fd.BoxMesh(*sizes, hexahedral=True, **spread)
    mesh.coordinates.dat.data_with_halos[...] += corners[:, 0]
    return mesh


def _in_slabs(counts: Sequence[int], comm: Comm) -> dict[str, object]:
    """Give each rank whole layers of cells across the last axis, as the box's transforms need.

    PETSc numbers the cells layer by layer. Thin slabs would be uneven, and nearly all halo.
    """
    if comm.size == 1 or counts[-1] < _FEWEST_LAYERS * comm.size:
        return {}
    sizes = np.diff(even_bounds(counts[-1], comm)) * math.prod(counts[:-1]) * (comm.rank == 0)
    return {"partition": (sizes.astype(PETSc.IntType), np.arange(sizes.sum(), dtype=PETSc.IntType))}


def _check_size(counts: Sequence[int]) -> None:
    """Firedrake builds the whole mesh on one rank, and then spreads it."""
    cells, (links, size) = math.prod(counts), _FOR_EACH_CELL[len(counts)]
    check_indices(links * cells, "links between the parts of its cells", "Lower cells")
    check_free_memory(fd.COMM_SELF, size * cells, f"A box of {cells:.3g} cells", "lower cells")


def for_each_axis(name: str, value: Any, dimension: int) -> list[Any]:
    values = list(value) if np.iterable(value) else [value] * dimension
    if len(values) != dimension:
        raise ValueError(f"{name} has {len(values)} entries; give one, or {dimension}.")
    return values
