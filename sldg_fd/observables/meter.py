"""Measures any observables on a batch."""

from __future__ import annotations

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
from ..solvers.sparse import BatchMatrix, SquaredNorm
from ..support.firedrake_types import Mat
from ..support.parallel import free_garbage, total
from ..support.types import Array
from ..terms import Term
from ..terms.density_law import DensityLaw
from .kinds import BatchMeasurement, BatchObservable, Observables
from .one_by_one import OneByOne

_EVENT = PETSc.Log.Event("SLDGObserve")


class _DensityIntegrals:
    """Integrals over the state ``u``. A weighted one gives the charge too."""

    def __init__(self, kernels: CellKernels, weights: Array) -> None:
        self._kernels, self._any_weight = kernels, weights
        #: The last weight, and its blocks.
        self._weight: Array | None = None

    def take(self, u: Array) -> None:
        self._u = u
        self._charge: Array | None = None

    def charge(self) -> Array:
        if self._charge is None:
            return self._kernels.density_integrals(self._u, self._any_weight)[0]
        return self._charge

    def weighted(self, weight: Array) -> Array:
        if weight is not self._weight:
            self._weight, self._blocks = weight, self._kernels.shared_blocks(weight)
        sums = self._kernels.block_integrals(self._u, self._blocks)
        self._charge = sums[0]
        return np.asarray(sums[1])

    def primitive(self, law: DensityLaw) -> Array:
        return self._kernels.for_law(law).primitive(self._u)


class Meter:
    """Measures observables on the states of one problem, for batches of ``lanes`` samples."""

    def __init__(self, problem: Problem, lanes: int) -> None:
        self._problem, self._lanes, self._comm = problem, lanes, problem.mesh.comm
        discrete = discretise(problem)
        self._operators, terms = discrete.operators, discrete.coefficients.by_term.items()
        self._energetic = [pair for pair in terms if type(pair[0]).energy is not Term.energy]
        self._kernels, self._one_by_one = CellKernels(self._operators, lanes), OneByOne(problem)
        self._integrals = _DensityIntegrals(self._kernels, self._operators.weights)
        self._measures = WeakKeyDictionary[BatchObservable, tuple[object, BatchMeasurement]]()
        self._matrices, self._norms = dict[int, BatchMatrix](), dict[int, SquaredNorm]()
        self._is_spread = self._comm.size > 1
        #: The names of the observables that have returned a bool.
        self.events = self._one_by_one.events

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
        self._integrals.take(u)
        found = {}
        # The energy comes first, since its passes give the charge for nothing.
        if "energy" in names or "hamiltonian" in names:
            found["energy"] = self._energy(u)
        if "charge" in names:
            found["charge"] = self._integrals.charge()
        if "gradient" in names:
            found["gradient"] = self.squared_gradient(u)
        if "momentum" in names:
            found["momentum"] = self._momentum(u)
        if self._is_spread:
            found = {name: total(self._comm, share) for name, share in found.items()}
        if "hamiltonian" in names:
            found["hamiltonian"] = 2 * self._operators.sign * found["energy"]
        if "peak" in names:
            found["peak"] = self._kernels.largest_density(*self._peak_points, u)
            self._comm.Allreduce(MPI.IN_PLACE, found["peak"], MPI.MAX)
        return found

    def _batched(self, matrix: Mat) -> BatchMatrix:
        if id(matrix) not in self._matrices:
            self._matrices[id(matrix)] = BatchMatrix(matrix, 1, self._lanes)
        return self._matrices[id(matrix)]

    def _norm(self, matrix: Mat) -> SquaredNorm:
        if id(matrix) not in self._norms:
            # In 1D, a cell's gradient reads one trace of one neighbour.
            is_chain = self._problem.dimension == 1 and self._operators.hard_walls is None
            run = self._operators.block if is_chain else 1
            self._norms[id(matrix)] = SquaredNorm(matrix, run, self._lanes)
        return self._norms[id(matrix)]

    def _quadratic(self, u: Array, roots: list[Mat], penalty: Mat | None, sign: float) -> Array:
        """u*Ku times ``sign``. Summing |Gu|² avoids its cancellation."""
        result = np.zeros(self._lanes)
        for root in roots:
            self._norm(root).add(u, result)
        if penalty is not None:
            result += sign * self._batched(penalty).products(u)[1]
        return result

    def squared_gradient(self, u: Array) -> Array:
        """This rank's share of ∫|∇u|², with any penalty."""
        return self._quadratic(u, self._operators.gradient, self._operators.plain_penalty, 1.0)

    def kinetic(self, u: Array) -> Array:
        """This rank's share of ∫|a||∇u|², with any penalty."""
        operators = self._operators
        return self._quadratic(u, operators.roots, operators.penalty, operators.sign)

    def _energy(self, u: Array) -> Array:
        energy = self.kinetic(u) * (self._operators.sign / 2)
        for term, values in self._energetic:
            energy += term.energy(values(), self._integrals)
        return energy

    def _momentum(self, u: Array) -> Array:
        components = np.array([self._batched(d).products(u)[2] for d in self._operators.gradient])
        return np.asarray(components[0]) if len(components) == 1 else components

    @cached_property
    def _peak_points(self) -> tuple[Array, Array]:
        """Evenly spaced points that determine |u|², with the vertices among them."""
        lattice = spaces.reference_lattice(self._problem.mesh, max(2 * self._problem.degree, 1))
        return self._operators.basis_at(lattice)

    def _measure(self, observable: BatchObservable) -> BatchMeasurement:
        known, definition = self._measures.get(observable), observable.definition
        if known is None or known[0] is not definition:
            free_garbage(self._comm)
            measure = observable.measure_for(self._problem, self._kernels)
            known = self._measures[observable] = definition, measure
        return known[1]
