"""Whether a damping is fast beside the step, where it meets the solution.

A uniform one commutes with the linear step, and is exact at any rate.
"""

import numpy as np

from ..cells.flows import Decay, DensityDecay
from ..cells.thermal import Thermal
from ..schemes import Integrator
from ..support.parallel import total
from ..support.types import Array
from .figures import LOSS_LIMIT

#: Of γ dt. Beyond it, a small remnant would weigh as much as the whole solution.
_FASTEST = 4.0


def mean_loss_rate(integrator: Integrator, u: Array, of_fields: bool = True) -> Array | None:
    """∫|γ||u|² for each lane, if there is a γ. One of the density is averaged from 0 up to that."""
    shares = []
    for part, own in zip(integrator.parts, integrator.views(u)):
        effects, kernels = part.discrete.coefficients.latest, part.kernels
        if nonlinear := effects.the(DensityDecay):
            shares.append(kernels.for_law(nonlinear.law).primitive(own))
        if of_fields and (decay := effects.the(Decay)):
            shares.append(kernels.density_integrals(own, np.abs(decay.rates)))
        if of_fields and (bath := effects.the(Thermal)):
            shares.append(bath.fading(kernels, own))
        shares += [loss for flow in effects.flows if (loss := flow.loss(kernels, own)) is not None]
    return total(integrator.problem.mesh.comm, np.sum(shares, axis=0)) if shares else None


class FastLoss:
    """For a damping that is a field. It looks before the damping has emptied its cells."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, effects = integrator, integrator.discrete.coefficients.latest
        self._decay: Decay | None = None
        self._weight: Array | None = None
        self._is_driven = integrator.discrete.coefficients.is_driven(Decay)
        #: Whether charge only leaves. If so, all that is lost counts; else one step's worth.
        self._only_loses = not any(flow.is_additive for flow in effects.flows)
        #: Even a uniform damping must then be resolved.
        self._is_fed = any(flow.is_additive and not flow.is_balanced for flow in effects.flows)
        self._steps, self._now = list[Array](), list[Array]()

    @property
    def is_needed(self) -> bool:
        """False if the damping is one that it knows to be harmless."""
        decay = self._integrator.discrete.coefficients.latest.the(Decay)
        return self._is_driven or decay is not self._decay or self._weight is not None

    def begin_step(self) -> bool:
        self._now = []
        return self.is_needed

    def before(self, decay: Decay, u: Array) -> None:
        if decay is not self._decay:
            least, most = decay.extremes(self._integrator.problem.mesh.comm)
            dt = self._integrator.dt
            self._decay, self._weight = decay, None
            self._only_loses &= least >= 0
            if (least < most or self._is_fed) and dt * max(most, -least) > LOSS_LIMIT:
                per_step = np.minimum(dt * np.abs(decay.rates), _FASTEST)
                self._weight = -np.expm1(-per_step) * per_step
        if self._weight is not None:
            self._now.append(self._integrator.kernels.density_integrals(u, self._weight))

    def end_step(self) -> None:
        if self._now:
            self._steps.append(sum(self._now[1:], self._now[0]) / len(self._now))
            self._now = []

    @property
    def has_news(self) -> bool:
        return bool(self._steps)

    def figure(self, so_far: Array, charge: Array) -> Array:
        """With the steps since the last call."""
        if not self._steps:
            return so_far
        shares = total(self._integrator.problem.mesh.comm, self._steps)[:, : len(charge)] / charge
        self._steps = []
        if self._only_loses:
            return np.asarray(so_far + shares.sum(axis=0))
        return np.maximum(so_far, np.sqrt(shares.max(axis=0)))
