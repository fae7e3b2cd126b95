"""The values of a field on a uniform grid."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.classes import ComplexValue

from ..expressions.complex_data import has_parts, split_complex
from ..expressions.data import Watch, terminals, with_all_its_constants
from ..mesh import spaces
from ..mesh.box import Box, NotABox, box_without_conditions
from ..mesh.locate import values_at
from ..mesh.plain_boxes import for_each_axis
from ..support.agreement import collective
from ..support.arguments import whole_number
from ..support.firedrake_types import Expr, Function, Mesh
from ..support.limits import check_free_memory, highest_degree
from ..support.parallel import anywhere
from ..support.types import Array, Comm
from .grid import Extent
from .on_boxes import values_on_a_box


def parts_of(field: Any) -> list[Function]:
    """One Function for a real field, and two for a complex one."""
    if isinstance(field, ufl.core.expr.Expr) and not isinstance(field, fd.Function):
        return _interpolated(field)
    parts = [field.real, field.imag] if has_parts(field) else getattr(field, "mean_density", field)
    parts = list(parts) if isinstance(parts, (tuple, list)) else [parts]
    if len(parts) not in (1, 2) or not all(
        isinstance(part, fd.Function)
        and not part.ufl_shape
        and part.function_space() == parts[0].function_space()
        for part in parts
    ):
        raise TypeError(
            "Give a state, a stepper, a result, a scalar field or a (real, imaginary) pair of "
            f"Functions, not {type(field).__name__}. For a system, give one component."
        )
    return parts


def _interpolated(formula: Expr) -> list[Function]:
    if formula.ufl_shape or len(meshes := ufl.domain.extract_domains(formula)) != 1:
        raise ValueError("Give a scalar formula in the fields or the coordinates of one mesh.")
    degrees = [f.ufl_element().degree() for f in terminals([formula], fd.Function)]
    degree = min(
        2 * max([3, *degrees]), max(highest_degree(meshes[0].ufl_cell().cellname), *degrees, 0)
    )
    space = spaces.dg_space(meshes[0], degree)
    parts = split_complex("The field", formula)[: 1 + bool(terminals([formula], ComplexValue))]
    return [fd.Function(space).interpolate(with_all_its_constants(part)) for part in parts]


class _Shape(NamedTuple):
    """What a grid needs to know of a mesh. To find that takes longer than a small grid's values."""

    box: Box | None
    extent: Extent
    coordinates: Watch


_SHAPES = WeakKeyDictionary[Mesh, _Shape]()


def _shape_of(mesh: Mesh) -> _Shape:
    known = _SHAPES.get(mesh)
    if known is None or anywhere(mesh.comm, known.coordinates.changed()):
        box = None
        with suppress(NotABox):
            box = box_without_conditions(mesh)
        known = _SHAPES[mesh] = _Shape(box, Extent.of(mesh), Watch([mesh.coordinates]))
    return known


def values_on(parts: Sequence[Function], axes: Sequence[ArrayLike]) -> np.ndarray:
    """The values on the product of some points along each axis. They are complex for two parts."""
    points = [np.atleast_1d(np.asarray(axis, float)) for axis in axes]
    box = _shape_of(parts[0].function_space().mesh()).box
    if box is None:
        grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1)
        found = values_at(parts, grid.reshape(-1, len(axes)))
        values = [each.reshape(grid.shape[:-1]) for each in found.T]
    else:
        values = [values_on_a_box(box, part, points) for part in parts]
    return values[0] + 1j * values[1] if len(parts) == 2 else values[0]


def _ranks(arguments: Mapping[str, Any]) -> Comm:
    field = arguments["field"]
    if isinstance(field, ufl.core.expr.Expr):
        return ufl.domain.extract_domains(field)[0].comm
    is_result = hasattr(type(field), "mean_density")
    return field.mesh.comm if is_result else parts_of(field)[0].function_space().mesh().comm


@collective(_ranks)
def on_grid(field: object, shape: int | Sequence[int]) -> tuple[list[Array], np.ndarray]:
    """The values of a field on a uniform grid that spans its mesh, on all ranks.

    The grid includes both ends of an axis with walls. It leaves out the upper end of a periodic
    axis, as the fast Fourier transform expects.

    Args:
        field: a state, a stepper or a (real, imaginary) pair, which give complex values; a scalar
            Function or formula; or a result, which gives its mean density.
        shape: the number of points along each axis, as one number or as one for each.

    Returns:
        ``(axes, values)``. ``values[i, j]`` belongs to the point ``(axes[0][i], axes[1][j])``, and
        is NaN where that lies outside the mesh.

    Example:
        >>> (xs, ys), u = sl.on_grid(state, (64, 32))
    """
    parts = parts_of(field)
    mesh = parts[0].function_space().mesh()
    counts = for_each_axis("shape", shape, spaces.dimension(mesh))
    counts = [whole_number("shape", count, 2) for count in counts]
    need = 8 * math.prod(counts) * (4 + 2 * len(counts))  # two copies of the points and the values
    check_free_memory(mesh.comm, need, f"A grid of the shape {tuple(counts)}", "use fewer points")
    axes = _shape_of(mesh).extent.grid(counts).axes
    return axes, values_on(parts, axes)
