"""From what a user gives as ``scheme=`` to a scheme."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..equation import AnyProblem
from ..space import discretise
from .base import Scheme
from .composition import Composition
from .midpoint import Midpoint
from .source import coloured_forcing_meets_a_wall
from .split_step import SplitScheme
from .splitting import Splitting
from .tensor import Tensor, term_that_needs_axes

SchemeChoice: TypeAlias = str | Scheme | Composition | None

#: By the names under which users choose them and files store them.
SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Midpoint, Splitting, Tensor)}

_ELSEWHERE = {
    "pade_degree": 'pade_degree belongs to scheme="splitting"; add that, or leave it out.',
    "clip": 'scheme="{}" needs no clipping, and does none; leave clip out.',
}


def _automatic(problems: Sequence[AnyProblem]) -> Scheme:
    """The quickest scheme that keeps its order on all of them."""
    components = [each for problem in problems for each in discretise(problem).components]
    if any(map(coloured_forcing_meets_a_wall, components)) and all(map(Midpoint().suits, problems)):
        return Midpoint()
    return _quickest_splitting(problems)


def _quickest_splitting(problems: Sequence[AnyProblem]) -> SplitScheme:
    if all(map(Tensor().suits, problems)) or any(map(term_that_needs_axes, problems)):
        return Tensor()
    return Splitting()


def chosen_scheme(
    scheme: SchemeChoice,
    clip: object = True,
    problems: Sequence[AnyProblem] = (),
    **keywords: object,
) -> Scheme:
    """Make a scheme from a name or a value, and the options that a call may also take as keywords.

    None is the midpoint rule if that can take all ``problems``, and else "auto".
    The keywords are the splitting's.
    """
    if scheme is None:
        scheme = "midpoint" if all(map(Midpoint().suits, problems)) else "auto"
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(scheme, str) and scheme == "auto":
        scheme = Splitting() if given else _automatic(problems)
    if isinstance(scheme, Composition):
        splitting = Splitting() if given else _quickest_splitting(problems)
        scheme = dataclasses.replace(splitting, composition=scheme)
    if isinstance(scheme, str) and scheme in SCHEMES:
        scheme = SCHEMES[scheme]()
    if not isinstance(scheme, Scheme):
        raise ValueError(
            f"Unknown scheme {scheme!r}; choose from {[*SCHEMES, 'auto']}, or give a value such as "
            "Splitting(pade_degree=3)."
        )
    defaults = {field.name: field.default for field in dataclasses.fields(scheme)}
    if clip is not True and ("clip" in defaults or not isinstance(clip, (bool, np.bool_))):
        given["clip"] = clip
    for name in given:
        if name not in defaults:
            raise ValueError(_ELSEWHERE[name].format(scheme.name))
        if getattr(scheme, name) is not defaults[name]:
            raise ValueError(f"{name} is given both in {scheme} and beside it; give it once.")
    return dataclasses.replace(scheme, **given)  # type: ignore[arg-type]
