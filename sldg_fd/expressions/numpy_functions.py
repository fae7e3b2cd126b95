"""Fields that users write as NumPy functions of the coordinates.

Such a function is first called with symbols, which gives the same field as UFL would. If it does
anything that UFL cannot, its values are interpolated.
"""

import inspect
import math
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import warn_accuracy
from ..support.firedrake_types import Expr, Function, Mesh
from ..support.limits import highest_degree
from ..support.parallel import largest, shared_errors
from ..support.private_api import reference_nodes, tabulate
from ..support.types import Array

#: Of an interpolant, beside the largest value: where the degree stops rising, and where it warns.
_WANTED_ERROR, _HARMFUL_ERROR = 1e-10, 1e-4
#: By dimension.
_DEGREES = {1: (4, 8, 16), 2: (4, 8, 12), 3: (3, 6)}


def _number(value: Any) -> Any:
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, ufl.classes.Condition) else value


def _truth(value: Any) -> Any:
    return value if isinstance(value, ufl.classes.Condition) else ufl.ne(value, 0)


def _clip(value: Any, lower: Any, upper: Any) -> Any:
    value = value if lower is None else ufl.max_value(value, lower)
    return value if upper is None else ufl.min_value(value, upper)


#: By NumPy's names. These take numbers.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(ufl, n) for n in "exp sqrt sin cos tan sinh cosh tanh sign erf".split()},
    **{f"arc{n}": getattr(ufl, f"a{n}") for n in ("sin", "cos", "tan", "tan2")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul},
    **{"divide": operator.truediv, "power": operator.pow, "negative": operator.neg},
    **{"less": ufl.lt, "less_equal": ufl.le, "greater": ufl.gt, "greater_equal": ufl.ge},
    **{"equal": ufl.eq, "not_equal": ufl.ne, "log": ufl.ln, "absolute": abs, "clip": _clip},
    **{"maximum": ufl.max_value, "minimum": ufl.min_value, "positive": lambda a: a},
    **{"zeros_like": lambda a: 0.0, "ones_like": lambda a: 1.0, "full_like": lambda a, b: b},
    "square": lambda a: a * a,
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "heaviside": lambda a, b: ufl.conditional(a > 0, 1, ufl.conditional(a < 0, 0, b)),
}
#: These take conditions.
_LOGIC = {"logical_and": ufl.And, "logical_or": ufl.Or, "logical_not": ufl.Not}
_LOGIC |= {"bitwise_and": ufl.And, "bitwise_or": ufl.Or, "invert": ufl.Not}


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """UFL that NumPy takes for an array."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return NotImplemented
        target = options.pop("out", [None])[0]
        found = self.__array_function__(ufunc, (), inputs, options)
        if target is not None:  # as in v += x
            target.value = found.value
        return found

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        name, values = function.__name__, list(map(_plain, inputs))
        if options:
            return NotImplemented
        if name in _LOGIC:
            return _Symbol(_LOGIC[name](*map(_truth, values)))
        if name == "where":
            return _Symbol(ufl.conditional(_truth(values[0]), *map(_number, values[1:])))
        if name == "add" and all(isinstance(v, ufl.classes.Condition) for v in values):
            return _Symbol(ufl.Or(*values))  # as NumPy adds truth values
        return _Symbol(_OPERATIONS[name](*map(_number, values)))

    def __bool__(self) -> bool:
        raise TypeError("A field has no single truth value.")

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("A symbol has no values.")


def _plain(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.item()
    return value.value if isinstance(value, _Symbol) else value


def needed_arguments(function: Callable[..., object]) -> list[str]:
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        return [
            p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
        ]
    return []


def field_of(name: str, function: Callable[..., object], mesh: Mesh) -> Expr:
    """As UFL, which may be complex."""
    for coordinates in (map(_Symbol, fd.SpatialCoordinate(mesh)), fd.SpatialCoordinate(mesh)):
        # Whatever goes wrong with symbols will show again with numbers, if it is a fault.
        with suppress(Exception):
            found = ufl.as_ufl(_number(_plain(function(*coordinates))))
            return found if ufl.domain.extract_domains(found) else found * fd.Constant(1.0)
    real, imag = _interpolated(name, function, mesh)
    return real + 1j * imag if largest(mesh.comm, np.abs(imag.dat.data_ro)) else real  # type: ignore[operator]


def _interpolated(name: str, function: Callable[..., object], mesh: Mesh) -> list[Function]:
    cell, geometry = mesh.ufl_cell(), mesh.coordinates.function_space()
    dimension, family = mesh.geometric_dimension, "DG" if cell.is_simplex else "DQ"
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
    corners = corners[geometry.cell_node_map().values]

    def at(reference: Array) -> np.ndarray:
        points = (tabulate(geometry, reference) @ corners).reshape(-1, dimension)
        with shared_errors(mesh.comm):
            return sampled(name, function, points).reshape(-1, len(reference))

    for degree in _DEGREES[dimension]:
        space = fd.FunctionSpace(mesh, family, min(degree, highest_degree(cell.cellname)))
        between = reference_nodes(fd.FunctionSpace(mesh, family, degree - 1))
        values = at(reference_nodes(space))
        error = largest(mesh.comm, np.abs(values @ tabulate(space, between).T - at(between)))
        if (error := error / (largest(mesh.comm, np.abs(values)) or math.inf)) < _WANTED_ERROR:
            break
    if error > _HARMFUL_ERROR:
        warn_accuracy(
            f"{name} could only be interpolated, and that is off by {error:.1g} of its largest "
            "value. Put its jumps on the faces of cells, refine the mesh, or write it with "
            "NumPy's elementwise functions and np.where alone, which are taken exactly."
        )
    parts = [fd.Function(space, name=name) for _ in "ri"]
    for part, nodal in zip(parts, (values.real, values.imag)):
        part.dat.data_wo[space.cell_node_map().values] = nodal
    return parts


def sampled(name: str, function: Callable[..., object], points: Array) -> np.ndarray:
    example = f"lambda {', '.join('xyz'[: points.shape[1]])}: np.exp(1j * x)"
    try:
        found = function(*points.T.copy())
    except (TypeError, ValueError):
        try:  # written for one point at a time
            found = np.array([function(*point) for point in points.tolist()]).T
        except TypeError as error:
            raise TypeError(
                f"{name} failed on the coordinates ({error}); write it like {example}."
            ) from error
    if isinstance(found, tuple) and len(found) == 2:
        found = found[0] + 1j * found[1]
    values = np.asarray(found)
    if values.dtype.kind not in "biufc" or values.shape not in ((), (len(points),)):
        raise ValueError(f"{name} must return one number for each point, like {example}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is NaN or infinite somewhere on the mesh; look for a division by zero, or a "
            "root or logarithm of a negative number."
        )
    return np.broadcast_to(values, len(points)).astype(complex)
