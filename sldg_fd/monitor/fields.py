"""Which of a problem's fields, beside the potential, the quadrature misjudges most."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..equation import Component
from ..expressions.data import Tracked
from ..mesh.features import missed_share
from ..space import DiscreteComponent
from ..support.firedrake_types import Expr
from ..support.types import Array

_KNOWN = WeakKeyDictionary[DiscreteComponent, dict[str, Tracked[float]]]()


def fields_of_terms(equation: Component) -> dict[str, list[Expr]]:
    return {term.keyword: term.fields() for term in equation.terms + equation.shared_terms}


def missed_fields(component: DiscreteComponent) -> dict[str, float]:
    """The missed shares by keyword, at present. The place of the initial value counts most."""
    if component not in _KNOWN:
        equation = component.equation
        density: Array = np.square(component.initial_values()).sum(axis=1)
        share = partial(missed_share, equation.quadrature, equation.function_space, density=density)
        groups = fields_of_terms(equation) | {"initial": list(equation.initial)}
        _KNOWN[component] = {
            name: Tracked(fields, partial(share, fields), equation.mesh.comm)
            for name, fields in groups.items()
        }
    return {name: share() for name, share in _KNOWN[component].items()}
