"""Check the observables that users ask for."""

from collections.abc import Iterable, Mapping

import firedrake as fd
import ufl

from ..expressions.data import check_stand_ins, real_scalar, terminals
from ..problem import Problem
from ..support.firedrake_types import Expr, Form
from ..support.names import is_text
from .kinds import BUILT_IN, RESERVED, BatchObservable, Observable


def parse_observables(problem: Problem, observables: object) -> dict[str, Observable]:
    """Checked observables by name, from a name, a dict, or a list of names and dicts."""
    if isinstance(observables, (str, Mapping)):
        observables = [observables]
    remedy = 'name your own in a dict, as observables={"name": ...}.'
    if isinstance(observables, ufl.core.expr.Expr) or not isinstance(observables, Iterable):
        raise TypeError(f"observables must be a list or a dict; {remedy}")
    parsed: dict[str, Observable] = {}
    for entry in observables:
        if not isinstance(entry, (str, Mapping)):
            raise TypeError(f"An observable in the list has no name; {remedy}")
        for name, value in ({entry: entry} if isinstance(entry, str) else entry).items():
            if not is_text(name):
                raise ValueError(f"{name!r} cannot name an observable; use any text.")
            if (name in RESERVED or name in parsed) and not (
                isinstance(value, str) and value == name
            ):
                raise ValueError(f'The name "{name}" is taken; give your observable another.')
            parsed[name] = _checked(problem, name, value)
    return parsed


def _checked(problem: Problem, name: str, value: Observable) -> Observable:
    label = f'The observable "{name}"'
    if isinstance(value, str):
        if value not in BUILT_IN:
            raise ValueError(
                f'Unknown observable "{value}"; choose from {list(BUILT_IN)}, or give your own '
                'as observables={"name": UFL or a function of (real, imag)}.'
            )
        if value == "angular_momentum" and problem.dimension == 1:
            raise ValueError('A line has no "angular_momentum"; on a ring, ask for "momentum".')
    elif isinstance(value, BatchObservable):
        value.check(label, problem)
    elif isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
        value = as_form(problem, label, value)
        used = terminals(integrands(value), fd.Function)
        if not any(f is problem.real or f is problem.imag for f in used):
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


def as_form(problem: Problem, label: str, value: Form | Expr) -> Form:
    own = problem.real, problem.imag
    if not isinstance(value, ufl.Form):
        value = real_scalar(label, value, problem.mesh, own) * fd.dx(domain=problem.mesh)
    elif value.arguments() or any(mesh is not problem.mesh for mesh in value.ufl_domains()):
        raise ValueError(f"{label} must be a form on this mesh with no test or trial function.")
    check_stand_ins(label, integrands(value), own)
    return value
