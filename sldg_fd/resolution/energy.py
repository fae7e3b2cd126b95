"""The balance of energy: what a run gains beyond the work of its noises, drive and damping.

The energy is a linear part L, kinetic and from the potential that stands still, plus a nonlinear
part N. A drift keeps L, and a real multiplier keeps N. So it is enough to measure L where a step
passes between the nonlinearity and the terms that do work, and N around damping and forcing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..observables import Meter
from ..problem import Problem
from ..schemes import Integrator
from ..support.parallel import largest
from ..support.types import Array
from ..terms.density_law import DensityLaw

#: By the part of a step: whether its change of L, and of N, is the scheme's own. None: no change.
_COUNTS = {
    "drift": (None, True),
    "nonlinear": (True, None),
    "turn": (False, None),
    "damp": (False, False),
    "force": (False, False),
}


class Energies(NamedTuple):
    """This rank's shares, with the physicist's sign, for each lane."""

    #: Only its changes count. They are those of the energy, less all work.
    unexplained: Array
    whole: Array
    kinetic: Array
    nonlinear: Array


def has_work(problem: Problem) -> bool:
    is_driven = problem.potential is not None and problem.clock.drives([problem.potential])
    return bool(problem.modes or problem.forcing or problem.damping is not None or is_driven)


def is_judged(problem: Problem, integrator: Integrator) -> bool:
    """A linear step keeps the balance. The midpoint rule's work is inside its solve, unseen."""
    return problem.nonlinearity is not None and (integrator.is_split or not has_work(problem))


class EnergyBalance:
    """For one batch at a time. Call ``restart``, and then ``before`` for each part of a step."""

    def __init__(self, integrator: Integrator, meter: Meter) -> None:
        problem = integrator.problem
        self._meter, self._kernels, self._discrete = meter, integrator.kernels, integrator.discrete
        self._sign, self._lanes = self._discrete.operators.sign, integrator.lanes
        self._law_moves = any(
            problem.clock.drives(t.inputs) for t in problem.terms if t.keyword == "nonlinearity"
        )
        self._values = self._discrete.coefficients.latest
        self._last_law: DensityLaw | None = None
        self._adopt()

    def _adopt(self) -> None:
        self._values, self._blocks, self.bottom = self._discrete.coefficients.latest, None, 0.0
        if (potential := self._values.linear) is not None:
            self._blocks = self._kernels.shared_blocks(-self._sign * potential)
            #: The least of the physicist's potential.
            self.bottom = -largest(self._discrete.operators.comm, self._sign * potential)

    @property
    def data_changed(self) -> bool:
        """Whether the user has assigned to the potential or the nonlinearity, which is work."""
        ours, latest = self._values, self._discrete.coefficients.latest
        same_law = self._law_moves or ours.nonlinear is latest.nonlinear
        return not (same_law and ours.linear is latest.linear)

    def restart(self) -> None:
        if self.data_changed:
            self._adopt()
        #: What has added up, and whether changes of L and of N count now: after whole steps.
        self._done = np.zeros(self._lanes), True, True

    def begin_step(self) -> None:
        self._sum, self._counts_linear, self._counts_nonlinear = self._done
        self._laws = dict[int, DensityLaw | None]()

    def before(self, part: str, u: Array) -> None:
        (linear, nonlinear), law = _COUNTS[part], self._discrete.coefficients.latest.nonlinear
        if linear is not None and linear != self._counts_linear:
            self._counts_linear, found = linear, self._linear(u)[0]
            self._sum = self._sum - found if linear else self._sum + found
        if nonlinear is not None and nonlinear != self._counts_nonlinear:
            self._counts_nonlinear = nonlinear
            found = self._nonlinear(self._last_law if nonlinear else law, u)
            self._sum, self._last_law = self._sum - found if nonlinear else self._sum + found, law
        if part == "nonlinear":
            self._laws[id(law)] = law

    def end_step(self, old: Array, new: Array) -> None:
        if self._law_moves:  # the change of the law itself is work
            laws = list(self._laws.values()) or [self._discrete.coefficients.latest.nonlinear]
            changes = [self._nonlinear(law, new) - self._nonlinear(law, old) for law in laws]
            self._sum = self._sum + np.mean(changes, axis=0)
        self._done = self._sum, self._counts_linear, self._counts_nonlinear

    def __call__(self, u: Array) -> Energies:
        (linear, kinetic), (so_far, counts_linear, _) = self._linear(u), self._done
        law = (
            self._discrete.coefficients.latest.nonlinear
            if self._law_moves
            else self._values.nonlinear
        )
        nonlinear = self._nonlinear(law, u)
        unexplained = so_far + counts_linear * linear + (not self._law_moves) * nonlinear
        return Energies(unexplained, linear + nonlinear, kinetic, nonlinear)

    def _linear(self, u: Array) -> tuple[Array, Array]:
        kinetic = self._meter.kinetic(u)
        if self._blocks is None:
            return kinetic, kinetic
        return kinetic + self._kernels.block_integrals(u, self._blocks)[1], kinetic

    def _nonlinear(self, law: DensityLaw | None, u: Array) -> Array:
        assert law is not None
        return -self._sign * self._kernels.for_law(law).primitive(u)
