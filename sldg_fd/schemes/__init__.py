"""The time schemes, each for a batch of samples."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..equation.problem import Problem
from ..kernels.layout import BatchState
from ..support.arguments import is_infinity
from .base import Integrator, Scheme
from .drift import Drift, Stage
from .midpoint import Midpoint
from .pade import PadeDrift
from .source import coloured_forcing_meets_a_wall
from .splitting import Splitting
from .tensor import Tensor, term_that_needs_axes

#: By the names under which users choose them and files store them.
SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Midpoint, Splitting, Tensor)}

_ELSEWHERE = {
    "pade_degree": 'pade_degree belongs to scheme="splitting"; add that, or leave it out.',
    "clip": 'scheme="{}" needs no clipping, and does none; leave clip out.',
}


def _automatic(problems: Sequence[Problem]) -> Scheme:
    """The quickest scheme that keeps its order on all of them."""
    has_a_jump = any(not p.names and coloured_forcing_meets_a_wall(p) for p in problems)
    if has_a_jump and all(map(Midpoint().suits, problems)):
        return Midpoint()
    if all(map(Tensor().suits, problems)) or any(map(term_that_needs_axes, problems)):
        return Tensor()
    return Splitting()


def chosen_scheme(
    scheme: str | Scheme | None,
    clip: object = True,
    problems: Sequence[Problem] = (),
    **keywords: object,
) -> Scheme:
    """From a name or a value, and the options that a call may also take as keywords.

    None is the midpoint rule if that can take all ``problems``, and else "auto".
    The keywords are the splitting's.
    """
    if scheme is None:
        scheme = "midpoint" if all(map(Midpoint().suits, problems)) else "auto"
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(scheme, str) and scheme == "auto":
        scheme = Splitting() if given else _automatic(problems)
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
