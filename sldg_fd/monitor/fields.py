"""Which of a problem's fields, beside the potential, the quadrature misjudges most."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..equation.problem import Problem
from ..expressions.data import Tracked
from ..mesh.features import missed_share
from ..space import discretise
from ..support.firedrake_types import Expr
from ..support.types import Array

_KNOWN = WeakKeyDictionary[Problem, dict[str, Tracked[float]]]()


def fields_of_terms(problem: Problem) -> dict[str, list[Expr]]:
    return {term.keyword: term.fields() for term in problem.terms + problem.shared_terms}


def missed_fields(problem: Problem) -> dict[str, float]:
    """By keyword, at the present time. The place of the initial value counts most."""
    if problem not in _KNOWN:
        density: Array = np.square(discretise(problem).initial_values()).sum(axis=1)
        share = partial(missed_share, problem.quadrature, problem.space, density=density)
        groups = fields_of_terms(problem) | {"initial": list(problem.initial)}
        _KNOWN[problem] = {
            name: Tracked(fields, partial(share, fields), problem.mesh.comm)
            for name, fields in groups.items()
        }
    return {name: share() for name, share in _KNOWN[problem].items()}
