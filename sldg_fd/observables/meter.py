"""Measures any observables on a batch."""

from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..equation.problem import Problem
from ..flows.base import Pace
from ..kernels.layout import BatchState, StateLayout
from ..space import discretise
from ..space.axes import AxisKinetic
from ..support.parallel import free_garbage, total
from ..support.types import Array
from ..terms import NoiseTerm, TimedDispersion
from ..terms.base import DensityIntegrals
from .derivatives import AssembledDerivatives, AxisDerivatives
from .kinds import BatchMeasurement, BatchObservable, Observables
from .one_by_one import OneByOne

_EVENT = PETSc.Log.Event("SLDGObserve")


class Meter:
    """Measures observables on the states of one problem, for batches of ``lanes`` samples."""

    def __init__(self, problem: Problem, lanes: int) -> None:
        self._problem, self._lanes = problem, lanes
        self._comm = problem.mesh.comm
        discrete = discretise(problem)
        self._kinetic, terms = discrete.kinetic, discrete.coefficients.by_term.items()
        self._energetic = [
            (term, values) for term, values in terms if not isinstance(term, NoiseTerm)
        ]
        self._paced = discrete.coefficients if problem.term(TimedDispersion) else None
        self._kernels = discrete.kernels(lanes)
        self._one_by_one = OneByOne(problem)
        self._measures = WeakKeyDictionary[BatchObservable, tuple[object, BatchMeasurement]]()
        self._derivatives = (
            AxisDerivatives(self._kinetic, lanes)
            if isinstance(self._kinetic, AxisKinetic)
            else AssembledDerivatives(discrete, self._kernels)
        )
        self._is_spread = self._comm.size > 1

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        """The values by name, real or complex, with the samples on the last axis."""
        with _EVENT:
            return self._values(observables, state)

    def _values(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        self._problem.set_time(state.t)
        built_in = self._built_in([o for o in observables.values() if isinstance(o, str)], state.u)
        values, slow, count = {}, {}, len(state.samples)
        for name, observable in observables.items():
            if isinstance(observable, str):
                values[name] = built_in[observable]
            elif isinstance(observable, BatchObservable):
                values[name] = self._measure(observable)(state.u)
            else:
                slow[name] = observable
        if count < self._lanes:
            values = {name: found[..., :count] for name, found in values.items()}
        return values | self._one_by_one(slow, state) if slow else values

    def _built_in(self, names: list[str], u: Array) -> dict[str, Array]:
        found = {}
        if "energy" in names or "hamiltonian" in names:
            found["energy"] = self._energy(u)
        if "charge" in names:
            found["charge"] = self._kernels.charges(u)
        if "gradient" in names:
            found["gradient"] = self.squared_gradient(u)
        if "momentum" in names:
            momentum = self._derivatives.momentum(u)
            found["momentum"] = momentum[0] if len(momentum) == 1 else momentum
        if "angular_momentum" in names:
            found["angular_momentum"] = self._angular_momentum(u)
        if self._is_spread:
            found = {name: total(self._comm, share) for name, share in found.items()}
        if "hamiltonian" in names:
            found["hamiltonian"] = 2 * self._kinetic.sign * found["energy"]
        if "peak" in names:
            found["peak"] = self._kernels.peaks(u)
            self._comm.Allreduce(MPI.IN_PLACE, found["peak"], MPI.MAX)
        return found

    def squared_gradient(self, u: Array) -> Array:
        """This rank's share of ∫|∇u|², with any penalty."""
        return self._derivatives.squares(u, weighted=False)

    def kinetic(self, u: Array) -> Array:
        """This rank's share of ∫|a||(∇ - iA)u|², with any penalty."""
        if not self._kinetic.moves:
            return np.zeros(self._lanes)
        found = self._derivatives.squares(u, weighted=True)
        if self._kinetic.gauge is not None:
            found += StateLayout.products(u, self._kinetic.gauge_times(u))
        return found

    def _energy(self, u: Array) -> Array:
        energy = self.kinetic(u) * (self._kinetic.sign / 2)
        if self._paced and (pace := self._paced().the(Pace)):
            energy *= pace.at(self._problem.clock.now)
        for term, values in self._energetic:
            energy += term.energy(values(), DensityIntegrals(self._kernels, u))
        return energy

    def _angular_momentum(self, u: Array) -> Array:
        """Im ∫ conj(u) (x ∂_y - y ∂_x) u."""
        basis, (along_x, along_y, *_) = self._kinetic.basis, self._kinetic.slopes(u)
        x, y = basis.quadrature.points.T[:2]
        turned = basis.multiplied(x, along_y) - basis.multiplied(y, along_x)
        return StateLayout.products(StateLayout.times_i(u), turned)

    def _measure(self, observable: BatchObservable) -> BatchMeasurement:
        known, definition = self._measures.get(observable), observable.definition
        if known is None or known[0] is not definition:
            free_garbage(self._comm)
            measure = observable.measure_for(self._problem, self._kernels)
            known = self._measures[observable] = definition, measure
        return known[1]


def of_one_sample(value: np.ndarray) -> float | complex | np.ndarray:
    """What a meter gave for a batch of one, as users get it."""
    return value[..., 0] if value.ndim > 1 else value.item()
