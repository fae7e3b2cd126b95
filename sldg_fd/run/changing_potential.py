"""A potential that a script changes in step after step."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..flows.turns import StillTurn
from ..space import DiscreteComponent
from ..support.parallel import largest

#: The most, in radians, by which the change may turn one place against another in a step.
_MOST_KICKED = 0.5


class ChangingPotential:
    """The schemes build matrices from a potential that stands still, which takes many steps' time.

    So from the second change in a row they keep their matrices, and take the difference as they
    would a term that depends on time.
    """

    def __init__(self, component: DiscreteComponent, dt: float) -> None:
        self._coefficients, self._dt = component.coefficients, dt
        self._comm = component.equation.mesh.comm
        self._last = self._in_matrices = self._coefficients().the(StillTurn)
        self._has_changed = False

    @contextmanager
    def during_a_step(self) -> Iterator[None]:
        present = self._coefficients().the(StillTurn)
        goes_on = self._has_changed and present is not self._last
        self._has_changed, self._last = present is not self._last, present
        if not (goes_on and self._is_near(present)):
            self._in_matrices = present
        self._coefficients.standing = self._in_matrices
        try:
            yield
        finally:
            self._coefficients.standing = None

    def _is_near(self, present: StillTurn | None) -> bool:
        assert present is not None and self._in_matrices is not None
        change = present.values - self._in_matrices.values
        spread = largest(self._comm, change) + largest(self._comm, -change)
        return spread * self._dt <= _MOST_KICKED
