"""Measures any observables on a batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete import discretise
from ..discrete.cell_kernels import CellKernels
from ..mesh import spaces
from ..problem import Problem
from ..schemes import BatchState
from ..solvers.sparse import BatchMatrix
from ..support.firedrake_types import Mat
from ..support.parallel import total
from ..support.types import Array
from ..terms.density_law import DensityLaw
from .kinds import BatchObservable, Measure, Observables
from .one_by_one import OneByOne

_EVENT = PETSc.Log.Event("SLDGObserve")


class _DensityIntegrals:
    """Integrals over one state. A weighted one gives the charge too."""

    def __init__(self, kernels: CellKernels, weights: Array, u: Array) -> None:
        self._kernels, self._any_weight, self._u = kernels, weights, u
        self._charge: Array | None = None

    def charge(self) -> Array:
        if self._charge is None:
            return self._kernels.density_integrals(self._u, self._any_weight)[0]
        return self._charge

    def weighted(self, weight: Array) -> Array:
        self._charge, result = self._kernels.density_integrals(self._u, weight)
        return np.asarray(result)

    def primitive(self, law: DensityLaw) -> Array:
        return self._kernels.for_law(law).primitive(self._u)


class Meter:
    """Measures observables on the states of one problem, for batches of ``lanes`` samples."""

    def __init__(self, problem: Problem, lanes: int) -> None:
        self._problem, self._lanes, self._comm = problem, lanes, problem.mesh.comm
        discrete = discretise(problem)
        self._operators, self._coefficients = discrete.operators, discrete.coefficients
        self._kernels, self._one_by_one = CellKernels(self._operators, lanes), OneByOne(problem)
        self._measures = WeakKeyDictionary[BatchObservable, tuple[object, Measure]]()
        self._matrices = dict[int, BatchMatrix]()
        #: The names of the observables that have returned a bool.
        self.events = self._one_by_one.events

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        """The values by name, real or complex, with the samples on the last axis."""
        with _EVENT:
            self._problem.set_time(state.t)
            built_in = self._built_in(
                {o for o in observables.values() if isinstance(o, str)}, state.u
            )
            values, slow, count = {}, {}, len(state.samples)
            for name, observable in observables.items():
                if isinstance(observable, str):
                    values[name] = built_in[observable][..., :count]
                elif isinstance(observable, BatchObservable):
                    values[name] = self._measure(observable)(state.u)[..., :count]
                else:
                    slow[name] = observable
            if slow:
                values.update(self._one_by_one(slow, state))
        return values

    def _built_in(self, names: set[str], u: Array) -> dict[str, Array]:
        integrals, found = _DensityIntegrals(self._kernels, self._operators.weights, u), {}
        # The energy comes first, since its passes give the charge for nothing.
        if not names.isdisjoint(("energy", "hamiltonian")):
            energy = found["energy"] = total(self._comm, self._energy(u, integrals))
            found["hamiltonian"] = 2 * self._operators.sign * energy
        sums: dict[str, Callable[[], Array]] = {
            "charge": integrals.charge,
            "gradient": lambda: self.squared_gradient(u),
            "momentum": lambda: self._momentum(u),
        }
        found |= {name: total(self._comm, local()) for name, local in sums.items() if name in names}
        if "peak" in names:
            found["peak"] = self._kernels.largest_density(*self._peak_points, u)
            self._comm.Allreduce(MPI.IN_PLACE, found["peak"], MPI.MAX)
        return found

    def _batched(self, matrix: Mat) -> BatchMatrix:
        if id(matrix) not in self._matrices:
            self._matrices[id(matrix)] = BatchMatrix(matrix, 1, self._lanes)
        return self._matrices[id(matrix)]

    def _quadratic(self, u: Array, sign: float, roots: list[Mat], penalty: Mat | None) -> Array:
        """Summing |Gu|² avoids the cancellation in u*Ku."""
        result = sign * sum(self._batched(root).squared_product(u) for root in roots)
        if penalty is not None:
            result = result + self._batched(penalty).products(u)[1]
        return np.asarray(result)

    def squared_gradient(self, u: Array) -> Array:
        """This rank's share of ∫|∇u|², with any penalty."""
        return self._quadratic(u, 1.0, self._operators.gradient, self._operators.plain_penalty)

    def _energy(self, u: Array, integrals: _DensityIntegrals) -> Array:
        operators = self._operators
        energy = self._quadratic(u, operators.sign, operators.roots, operators.penalty) / 2
        for term, values in self._coefficients.by_term.items():
            energy += term.energy(values(), integrals)
        return energy

    def _momentum(self, u: Array) -> Array:
        components = np.array([self._batched(d).products(u)[2] for d in self._operators.gradient])
        return np.asarray(components[0]) if len(components) == 1 else components

    @cached_property
    def _peak_points(self) -> tuple[Array, Array]:
        """Evenly spaced points that determine |u|², with the vertices among them."""
        lattice = spaces.reference_lattice(self._problem.mesh, max(2 * self._problem.degree, 1))
        return self._operators.basis_at(lattice)

    def _measure(self, observable: BatchObservable) -> Measure:
        known, definition = self._measures.get(observable), observable.definition
        if known is None or known[0] is not definition:
            measure = observable.measure_for(self._problem, self._kernels)
            known = self._measures[observable] = definition, measure
        return known[1]
