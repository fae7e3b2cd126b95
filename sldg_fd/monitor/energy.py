"""The drift of an energy that the equation conserves."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..flows.base import DispersionFactor
from ..flows.turns import StillTurn
from ..kernels.layout import BatchState
from ..observables import Meter
from ..space import Discretisation
from ..support.parallel import largest, total
from ..support.types import Array
from .component import TINY, ComponentMonitor
from .figures import Readings, readings_with


def is_conserved(discrete: Discretisation) -> bool:
    """Whether no noise, drive, loss or gain changes the energy."""
    equation = discrete.equation
    return (
        not equation.drivers
        and not any(equation.clock.drives(term.inputs) for term in equation.all_terms)
        and not any(each.latest.the(DispersionFactor) for each in discrete.all_coefficients)
        and all(flow.has_energy and flow.keeps_charge for flow in discrete.flows())
    )


class Energy:
    def __init__(
        self, discrete: Discretisation, meter: Meter, monitors: Sequence[ComponentMonitor]
    ) -> None:
        self._discrete, self._meter, self._monitors = discrete, meter, monitors

    @property
    def revision(self) -> int:
        """It grows when a script changes the data, and with them the energy."""
        return sum(each.revision for each in self._discrete.all_coefficients)

    def __call__(self, state: BatchState) -> tuple[Array, Array]:
        """Each sample's Hamiltonian, and the size beside which its errors count.

        That is the kinetic energy plus the size of the rest. It leaves out a potential's offset,
        and most of the energy of a white noise.
        """
        whole = self._meter({"energy": "hamiltonian"}, state)["energy"]
        comm, count = self._discrete.equation.mesh.comm, len(state.samples)
        rest, offset, size = whole.copy(), np.zeros(count), np.full(count, TINY)
        for monitor, u in zip(self._monitors, self._discrete.by_component(state.u)):
            space, cells = monitor.component.space, monitor.cells
            kinetic, charge = total(comm, [space.kinetic_energy(cells, u), cells.charges(u)])[
                :, :count
            ]
            rest -= kinetic
            still = monitor.component.coefficients.latest.the(StillTurn)
            if still is not None:
                offset -= largest(comm, space.sign * still.values) * charge
            if monitor.white:
                vacuum = monitor.white.at(state.t).charge * space.mean_stiffness
                kinetic = np.maximum(kinetic - 0.8 * vacuum, 0.1 * kinetic)
            size += kinetic + space.least_energy * charge
        return whole, size + np.minimum(np.abs(rest), np.abs(rest - offset))


class EnergyWatch:
    """Follows a batch. It remembers each sample's first energy, and the size of that."""

    MEMORY = "first_energy", "energy_size"

    def __init__(self, energy: Energy, state: BatchState, memory: Mapping[str, Array]) -> None:
        self._energy, self._revision = energy, energy.revision
        self._first, self._size = (memory[name] for name in self.MEMORY)
        if not self._size.all():
            self._first[:], self._size[:] = energy(state)

    def read(self, state: BatchState) -> Readings:
        now, size = self._energy(state)
        if self._energy.revision != self._revision:
            self._revision = self._energy.revision
            self._first[:], self._size[:] = now, size
        error = np.abs(now - self._first)
        # What the error itself adds to the size must not hide it.
        size = np.maximum(size - error, self._size)
        return readings_with(energy_error=float(np.max(error / size)))
