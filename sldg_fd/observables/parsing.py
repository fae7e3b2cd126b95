"""Check the observables that users ask for."""

from collections.abc import Iterable, Mapping

import firedrake as fd
import ufl

from ..equation import Equation, TermsOnMesh
from ..expressions.data import check_stand_ins, real_scalar, terminals
from ..support.firedrake_types import Expr, Form
from ..support.names import is_text, of_component, place_of
from .kinds import BUILT_IN, RESERVED, BatchObservable, Observable, OfComponent


def parse_observables(equation: Equation, observables: object) -> dict[str, Observable]:
    """Check a name, a dict, or a list of names and dicts, and give the observables by name."""
    if isinstance(observables, (str, Mapping)):
        observables = [observables]
    remedy = 'name your own in a dict, as observables={"name": ...}.'
    if isinstance(observables, ufl.core.expr.Expr) or not isinstance(observables, Iterable):
        raise TypeError(f"observables must be a list or a dict; {remedy}")
    parsed: dict[str, Observable] = {}
    prefixes = tuple(of_component(component, "") for component in equation.names)
    for entry in observables:
        if not isinstance(entry, (str, Mapping)):
            raise TypeError(f"An observable in the list has no name; {remedy}")
        for name, value in ({entry: entry} if isinstance(entry, str) else entry).items():
            if not is_text(name):
                raise ValueError(f"{name!r} cannot name an observable; use any text.")
            is_taken = name in RESERVED or name in parsed or name.startswith(prefixes)
            if is_taken and not (isinstance(value, str) and value == name):
                raise ValueError(f'The name "{name}" is taken; give your observable another.')
            if equation.names:
                parsed |= _of_a_system(equation, name, value)
            else:
                parsed[name] = _checked(equation, name, value)
    return parsed


def built_in_names(equation: Equation) -> list[str]:
    return [*BUILT_IN, *(of_component(c, name) for c in equation.names for name in BUILT_IN)]


def _of_a_system(system: Equation, name: str, value: Observable) -> dict[str, Observable]:
    """A built-in one gives its total too. UFL goes to the components that it is written in."""
    places, found = range(len(system.components)), dict[str, Observable]()
    if isinstance(value, str) and value not in BUILT_IN and "." in value:
        component, _, built_in = value.rpartition(".")
        index = place_of(component, system.names)
        return {name: OfComponent(index, _checked(system.components[index], name, built_in))}
    if isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
        form = _checked(system, name, value)
        used = set(map(id, terminals(integrands(form), fd.Function)))
        owners = [i for i in places if used & set(map(id, system.components[i].stand_ins.values()))]
        if len({id(system.components[index].real) for index in owners}) > 1:
            return {name: form}
        return {of_component(system.names[i], name): OfComponent(i, form) for i in owners}
    if isinstance(value, str) or getattr(value, "is_of_a_system", False):
        found[name] = _checked(system, name, value)
    for index in () if getattr(value, "is_of_a_system", False) else places:
        own = OfComponent(index, _checked(system.components[index], name, value))
        found[of_component(system.names[index], name)] = own
    return found


def _checked(equation: TermsOnMesh, name: str, value: Observable) -> Observable:
    label = f'The observable "{name}"'
    if isinstance(value, str):
        if value not in BUILT_IN:
            raise ValueError(
                f'Unknown observable "{value}"; choose from {list(BUILT_IN)}, or give your own '
                'as observables={"name": UFL or a function of (real, imag)}.'
            )
        if value == "angular_momentum" and equation.dimension == 1:
            raise ValueError('A line has no "angular_momentum"; on a ring, ask for "momentum".')
    elif isinstance(value, BatchObservable):
        value.check(label, equation)
    elif isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
        value = as_form(equation, label, value)
        used = terminals(integrands(value), fd.Function)
        if not any(f is own for f in used for own in equation.stand_ins.values()):
            raise ValueError(
                f"{label} does not depend on the solution; write it in terms of this problem's "
                "problem.real and problem.imag, or use DensityIntegral(weight)."
            )
    elif not callable(value):
        raise TypeError(
            f"{label} must be UFL, a function of (real, imag), or an object such as "
            "DensityIntegral or Overlap."
        )
    return value


def integrands(form: Form) -> list[Expr]:
    return [integral.integrand() for integral in form.integrals()]


def as_form(equation: TermsOnMesh, label: str, value: Form | Expr) -> Form:
    own = equation.stand_ins.values()
    if not isinstance(value, ufl.Form):
        value = real_scalar(label, value, equation.mesh, own) * fd.dx(domain=equation.mesh)
    elif value.arguments() or any(mesh is not equation.mesh for mesh in value.ufl_domains()):
        raise ValueError(f"{label} must be a form on this mesh with no test or trial function.")
    check_stand_ins(label, integrands(value), own)
    return value
