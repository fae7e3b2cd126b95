"""The balance of energy: what a run gains beyond the work of its noises, drive and damping.

The energy is a linear part L, kinetic and from the still potential that the drifts hold, plus a
part N that depends on the density alone. A drift keeps L, and a real multiplier keeps N. So it is
enough to measure L where a step passes between N's own flow and the terms that do work, and N
around damping and forcing.
"""

from typing import NamedTuple

import numpy as np

from ..cells.effects import LocalFlow, Pace
from ..cells.flows import DensityTurn, StillTurn
from ..observables import Meter
from ..schemes import Integrator
from ..support.parallel import largest
from ..support.types import Array


class Energies(NamedTuple):
    """This rank's shares, with the physicist's sign, for each lane."""

    #: Only its changes count. They are those of the energy, less all work.
    unexplained: Array
    whole: Array
    kinetic: Array
    nonlinear: Array


def has_work(integrator: Integrator) -> bool:
    owners = integrator, *integrator.parts
    return any(f.does_work for each in owners for f in each.discrete.coefficients.latest.flows)


def is_judged(integrator: Integrator) -> bool:
    """Without N a step keeps the balance. The work of a changing dispersion is not measured."""
    effects = integrator.discrete.coefficients.latest
    has_a_part = effects.the(DensityTurn) or (
        integrator.may_kick_a_potential and effects.the(StillTurn)
    )
    return bool(has_a_part) and not effects.the(Pace)


class EnergyBalance:
    """For one batch at a time. Call ``restart``, and then ``before`` for each part of a step."""

    _turns_keep_n = True

    def __init__(self, integrator: Integrator, meter: Meter) -> None:
        self._integrator, self._meter, self._kernels = integrator, meter, integrator.kernels
        self._coefficients = integrator.discrete.coefficients
        self._sign = integrator.discrete.kinetic.sign
        self.law_moves = self._coefficients.is_driven(DensityTurn)
        self._adopt()

    def _adopt(self) -> None:
        (self._held, self._kicked), self._law = self._integrator.still_parts, self._latest_law
        #: The least of the physicist's potential.
        self.bottom = 0.0
        if still := self._coefficients.latest.the(StillTurn):
            self.bottom = -largest(self._kernels.basis.comm, self._sign * still.values)

    @property
    def _latest_law(self) -> DensityTurn | None:
        return self._coefficients.latest.the(DensityTurn)

    @property
    def data_changed(self) -> bool:
        """Whether the user has assigned to the potential or the nonlinearity, which is work."""
        same_law = self.law_moves or self._law is self._latest_law
        return not (same_law and (self._held, self._kicked) == self._integrator.still_parts)

    def restart(self) -> None:
        if self.data_changed:
            self._adopt()
        #: What has added up, and whether changes of L and of N count now: after whole steps.
        self._done = np.zeros(self._kernels.lanes), True, True

    def begin_step(self) -> None:
        self._sum, self._counts_linear, self._counts_nonlinear = self._done
        self._laws = list[DensityTurn | None]()

    def before(self, flow: LocalFlow | None, u: Array) -> None:
        """``flow`` is None for a drift."""
        # Whether its change of L, and of N, is the scheme's own. None: it makes no change.
        linear: bool | None = None
        nonlinear: bool | None = True
        if flow is not None:
            linear = not flow.does_work
            nonlinear = None if flow.keeps_density and self._turns_keep_n else linear
        if linear is not None and linear != self._counts_linear:
            self._counts_linear, found = linear, self._linear(u)[0]
            self._sum = self._sum - found if linear else self._sum + found
        if nonlinear is not None and nonlinear != self._counts_nonlinear:
            if not nonlinear:
                self._law_before_work = self._latest_law
            found = self._nonlinear(self._law_before_work, u) + self._in_kicks(u)
            self._counts_nonlinear = nonlinear
            self._sum = self._sum - found if nonlinear else self._sum + found
        if isinstance(flow, DensityTurn) and not flow.does_work and flow not in self._laws:
            self._laws.append(flow)

    def frozen_turn(self, noise: Array | None, drive: Array | None, u: Array, new: Array) -> None:
        """A solve that holds a multiplier keeps the energy with that as a potential."""
        old, now = (self._kernels.density_integrals(v, drive, noise) for v in (u, new))
        self._sum = self._sum - self._sign * (now - old) / self._integrator.dt

    def end_step(self, old: Array, new: Array) -> None:
        self.before(None, new)
        if self.law_moves:  # the change of the law itself is work
            laws = self._laws or [self._latest_law]
            changes = [self._energy(law, new) - self._energy(law, old) for law in laws]
            self._sum = self._sum + np.mean(changes, axis=0)
        self._done = self._sum, self._counts_linear, self._counts_nonlinear

    def __call__(self, u: Array) -> Energies:
        (linear, kinetic), (so_far, counts_linear, _) = self._linear(u), self._done
        nonlinear, kicked = self.nonlinear_now(u), self._in_kicks(u)
        unexplained = so_far + counts_linear * linear + (not self.law_moves) * nonlinear + kicked
        return Energies(unexplained, linear + nonlinear + kicked, kinetic, nonlinear)

    def nonlinear_now(self, u: Array) -> Array:
        return self._nonlinear(self._latest_law if self.law_moves else self._law, u)

    def _linear(self, u: Array) -> tuple[Array, Array]:
        kinetic = self._meter.kinetic(u)
        return kinetic + self._energy(self._held, u), kinetic

    def _nonlinear(self, law: DensityTurn | None, u: Array) -> Array:
        return self._energy(law, u)

    def _in_kicks(self, u: Array) -> Array:
        """The other part of N: the energy of a still potential that the drifts do not hold."""
        return self._energy(self._kicked, u)

    def _energy(self, flow: StillTurn | DensityTurn | None, u: Array) -> Array:
        if flow is None:
            return np.zeros(self._kernels.lanes)
        return 2 * self._sign * flow.energy(self._kernels, u)
