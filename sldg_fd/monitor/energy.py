"""The drift of an energy that the equation conserves."""

from collections.abc import Sequence

import numpy as np

from ..flows.base import Pace
from ..flows.turns import StillTurn
from ..kernels.layout import BatchState
from ..observables import Meter
from ..schemes import Integrator
from ..support.parallel import largest, total
from ..support.types import Array
from .component import TINY, ComponentMonitor


def is_conserved(integrator: Integrator) -> bool:
    """Whether no noise, drive, loss or gain changes the energy."""
    problem = integrator.problem
    terms = [term for each in (problem, *problem.parts) for term in each.terms]
    effects = [each.discrete.coefficients.latest for each in (integrator, *integrator.parts)]
    return (
        not problem.drivers
        and not any(problem.clock.drives(term.inputs) for term in terms)
        and not any(each.the(Pace) for each in effects)
        and all(flow.has_energy and flow.keeps_charge for each in effects for flow in each.flows)
    )


class Energy:
    def __init__(
        self, integrator: Integrator, meter: Meter, components: Sequence[ComponentMonitor]
    ) -> None:
        self._integrator, self._meter, self._components = integrator, meter, components

    @property
    def revision(self) -> int:
        """It grows when a script changes the data, and with them the energy."""
        owners = self._integrator, *self._integrator.parts
        return sum(each.discrete.coefficients.revision for each in owners)

    def __call__(self, state: BatchState) -> tuple[Array, Array]:
        """Each sample's Hamiltonian, and the size beside which its errors count.

        That is the kinetic energy plus the size of the rest. It leaves out a potential's offset,
        and most of the energy of a white noise.
        """
        whole = self._meter({"energy": "hamiltonian"}, state)["energy"]
        comm, count = self._integrator.problem.mesh.comm, len(state.samples)
        rest, offset, size = whole.copy(), np.zeros(count), np.full(count, TINY)
        for component, u in zip(self._components, self._integrator.views(state.u)):
            part, operator = component.integrator, component.integrator.discrete.kinetic
            shares = [component.meter.kinetic(u), part.kernels.charges(u)]
            kinetic, charge = total(comm, shares)[:, :count]
            rest -= kinetic
            if still := part.discrete.coefficients.latest.the(StillTurn):
                offset -= largest(comm, operator.sign * still.values) * charge
            if component.white:
                vacuum = component.white.at(state.t).charge * operator.mean_stiffness
                kinetic = np.maximum(kinetic - 0.8 * vacuum, 0.1 * kinetic)
            size += kinetic + operator.least_energy * charge
        return whole, size + np.minimum(np.abs(rest), np.abs(rest - offset))
