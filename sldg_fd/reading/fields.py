"""Anything that may be given as a field, as checked UFL on a mesh."""

import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl

from ..errors import warn_accuracy
from ..expressions.calls import Approximation, Call, CalledField, Sampled, called_number
from ..expressions.complex_data import has_parts, is_plainly_real, split_complex
from ..expressions.data import COMPLEX_REMEDY, computed, is_function, real_scalar
from ..mesh import spaces
from ..mesh.interpolants import interpolant
from ..mesh.quadrature import Quadrature
from ..support.firedrake_types import Constant, Expr, FunctionSpace, Mesh, Pair
from ..support.parallel import shared_errors
from ..support.types import Array
from .arguments import Arguments, LastT, arguments_of_a_field
from .functions import Reading, UserFunction, as_given_now

S = TypeVar("S", bound=Sampled)

#: Of an interpolant, beside the largest value.
_HARMFUL_ERROR = 1e-4
#: By dimension.
_DEGREES = {1: (4, 8, 16), 2: (4, 8, 12), 3: (3, 6)}


class FieldReader:
    """``clocks`` are the Constants that hold the time. The first stands for it in formulas."""

    def __init__(self, mesh: Mesh, clocks: Sequence[Constant] = ()) -> None:
        self._mesh, self._clocks = mesh, clocks

    def real(
        self, name: str, value: object, last_t: LastT = "unclear", in_forms: bool = False
    ) -> Expr:
        """If it is to stand ``in_forms``, Firedrake must be able to evaluate it."""
        if is_function(value):
            reading = self._reading(name, value, last_t)
            if reading.is_complex:
                raise TypeError(f"{name} is complex, but must be real. {COMPLEX_REMEDY}")
            (value,) = self._parts(reading, ["whole"], in_forms)
        return real_scalar(name, value, self._mesh)

    def uniform(self, name: str, value: object) -> Expr:
        """A real number, which may depend on the time."""
        if is_function(value):
            reading = as_given_now(value).reading(
                name, self._mesh, Arguments(0, True), self._clocks
            )
            if reading.is_complex:
                raise TypeError(f"{name} is complex, but must be real.")
            (value,) = self._parts(reading, ["whole"])
        if ufl.domain.extract_domains(expression := real_scalar(name, value, self._mesh)):
            raise ValueError(f"{name} varies with position, which it may not; give a number.")
        return expression

    def complex_parts(
        self, name: str, function: object, last_t: LastT, in_forms: bool = False
    ) -> list[Any]:
        """Of a function. The imaginary one is the number 0 if that is known to vanish."""
        return self._complex_parts(self._reading(name, function, last_t), in_forms)

    def pair(
        self,
        name: str,
        value: object,
        space: FunctionSpace,
        rule: Quadrature,
        last_t: LastT = "position",
    ) -> Pair:
        """A function that stands still, or a state on another mesh, is projected onto ``space``."""
        if isinstance(value, np.ndarray) and value.shape in ((), (2,)):
            value = value.tolist()
        parts: Sequence[Any]
        if isinstance(value, ufl.core.expr.Expr):
            parts = split_complex(name, value)
        elif has_parts(value) or isinstance(value, numbers.Complex):
            parts = value.real, value.imag  # type: ignore[attr-defined]
            if isinstance(parts[0], fd.Function) and parts[0].function_space().mesh() != self._mesh:
                nodal = rule.projected(rule.transferred(name, parts), space)
                parts = [computed(spaces.nodal_function(space, p, name)) for p in _split(nodal)]
        elif is_function(value):
            call = (reading := self._reading(name, value, last_t)).call
            if call is None or call.moves or call.parameters:
                parts = self._complex_parts(reading)
            else:
                parts = self._projected(reading.checked_call(), space, rule)
        else:
            parts = _two_parts(name, value)
        return self.real(name, parts[0], last_t), self.real(name, parts[1], last_t)

    def _reading(self, name: str, value: object, last_t: LastT) -> Reading:
        function: UserFunction = as_given_now(value)
        dimension = spaces.dimension(self._mesh)
        arguments = arguments_of_a_field(name, function.needed, dimension, last_t)
        if arguments.takes_time and not self._clocks:
            raise ValueError(f"{name} takes the time, which it may not here; leave that out.")
        return function.reading(name, self._mesh, arguments, self._clocks)

    def _complex_parts(self, reading: Reading, in_forms: bool = False) -> list[Any]:
        may_turn_complex = reading.call is not None and reading.call.moves
        if reading.is_complex or may_turn_complex:
            return self._parts(reading, ["real", "imag"], in_forms)
        return [*self._parts(reading, ["whole"], in_forms), 0.0]

    def _parts(self, reading: Reading, parts: list[str], in_forms: bool = False) -> list[Any]:
        if reading.trace is not None:
            found = reading.trace.in_terms_of([fd.SpatialCoordinate(self._mesh), *self._clocks])
            return [_as_data(each) for each in found[: len(parts)]]
        call = reading.checked_call()
        if not call.coordinates:
            return [called_number(call, part, self._clocks[0]) for part in parts]
        degrees = _DEGREES[spaces.dimension(self._mesh)]
        space, values, error = interpolant(lambda x: _finite(call, x), self._mesh, degrees)
        if call.moves or not in_forms:
            fields = _functions(CalledField, call, parts, space, values)
            for field in fields:
                field.time = self._clocks[0] if call.moves else None
            return fields
        if error > _HARMFUL_ERROR:
            warn_accuracy(
                f"{call.name} could only be interpolated, and that is off by {error:.1g} of its "
                "largest value. Put its jumps on the faces of cells, refine the mesh, or write it "
                "with NumPy's elementwise functions and np.where alone, which are taken exactly."
            )
        return _functions(Approximation, call, parts, space, values)

    def _projected(self, call: Call, space: FunctionSpace, rule: Quadrature) -> Sequence[Any]:
        points = rule.points
        with shared_errors(self._mesh.comm):
            values = _finite(call, points)
        nodal = rule.projected(values, space)
        return _functions(Approximation, call, ["real", "imag"], space, nodal)


def _as_data(part: Any) -> Any:
    """A plain number goes into a Constant, so that another needs no compiler."""
    if isinstance(part, ufl.classes.Zero):
        return 0.0
    return float(part) if isinstance(part, ufl.classes.RealValue) else part


def _split(values: np.ndarray) -> tuple[Array, Array]:
    return values.real, values.imag


def _functions(
    kind: type[S], call: Call, parts: list[str], space: FunctionSpace, values: np.ndarray
) -> list[S]:
    found = []
    for part, nodal in zip(parts, _split(values)):
        function: Any = kind(space, spaces.nodal_function(space, nodal, "").dat, call.name)  # type: ignore[call-arg]
        function.call, function.part = call, part
        found.append(function)
    return found


def _finite(call: Call, points: Array) -> np.ndarray:
    if not np.isfinite(values := call(points) if len(points) else np.zeros(0)).all():
        raise ValueError(
            f"{call.name} is NaN or infinite somewhere on the mesh; look for a division by zero, "
            "or a root or logarithm of a negative number."
        )
    return values.astype(complex)


def _two_parts(name: str, value: object) -> tuple[Any, Any]:
    parts = tuple(value) if isinstance(value, (tuple, list)) else (value, 0.0)
    if len(parts) != 2:
        raise ValueError(
            f"{name} has {len(parts)} parts; give one value, or a (real, imaginary) pair."
        )
    if any(isinstance(p, (complex, ufl.core.expr.Expr)) and not is_plainly_real(p) for p in parts):
        raise TypeError(
            f"{name} is a (real, imaginary) pair, but one of its parts is complex. Give one "
            "complex expression, or two real ones. For several overlaps, give a list."
        )
    return parts[0], parts[1]
