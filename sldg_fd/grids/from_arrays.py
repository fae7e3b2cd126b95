"""A field from an array on a uniform grid."""

import math
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.special import comb, factorial

from ..errors import ResolutionWarning, warn_accuracy
from ..expressions.data import note_format_3
from ..mesh import geometry, spaces
from ..mesh.interpolants import in_cells, interpolant
from ..mesh.locate import values_at
from ..support.agreement import collective, ranks_of
from ..support.arguments import real_array, whole_number
from ..support.firedrake_types import FunctionSpace, Mesh
from ..support.limits import check_degrees, highest_degree
from ..support.parallel import largest, total
from ..support.types import Array
from .format_3 import by_splines
from .grid import Grid
from .joining import Smooth, WithJumps, continued, jumps_in

#: Of the root-mean-square error, beside the array's own variation.
_HARMFUL_ERROR = 0.01


@collective(ranks_of("mesh"))
def from_grid(array: Any, mesh: Mesh, degree: int | None = None) -> Any:
    """A field from values on the grid that ``on_grid`` uses.

    Along a periodic axis it is their Fourier series, and along any other a spline. An array with
    jumps is joined so that it does not overshoot. You get a warning if the mesh is too coarse.

    Args:
        array: real or complex, with one axis for each of the mesh's, in the order x, y, z. Outside
            the mesh, its values may be NaN or masked. It may also be ``on_grid``'s whole result.
        mesh: the mesh that the grid spans.
        degree: that of the field in each cell. By default it is enough for the grid, up to 12.

    Returns:
        A Function if the array is real, and else a (real, imaginary) pair of them.

    Example:
        >>> axes, u = sl.on_grid(state, 64)
        >>> again = problem.replace(initial=sl.from_grid(u, mesh))
    """
    geometry.check_mesh(mesh)
    axes, array = array if _has_axes(array) else (None, array)
    values = _with_nan_in_its_gaps(array, spaces.dimension(mesh))
    grid = Grid.over(mesh, values.shape)
    if axes is not None:
        _check_axes(grid, axes)
    _check_gaps(grid, np.isnan(values), mesh)
    jumps = jumps_in(grid, values)
    values, has_jumps = continued(grid, values, smoothly=not jumps.any()), bool(jumps.any())
    joined = WithJumps(grid, values, jumps) if has_jumps else Smooth(grid, values)
    degrees = _degrees(grid, mesh, degree, is_exact=any(grid.periodic) and not has_jumps)
    space, nodal, _ = interpolant(joined, mesh, degrees)
    if isinstance(joined, WithJumps):
        nodal = _without_overshoot(joined, space, nodal, _points_in_a_cell(grid, mesh))
    _warn_if_too_coarse(joined, space, nodal, values)
    real, imag = (spaces.nodal_function(space, p, "from_grid") for p in (nodal.real, nodal.imag))
    for field, part in ((real, values.real), (imag, values.imag)):
        note_format_3(field, partial(by_splines, part, mesh, degree))
    return (real, imag) if np.iscomplexobj(values) else real


def _has_axes(array: Any) -> bool:
    is_a_pair = isinstance(array, tuple) and len(array) == 2 and isinstance(array[0], list)
    return is_a_pair and all(isinstance(axis, np.ndarray) for axis in array[0])


def _check_axes(grid: Grid, axes: list[Array]) -> None:
    for ours, theirs, spacing in zip(grid.axes, axes, grid.spacings):
        if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 1e-6 * spacing:
            raise ValueError(
                "The array's axes are not those of a grid that spans this mesh. To move a field to "
                "another domain, give the state itself."
            )


def _with_nan_in_its_gaps(array: ArrayLike, dimension: int) -> np.ndarray:
    try:
        given: Any = np.ma.asarray(array)
    except ValueError:
        raise ValueError("array is ragged; pass a regular array of numbers.") from None
    if given.dtype.kind not in "biufc":
        real_array("array", given.data)  # which says what it holds
    if given.ndim != dimension or min(given.shape) < 2:
        raise ValueError(
            f"The array has shape {given.shape}, but the mesh is {dimension}D; give one axis of "
            "at least 2 points for each of the mesh's."
        )
    values = given.astype(np.result_type(given.dtype, float)).filled(np.nan)
    if np.isinf(values).any():
        raise ValueError("array holds infinity; pass finite numbers, such as 1e6 for a wall.")
    return np.asarray(values, dtype=complex if np.iscomplexobj(values) else float)


def _check_gaps(grid: Grid, gaps: np.ndarray, mesh: Mesh) -> None:
    """A mask drawn for the true shape may take the points of the mesh that are next to its wall."""
    if not gaps.any():
        return
    points = np.transpose([axis[at] for axis, at in zip(grid.axes, np.nonzero(gaps))])
    outside = np.zeros_like(gaps)
    outside[gaps] = np.isnan(values_at([fd.Function(spaces.dg_space(mesh, 0))], points)).ravel()
    if (inside := (gaps & ~ndimage.maximum_filter(outside, 3))[gaps]).any() or gaps.all():
        raise ValueError(
            f"array is NaN or masked at {points[inside.argmax()].tolist()}, which lies inside the "
            "mesh. Give it a value there, as with np.nan_to_num(array) or array.filled(0)."
        )


def _points_in_a_cell(grid: Grid, mesh: Mesh) -> float:
    """Along one axis, at most."""
    return largest(mesh.comm, geometry.cell_extents(mesh) / grid.spacings)


def _degrees(grid: Grid, mesh: Mesh, degree: int | None, is_exact: bool) -> range:
    """Only a Fourier series repays a higher degree than the grid itself asks for."""
    cell = mesh.ufl_cell().cellname
    if degree is not None:
        check_degrees(cell, degree := whole_number("degree", degree), None)
        return range(degree, degree + 1)
    least = min(math.ceil(_points_in_a_cell(grid, mesh) - 1e-9) + 3, 9, highest_degree(cell))
    most = min(least + is_exact * 8 // len(grid.axes), 12, highest_degree(cell))
    return range(least + (most - least) % 2, most + 1, 2)


def _without_overshoot(
    joined: WithJumps, space: FunctionSpace, nodal: np.ndarray, points: float
) -> np.ndarray:
    """A cell that overshoots takes Bernstein's polynomial, which is a mean of the values."""
    mesh, degree = space.mesh(), space.ufl_element().degree()
    if not degree:
        return nodal
    close = spaces.reference_lattice(mesh, 2 * degree)
    cells = np.flatnonzero(in_cells(joined.is_at_a_jump, mesh, close).any(axis=1))

    def at(reference: Array) -> np.ndarray:
        places = spaces.point_mapper(mesh, reference)(cells)  # type: ignore[arg-type]
        return joined(places.reshape(-1, reference.shape[1])).reshape(places.shape[:2])

    wanted, found = at(close), nodal[cells] @ spaces.tabulate(space, close).T
    overshoots = np.zeros(len(cells), bool)
    for part in (np.real, np.imag):
        lower, upper = part(wanted).min(axis=1), part(wanted).max(axis=1)
        excess = np.maximum(lower - part(found).min(axis=1), part(found).max(axis=1) - upper)
        overshoots |= excess > 1e-9 * np.maximum(np.abs(lower), np.abs(upper))
    lattice = spaces.reference_lattice(mesh, degree)
    inside = _off_the_facets(lattice, degree)
    if spaces.dimension(mesh) == 1 or not spaces.is_simplex(mesh):
        # A point of the grid that lies on a facet belongs to neither cell.
        margin = min(0.51 / points, 0.5)
        inside = np.clip(inside, margin, 1 - margin)
    means = at(inside) @ _bernstein(space, lattice).T
    nodal = nodal.copy()
    nodal[cells[overshoots]] = means[overshoots]
    return nodal


def _off_the_facets(lattice: Array, divisions: int) -> Array:
    """So that a jump on a facet stays out of both cells."""
    return (divisions * lattice + lattice.mean(axis=0)) / (divisions + 1)


def _bernstein(space: FunctionSpace, lattice: Array) -> Array:
    """At the nodes, the polynomial that belongs to each point of the lattice."""
    degree, x = space.ufl_element().degree(), spaces.reference_nodes(space)[:, None]
    powers = np.round(degree * lattice)
    if not spaces.is_simplex(space.mesh()):
        return np.prod(comb(degree, powers) * x**powers * (1 - x) ** (degree - powers), axis=2)
    x = np.append(x, 1 - x.sum(axis=2, keepdims=True), axis=2)
    powers = np.c_[powers, degree - powers.sum(axis=1)]
    return np.asarray(factorial(degree) * np.prod(x**powers / factorial(powers), axis=2))


def _warn_if_too_coarse(
    joined: Smooth | WithJumps, space: FunctionSpace, nodal: np.ndarray, values: np.ndarray
) -> None:
    mesh, divisions = space.mesh(), space.ufl_element().degree() + 1
    between = _off_the_facets(spaces.reference_lattice(mesh, divisions), divisions)
    errors = np.abs(nodal @ spaces.tabulate(space, between).T - in_cells(joined, mesh, between))
    if isinstance(joined, WithJumps):
        errors = np.maximum(errors - in_cells(joined.doubt, mesh, between), 0)
    squares, count = total(mesh.comm, [np.square(errors).sum(), errors.size])
    variation = values.std() + 1e-6 * np.abs(values).max()
    if (error := math.sqrt(squares / count)) > _HARMFUL_ERROR * variation:
        warn_accuracy(
            f"The mesh is too coarse for this array: at degree {divisions - 1}, the field is off "
            f"by {error / variation:.0%} of the array's variation. Use more cells, and put any "
            "jumps on their facets.",
            ResolutionWarning,
        )
