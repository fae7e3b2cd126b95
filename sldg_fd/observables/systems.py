"""What is measured on a system: totals, overlaps, and any observable of one component."""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from ..cells.kernels import CellKernels
from ..equation.problem import Problem
from ..kernels.layout import BatchState, StateLayout
from ..space import discretise
from ..support.names import place_of
from ..support.parallel import total
from ..support.types import Array
from ..terms.base import Probe
from .kinds import BatchMeasurement, BatchObservable, Observables, OfComponent
from .meter import Meter
from .one_by_one import OneByOne


class CrossOverlap(BatchObservable):
    """The complex observable ∫ conj(u) v, for two components of a system.

    Args:
        first, second: the names of u and of v.

    Example:
        >>> observables = {"coherence": sl.CrossOverlap("up", "down")}
    """

    size, is_of_a_system = 2, True

    def __init__(self, first: str, second: str) -> None:
        self._names = first, second

    essentials = property(lambda self: self._names)

    def check(self, label: str, problem: Problem) -> None:
        for name in self._names:
            place_of(name, problem.names)

    def measure_for(self, problem: Problem, kernels: CellKernels) -> BatchMeasurement:
        places, comm = [place_of(name, problem.names) for name in self._names], problem.mesh.comm

        def measure(state: Array) -> np.ndarray:
            u, v = (kernels.layout.by_component(state)[place] for place in places)
            real, imag = total(
                comm, [StateLayout.products(w, v) for w in (u, StateLayout.times_i(u))]
            )
            return np.asarray(real + 1j * imag)

        return measure

    def fingerprint(self, problem: Problem, probe: Probe) -> str:
        return f"overlap of {[place_of(name, problem.names) for name in self._names]}"


class SystemMeter(Meter):
    def __init__(self, system: Problem, lanes: int) -> None:
        self._problem, self._lanes, self._comm = system, lanes, system.mesh.comm
        self._discrete = discretise(system)
        self._kernels, self._one_by_one = self._discrete.kernels(lanes), OneByOne(system)
        self._measures = WeakKeyDictionary()
        self.parts = [Meter(p, lanes) for p in system.parts]

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        self._problem.set_time(state.t)
        totals = [o for o in observables.values() if isinstance(o, str)]
        wanted = sorted({"energy" if name == "hamiltonian" else name for name in totals})
        values, self._shares = dict[str, np.ndarray](), []
        for index, (meter, u) in enumerate(zip(self.parts, self._by_component(state.u))):
            own = {
                name: o.observable
                for name, o in observables.items()
                if isinstance(o, OfComponent) and o.index == index
            }
            # No user's name holds this character.
            found = meter(own | {f"\0{name}": name for name in wanted}, replace(state, u=u))
            self._shares.append({name: found.pop(f"\0{name}") for name in wanted})
            values |= found
        values |= super().__call__({n: o for n, o in observables.items() if n not in values}, state)
        return {name: values[name] for name in observables}

    def _built_in(self, names: list[str], u: Array) -> dict[str, Array]:
        found = {}
        for name in self._shares[0]:
            combine: Callable[..., Array] = np.max if name == "peak" else np.sum
            found[name] = combine([shares[name] for shares in self._shares], axis=0)
        if "energy" in found:
            shared = [flow.energy(self._kernels, u) for flow in self._discrete.coefficients()]
            found["energy"] += total(self._comm, sum(shared, np.zeros(self._lanes)))[
                : len(found["energy"])
            ]
            found["hamiltonian"] = 2 * self._discrete.kinetic.sign * found["energy"]
        return found

    def _by_component(self, u: Array) -> Array:
        return self._kernels.layout.by_component(u)

    def squared_gradient(self, u: Array) -> Array:
        return np.sum([m.squared_gradient(v) for m, v in zip(self.parts, self._by_component(u))], 0)


def meter_for(problem: Problem, lanes: int) -> Meter:
    return (SystemMeter if problem.names else Meter)(problem, lanes)
