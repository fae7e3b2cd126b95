"""Numbers are compared to a tolerance, since a hash would change with the partition's round-off."""

import math
from collections.abc import Mapping

import numpy as np

from ...expressions.formula import same_text

_TOLERANCE = 1e-9
#: For data that a solver has made. It stops at a tolerance, and not at the same digit everywhere.
_TOLERANCE_IF_COMPUTED = 1e-6


def differences(
    ours: Mapping[str, object], theirs: Mapping[str, object], computed: tuple[str, ...] = ()
) -> list[str]:
    """The names under which two fingerprints, or two sets of parameters, disagree.

    Names that begin with one of ``computed`` are compared less strictly.
    """

    def agree(name: str) -> bool:
        tolerance = _TOLERANCE_IF_COMPUTED if name.startswith(computed) else _TOLERANCE
        return _agree(ours.get(name), theirs.get(name), tolerance)

    return [name for name in dict.fromkeys([*ours, *theirs]) if not agree(name)]


def _agree(a: object, b: object, tolerance: float) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        if a.shape != b.shape or a.dtype.kind != "f":
            return np.array_equal(a, b)
        return bool((np.abs(a - b) <= tolerance * np.maximum(a[..., -1:], b[..., -1:])).all())
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-13)
    if isinstance(a, str) and isinstance(b, str) and a != b:
        return same_text(a, b, tolerance)
    return type(a) is type(b) and bool(a == b)
