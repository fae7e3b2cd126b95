"""The terms' values at the quadrature points, kept in step with the user's changes."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import fields
from functools import reduce
from typing import Any

from ..expressions.data import Tracked
from ..mesh.quadrature import Quadrature
from ..terms import Term, TermValues


class Coefficients:
    def __init__(self, terms: Sequence[Term], quadrature: Quadrature) -> None:
        comm = quadrature.mesh.comm
        #: For each term, a function that gives its present values.
        self.by_term = {t: Tracked(t.inputs, t.evaluator(quadrature), comm) for t in terms}
        self._parts = list[TermValues]()
        #: What the last call gave.
        self.latest = TermValues()

    def __call__(self) -> TermValues:
        """The sum over the terms. The same object comes back while none of them changes."""
        parts = [values() for values in self.by_term.values()]
        if len(parts) != len(self._parts) or any(map(operator.is_not, parts, self._parts)):
            self._parts = parts
            self.latest = TermValues(**{f.name: _sum(parts, f.name) for f in fields(TermValues)})
        return self.latest


def _sum(parts: Sequence[TermValues], name: str) -> Any:
    """Only arrays and numbers add up; a second noise would need draws of its own."""
    given = [value for part in parts if (value := getattr(part, name)) is not None]
    return reduce(operator.add, given) if given else None
