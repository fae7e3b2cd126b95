"""The terms' values at the quadrature points, kept in step with the user's changes."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

from ..mesh.expressions import Tracked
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
            linear = [part.linear for part in parts if part.linear is not None]
            driven = [part.driven for part in parts if part.driven is not None]
            cubic = [part.cubic for part in parts if part.cubic is not None]
            noises = [part.noise for part in parts if part.noise is not None]
            assert len(noises) < 2, "a second noise needs draws of its own"
            self._parts, self.latest = (
                parts,
                TermValues(
                    reduce(operator.add, linear) if linear else None,
                    sum(cubic) if cubic else None,
                    noises[0] if noises else None,
                    reduce(operator.add, driven) if driven else None,
                ),
            )
        return self.latest
