"""Checks of the UFL data that users give, and a watch for later changes to it."""

import numbers
import zlib
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Generic, TypeGuard, TypeVar
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import ufl
from ufl.algebra import Product, Sum
from ufl.corealg.traversal import traverse_unique_terminals

from ..support.arguments import real_number
from ..support.firedrake_types import Constant, Data, Expr, Function, FunctionSpace, Mesh
from ..support.parallel import anywhere
from ..support.private_api import with_operands
from ..support.types import Array, Comm
from .calls import Called

T = TypeVar("T")

COMPLEX_REMEDY = (
    "For loss or gain give damping=, for a turn of the phase potential=, and for complex additive "
    "noise forcing=."
)


# By id, since UFL gives == another meaning.
_STAND_INS: WeakValueDictionary[int, Function] = WeakValueDictionary()
_COMPUTED: WeakValueDictionary[int, Function] = WeakValueDictionary()


def computed(function: Function) -> Function:
    """Note that a solver has made it, so that it differs a little between layouts of the ranks."""
    _COMPUTED[id(function)] = function
    return function


def note_format_3(function: Function, make: Callable[[], Function]) -> None:
    """``make`` gives what releases up to format 3 gave in its place."""
    vars(function)["_in_format_3"] = make, zlib.crc32(function.dat.data_ro)


def as_in_format_3(node: Expr) -> Expr | None:
    """A rule for ``rewritten``. It leaves a Function that the user has since changed."""
    if not (isinstance(node, fd.Function) and "_in_format_3" in vars(node)):
        return None
    make, checksum = vars(node)["_in_format_3"]
    return None if anywhere(node.comm, zlib.crc32(node.dat.data_ro) != checksum) else make()


def holds_computed(data: object) -> bool:
    """For a field, a form, a state, or a list of those."""
    if isinstance(data, ufl.Form):
        data = [integral.integrand() for integral in data.integrals()]
    if isinstance(data, (list, tuple)):
        return any(map(holds_computed, data))
    field = data if isinstance(data, ufl.core.expr.Expr) else getattr(data, "real", None)
    functions = terminals([field], fd.Function) if isinstance(field, ufl.core.expr.Expr) else []
    return any(id(function) in _COMPUTED for function in functions)


def stand_in(space: FunctionSpace, name: str) -> Function:
    """A Function that stands for the solution in observables, and holds no data of its own."""
    function = fd.Function(space, name=name)
    _STAND_INS[id(function)] = function
    return function


def terminals(expressions: Iterable[Expr], kind: type | tuple[type, ...]) -> list[Expr]:
    """The distinct leaves of a given type, in a reproducible order.

    The Constants count too that a called function reads, such as the time.
    """
    found = [leaf for expression in expressions for leaf in traverse_unique_terminals(expression)]
    found += [constant for leaf in found if isinstance(leaf, Called) for constant in leaf.reads]
    return list({id(leaf): leaf for leaf in found if isinstance(leaf, kind)}.values())


def rewritten(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """With each outermost part replaced for which ``rule`` gives something."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            new = rule(node)
            done[id(node)] = (
                with_operands(node, map(visit, node.ufl_operands)) if new is None else new
            )
        return done[id(node)]

    return visit(expression)


def without_interpolations(expression: Expr) -> tuple[Expr, list[tuple[Expr, Function]]]:
    """With a new Function for each ``interpolate(f, V)``, and the pairs to assemble into those."""
    pairs = []

    def rule(node: Expr) -> Expr | None:
        if not isinstance(node, fd.Interpolate):
            return None
        pairs.append((node, fd.Function(node.target_space)))
        return pairs[-1][1]

    return rewritten(expression, rule), pairs


def with_numbers_as_data(expression: Expr) -> Expr:
    """With its numbers in one Constant, so that other values need no compiler."""

    def lifted(entry: Callable[[float], Expr]) -> Expr:
        def rule(node: Expr) -> Expr | None:
            if isinstance(node, (fd.Interpolate, ufl.classes.Derivative)):
                return node
            if isinstance(node, ufl.classes.BesselFunction):
                order, argument = node.ufl_operands
                return with_operands(node, [order, rewritten(argument, rule)])
            if isinstance(node, ufl.classes.Power) and _is_whole(power := node.ufl_operands[1]):
                return with_operands(node, [rewritten(node.ufl_operands[0], rule), power])
            return entry(float(node)) if isinstance(node, ufl.classes.RealValue) else None

        return rewritten(expression, rule)

    values = list[float]()

    def note(value: float) -> Expr:
        values.append(value)
        return placeholder

    placeholder = fd.Constant(0.0)
    if lifted(note) is expression:
        return expression
    entries = iter(fd.Constant(values + [0.0]))
    return lifted(lambda _: next(entries))


def with_all_its_constants(expression: Expr) -> Expr:
    """The same scalar. Firedrake's interpolation fails if UFL simplifies a Constant away."""
    constants = terminals([expression], fd.Constant)
    held = sum(constant[(0,) * len(constant.ufl_shape)] for constant in constants)
    return expression + ufl.conditional(fd.Constant(0.0) > 1, held, 0) if constants else expression


def _is_whole(number: Expr) -> bool:
    return isinstance(number, ufl.classes.RealValue) and float(number).is_integer()


def check_stand_ins(name: str, expressions: Iterable[Expr], allowed: Iterable[Function]) -> None:
    used = {id(f) for f in terminals(expressions, fd.Function)} - set(map(id, allowed))
    if not used.isdisjoint(_STAND_INS):
        raise ValueError(
            f"{name} holds the .real or .imag of a Problem, which stand for the solution only in "
            "that problem's UFL observables. For a potential λ|u|², pass nonlinearity=λ; for the "
            "values of a path, use a stepper's .real and .imag."
        )


def real_scalar(
    name: str, value: Data, mesh: Mesh | None = None, stand_ins: Iterable[Function] = ()
) -> Expr:
    """``value`` as a real scalar UFL expression, on ``mesh`` if that is given."""
    value = getattr(value, "as_real_field", value)  # a stationary state
    complex_remedy = f"{name} is complex, but must be real. {COMPLEX_REMEDY}"
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        raise TypeError(complex_remedy)
    if isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and not value.ndim):
        return fd.Constant(real_number(name, value))
    if isinstance(value, ufl.FormSum):  # what UFL makes of a sum of interpolations
        parts = list(zip(value.weights(), value.components()))
        if all(isinstance(part, ufl.core.expr.Expr) for _, part in parts):
            value = reduce(Sum, (Product(ufl.as_ufl(weight), part) for weight, part in parts))
    if not isinstance(value, ufl.core.expr.Expr):
        raise TypeError(
            f"{name} must be a number, a NumPy function, a Function or a UFL expression, not "
            f"{type(value).__name__}; write it in terms of SpatialCoordinate(mesh)."
        )
    if value.ufl_shape or value.ufl_free_indices:
        raise ValueError(f"{name} has shape {value.ufl_shape}; give a scalar expression.")
    if terminals([value], ufl.constantvalue.ComplexValue):
        raise TypeError(complex_remedy)
    if terminals([value], ufl.Argument):
        raise ValueError(f"{name} holds a test or trial function; give a plain expression.")
    for literal in terminals([value], ufl.constantvalue.RealValue):
        real_number(f"A number in {name}", float(literal))
    check_stand_ins(name, [value], stand_ins)
    meshes = ufl.domain.extract_domains(without_interpolations(value)[0])
    if mesh is not None and any(other is not mesh for other in meshes):
        raise ValueError(
            f"{name} lives on another mesh; build it from this mesh's SpatialCoordinate, "
            "or interpolate it onto this mesh first."
        )
    return value


class Watch:
    """Notices when a Constant or Function inside some expressions takes new values."""

    def __init__(self, expressions: Iterable[Expr], but: object = None) -> None:
        found = [t for t in terminals(expressions, (fd.Constant, fd.Function)) if t is not but]
        self._views = [view for t in found for view in _arrays(t.dat.data_ro)]
        # Copies, not version counters: those miss writes through a NumPy view that a user kept.
        self._seen = [view.tobytes() for view in self._views]

    def changed(self) -> bool:
        """Whether this rank's values differ from those at the last ``accept``."""
        return [view.tobytes() for view in self._views] != self._seen

    def accept(self) -> None:
        self._seen = [view.tobytes() for view in self._views]

    def __bool__(self) -> bool:
        return bool(self._views)


class Tracked(Generic[T]):
    """A value that is worked out again when the data in some expressions changes on any rank."""

    def __init__(
        self, expressions: Iterable[Expr], evaluate: Callable[[], T], comm: Comm, but: object = None
    ) -> None:
        self._watch, self._evaluate, self._comm = Watch(expressions, but), evaluate, comm
        self._value = evaluate()

    @property
    def is_stale(self) -> bool:
        return bool(self._watch) and anywhere(self._comm, self._watch.changed())

    def __call__(self) -> T:
        """The same object comes back for as long as the data stays the same."""
        if self.is_stale:
            self._value = self._evaluate()
            self._watch.accept()
        return self._value


def _arrays(data: Array | tuple[Array, ...]) -> tuple[Array, ...]:
    return data if isinstance(data, tuple) else (data,)  # a mixed Function has several


def value_of(uniform: Constant) -> float:
    """The number in a scalar Constant; ``float`` would send it through UFL, which is slow."""
    return float(uniform.dat.data_ro.flat[0])


def is_function(value: object) -> TypeGuard[Callable[..., object]]:
    """Whether it is a Python function. UFL's objects can be called too."""
    return callable(value) and not isinstance(value, (ufl.core.expr.Expr, ufl.BaseForm))


def is_uniform(value: object) -> bool:
    """Whether ``value`` is a scalar Constant or a Function in a "Real" space."""
    if isinstance(value, Called):
        return False
    if isinstance(value, fd.Function):
        return bool(value.ufl_element().family() == "Real" and not value.ufl_shape)
    return isinstance(value, fd.Constant) and np.size(value.dat.data_ro) == 1
