"""Whether a damping is fast beside the step, where it meets the solution.

A uniform one commutes with the linear step, and is exact at any rate.
"""

from __future__ import annotations

import numpy as np

from ..schemes import Integrator
from ..support.parallel import largest, total
from ..support.types import Array
from ..terms.density_law import DensityLaw
from .figures import LOSS_LIMIT

#: Of γ dt. Beyond it, a small remnant would weigh as much as the whole solution.
_FASTEST = 4.0


def mean_loss_rate(integrator: Integrator, u: Array) -> Array:
    """∫|γ||u|² for each lane. A γ of the density is averaged from 0 up to that."""
    rates, kernels = integrator.discrete.coefficients.latest.damping, integrator.kernels
    if isinstance(rates, DensityLaw):
        return total(integrator.problem.mesh.comm, kernels.for_law(rates).primitive(u))
    assert rates is not None
    return total(integrator.problem.mesh.comm, kernels.density_integrals(u, np.abs(rates))[1])


class FastLoss:
    """For a damping that is a field. It looks before the damping has emptied its cells."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, self._latest = integrator, integrator.discrete.coefficients
        self.is_a_law = isinstance(self._latest.latest.damping, DensityLaw)
        self._rates: object = None
        self._weight: Array | None = None
        #: Whether charge only leaves. If so, all that is lost counts; else one step's worth.
        self._only_loses = integrator.problem.forcing is None
        self._steps, self._now = list[Array](), list[Array]()

    def __bool__(self) -> bool:
        return self._integrator.problem.damping is not None and not self.is_a_law

    def begin_step(self) -> None:
        self._now = []

    def before_damping(self, u: Array) -> None:
        if (rates := self._latest.latest.damping) is not self._rates and isinstance(
            rates, np.ndarray
        ):
            comm, dt = self._integrator.problem.mesh.comm, self._integrator.dt
            least, most = -largest(comm, -rates), largest(comm, rates)
            self._rates, self._weight = rates, None
            self._only_loses &= least >= 0
            if least < most and dt * max(most, -least) > LOSS_LIMIT:
                per_step = np.minimum(dt * np.abs(rates), _FASTEST)
                self._weight = -np.expm1(-per_step) * per_step
        if self._weight is not None:
            self._now.append(self._integrator.kernels.density_integrals(u, self._weight)[1])

    def end_step(self) -> None:
        if self._now:
            self._steps.append(sum(self._now[1:], self._now[0]) / len(self._now))

    def figure(self, so_far: Array, charge: Array) -> Array:
        """With the steps since the last call."""
        if not self._steps:
            return so_far
        shares = total(self._integrator.problem.mesh.comm, self._steps)[:, : len(charge)] / charge
        self._steps = []
        if self._only_loses:
            return np.asarray(so_far + shares.sum(axis=0))
        return np.maximum(so_far, np.sqrt(shares.max(axis=0)))
