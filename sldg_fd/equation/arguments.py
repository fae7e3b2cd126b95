"""The reading of arguments that a ``Problem`` and a ``System`` share."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import ufl

from ..errors import warn_accuracy
from ..expressions.data import rewritten
from ..mesh import spaces
from ..noise import ModalNoise, ShapedNoise
from ..support.arguments import check_magnitude
from ..support.firedrake_types import Mesh
from ..terms import Setting, Term
from ..terms.clock import Clock


def moved(value: Any, old: Mesh, new: Mesh) -> Any:
    """Put the coordinates of ``new`` for those of ``old``, in an argument or a dict of those."""
    if old is new:
        return value
    if isinstance(value, dict):
        return {name: moved(each, old, new) for name, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(moved(each, old, new) for each in value)
    if isinstance(value, ModalNoise):
        return ModalNoise(moved(value.given, old, new))
    if isinstance(value, ShapedNoise):
        shaped = copy.copy(value)
        shaped.noise = moved(value.noise, old, new)
        return shaped
    if isinstance(value, ufl.core.expr.Expr) and spaces.dimension(old) == spaces.dimension(new):
        x = ufl.SpatialCoordinate(new)
        return rewritten(value, lambda node: x if isinstance(node, ufl.SpatialCoordinate) else None)
    return value


def warn_if_timeless(clock: Clock, terms: Iterable[Term]) -> None:
    density = ufl.as_ufl(1.0)
    if not any(clock.drives([*term.inputs, *term.rates(density)]) for term in terms):
        warn_accuracy(
            "time= was given, but no term depends on that Constant. A number that was taken from "
            "it earlier, as by float(t) or np.interp(t, ...), stays fixed. Give the term as a "
            "function with one more argument, such as lambda x, t: ..., and leave time= out. If "
            "only a system's terms use the Constant, give it to the System."
        )


def checked_terms(
    kinds: Sequence[type[Term]], given: Mapping[str, object], setting: Setting
) -> tuple[Term, ...]:
    known = list(dict.fromkeys(kind.keyword for kind in kinds))
    unknown = [keyword for keyword in given if keyword not in known]
    if unknown:
        raise TypeError(
            f"Problem got an unexpected keyword argument {unknown[0]!r}; its terms are {known}."
        )
    for keyword, value in given.items():
        if isinstance(value, (float, complex)) and keyword != "potential" and abs(value) < math.inf:
            check_magnitude(keyword, abs(value), may_be_tiny=True)
    for kind in kinds:
        term = kind.checked(given.get(kind.keyword), setting)
        if term is not None:
            setting = replace(setting, terms=(*setting.terms, term))
    return setting.terms
