"""Measures any observables on a batch."""

from collections.abc import Callable
from functools import reduce
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..cells.kernels import CellKernels
from ..flows.base import DispersionFactor
from ..kernels.layout import BatchState, StateLayout
from ..space import BatchKernels, DiscreteComponent, Discretisation
from ..support.parallel import free_garbage, total
from ..support.types import Array
from ..terms import NoiseTerm
from ..terms.base import DensityIntegrals
from .kinds import BatchMeasurement, BatchObservable, Observables, OfComponent, plain
from .one_by_one import OneByOne

_EVENT = PETSc.Log.Event("SLDGObserve")


class Meter:
    """Measures observables on the states of one discretisation, for batches with so many lanes."""

    def __init__(self, discrete: Discretisation, lanes: int) -> None:
        self._discrete, self._lanes = discrete, lanes
        self._comm = discrete.equation.mesh.comm
        self._kernels = BatchKernels(discrete, lanes)
        self._one_by_one = OneByOne(discrete)
        #: By observable and by component, its definition and what was prepared for that.
        self._prepared = WeakKeyDictionary[
            BatchObservable, dict[int | None, tuple[object, BatchMeasurement]]
        ]()

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        """The values by name, real or complex, with the samples on the last axis."""
        with _EVENT:
            self._discrete.equation.clock.set(state.t)
            values, slow, known = {}, {}, dict[tuple[str, int], Array]()
            for name, given in observables.items():
                observable, index = (
                    plain(given),
                    given.index if isinstance(given, OfComponent) else None,
                )
                if isinstance(observable, str):
                    values[name] = self._built_in(observable, index, state.u, known)
                elif isinstance(observable, BatchObservable):
                    u = state.u if index is None else self._discrete.by_component(state.u)[index]
                    values[name] = self._measurement(observable, index)(u)
                else:
                    slow[name] = given
            if len(state.samples) < self._lanes:
                values = {name: found[..., : len(state.samples)] for name, found in values.items()}
            if slow:
                values |= self._one_by_one(slow, state)
                values = {name: values[name] for name in observables}
            return values

    def _built_in(
        self, name: str, index: int | None, u: Array, known: dict[tuple[str, int], Array]
    ) -> Array:
        """It is of one component, or of all. ``known`` keeps what each component has given."""
        discrete = self._discrete
        if name == "hamiltonian":
            owner = discrete if index is None else discrete.components[index]
            return 2 * owner.space.sign * self._built_in("energy", index, u, known)
        shares = []
        for each in range(len(discrete.components)) if index is None else [index]:
            if (name, each) not in known:
                known[name, each] = self._of_component(name, each, discrete.by_component(u)[each])
            shares.append(known[name, each])
        if name == "energy" and index is None:
            for flow in discrete.shared():
                shares.append(total(self._comm, flow.energy(self._kernels.whole, u)))
        return reduce(np.maximum if name == "peak" else np.add, shares)

    def _of_component(self, name: str, index: int, u: Array) -> Array:
        share = _BUILT_IN[name](
            self._discrete.components[index], self._kernels.components[index], u
        )
        if self._comm.size > 1:
            share = np.ascontiguousarray(share)
            self._comm.Allreduce(MPI.IN_PLACE, share, MPI.MAX if name == "peak" else MPI.SUM)
        return share

    def _measurement(self, observable: BatchObservable, index: int | None) -> BatchMeasurement:
        prepared, definition = self._prepared.setdefault(observable, {}), observable.definition
        if index not in prepared or prepared[index][0] is not definition:
            free_garbage(self._comm)
            equation, kernels = self._discrete.equation, self._kernels
            if index is None:
                measure = observable.measure_for(equation, kernels.whole)
            else:
                measure = observable.measure_for(
                    equation.components[index], kernels.components[index]
                )
            prepared[index] = definition, measure
        return prepared[index][1]


def _energy(component: DiscreteComponent, cells: CellKernels, u: Array) -> Array:
    space, coefficients = component.space, component.coefficients
    energy = space.kinetic_energy(cells, u) * (space.sign / 2)
    if coefficients.latest.the(DispersionFactor):
        energy *= cast("DispersionFactor", coefficients().the(DispersionFactor)).at(
            component.equation.clock.now
        )
    for term, values in coefficients.by_term.items():
        if not isinstance(term, NoiseTerm):
            energy += term.energy(values(), DensityIntegrals(cells, u))
    return energy


def _momentum(component: DiscreteComponent, cells: CellKernels, u: Array) -> Array:
    momentum = component.space.momentum(cells, u)
    return momentum[0] if len(momentum) == 1 else momentum


def _angular_momentum(component: DiscreteComponent, cells: CellKernels, u: Array) -> Array:
    """Im ∫ conj(u) (x ∂_y - y ∂_x) u."""
    basis, (along_x, along_y, *_) = component.basis, component.space.slopes(u)
    x, y = basis.quadrature.points.T[:2]
    turned = basis.multiplied(x, along_y) - basis.multiplied(y, along_x)
    return StateLayout.products(StateLayout.times_i(u), turned)


#: Each gives this rank's share, for one component.
_BUILT_IN: dict[str, Callable[[DiscreteComponent, CellKernels, Array], Array]] = {
    "charge": lambda component, cells, u: cells.charges(u),
    "energy": _energy,
    "momentum": _momentum,
    "gradient": lambda component, cells, u: component.space.squared_gradient(cells, u),
    "peak": lambda component, cells, u: cells.peaks(u),
    "angular_momentum": _angular_momentum,
}


def of_one_sample(value: np.ndarray) -> float | complex | np.ndarray:
    """What a meter gave for a batch of one, as users get it."""
    return value[..., 0] if value.ndim > 1 else value.item()
