"""What must be equal for two runs to count as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from ...equation.problem import Problem
from ...expressions.data import holds_computed, terminals, value_of
from ...mesh.quadrature import Quadrature
from ...observables import Observables, OfComponent, plain
from ...space import discretise
from ...support.names import joined, parted
from ...support.parallel import largest
from ...support.types import Array, Fingerprint, Tree
from ...terms import Cubic
from .observables import observable_marks
from .probe import WAVES, Probe


@dataclass(frozen=True)
class RunIdentity:
    parameters: Tree
    #: Empty for work that was stored before there was such.
    fingerprint: Fingerprint
    #: How the names begin of the entries whose data a solver has made, joined by "/".
    computed: str
    is_random: bool
    has_random_start: bool
    #: What ``storage.legacy`` needs to compare it with the work of earlier releases.
    older: Tree

    @classmethod
    def from_tree(cls, tree: Tree) -> RunIdentity:
        return cls(*(tree[name] for name in cls.__annotations__))

    def to_tree(self) -> Tree:
        return dict(vars(self))

    @property
    def complex_names(self) -> list[str]:
        """The observables that are kept as a real and an imaginary part."""
        return parted(self.parameters.get("complex", ""))

    @property
    def components(self) -> list[str]:
        return parted(self.parameters.get("components", ""))

    @property
    def keeps_states(self) -> bool:
        return bool(self.parameters.get("keep_states"))


@dataclass(frozen=True)
class Subject:
    """A run that is to be identified."""

    problem: Problem
    parameters: Tree
    steps: int
    #: What it measures, and what stands before their names in a fingerprint.
    observables: Observables = field(default_factory=dict)
    label: str = ""
    #: If known, all observables at time 0.
    at_start: Mapping[str, Array] = field(default_factory=dict)
    further_marks: Callable[[Probe], Fingerprint] = lambda probe: {}
    memory: dict[object, Any] = field(default_factory=dict)

    @property
    def duration(self) -> float:
        return float(self.parameters["dt"] * max(self.steps, 1))

    def identity(self, older: Tree) -> RunIdentity:
        problem = self.problem
        marks, computed = self._of_a_system() if problem.names else self._of_one_component()
        computed += [term.keyword for term in problem.terms if holds_computed(term.inputs)]
        for name, observable in self.observables.items():
            if holds_computed(getattr(observable := plain(observable), "essentials", observable)):
                computed.append(self.label + name)
        marks |= self.marks_at_start() | {"mesh's corners": corners(problem)}
        randomness = problem.is_random, bool(problem.initial_drivers)
        return RunIdentity(self.parameters, marks, joined(computed), *randomness, older)

    def _of_one_component(self) -> tuple[Fingerprint, list[str]]:
        probe = Probe(_as_without_zero_terms(self.problem), self.duration, self.memory)
        # Perhaps a user's copy of a state.
        computed = ["initial", "definition of"] * bool(terminals(self.problem.initial, fd.Function))
        return self.marks(probe) | method_marks(probe), computed

    def _of_a_system(self) -> tuple[Fingerprint, list[str]]:
        system, computed = self.problem, list[str]()
        of_parts = {n: o for n, o in self.observables.items() if isinstance(o, OfComponent)}
        rest = {name: o for name, o in self.observables.items() if name not in of_parts}
        marks = replace(self, observables=rest).marks(Probe(system, self.duration, self.memory))
        for index, (name, part) in enumerate(zip(system.names, system.parts)):
            own = {n: o.observable for n, o in of_parts.items() if o.index == index}
            alone = Subject(part, self.parameters, self.steps, own, self.label, memory=self.memory)
            identity = alone.identity({})
            marks |= {f"{key} in {name}": mark for key, mark in identity.fingerprint.items()}
            computed += parted(identity.computed)
        return marks, computed

    def marks(self, probe: Probe) -> Fingerprint:
        """Of the data, and of what is measured."""
        with probe.problem.clock.at(0.0):
            found = dict(probe.remembered("start", lambda: _mesh_and_initial_value(probe)))
            for term, values in discretise(probe.problem).coefficients.by_term.items():
                found |= probe.of_term(term, values())
            # A term that is zero is as good as none.
            found = {name: mark for name, mark in found.items() if not _is_nothing(mark, probe)}
            for name, observable in self.observables.items():
                marks = observable_marks(name, observable, probe)
                found |= {self.label + key: mark for key, mark in marks.items()}
            return found | self.further_marks(probe)

    def marks_at_start(self) -> Fingerprint:
        found: Fingerprint = {}
        for name, value in self.at_start.items():
            if not isinstance(plain(self.observables[name]), str):
                scale = np.abs(value).max(initial=0.0) + self.at_start["charge"]
                found[f"{self.label}{name}, by its shape"] = str(value.shape)
                found[f"{self.label}{name}, at time 0"] = np.append(value, scale)[None]
        return found


def _mesh_and_initial_value(probe: Probe) -> Fingerprint:
    problem, weights = probe.problem, probe.problem.quadrature.weights
    if problem.names:  # its components have those
        return {}
    found: Fingerprint = {
        "mesh": probe.field(weights, floor=-largest(problem.mesh.comm, -np.abs(weights))),
        "initial": probe.own_scale(discretise(problem).initial_values()),
    }
    return found if problem.penalised_facets is None else found | {"jump penalty": probe.numbers(1)}


def _is_nothing(mark: Array | str, probe: Probe) -> bool:
    return mark in probe.nothing if isinstance(mark, str) else not mark[..., :-1].any()


def method_marks(probe: Probe) -> Fingerprint:
    problem = probe.problem
    return {
        "degree": probe.numbers(problem.degree, problem.quadrature.degree),
        "flux_direction": np.array([[*problem.flux_direction, 1.0]]),
        "boundary": probe.remembered("walls", lambda: _walls(problem)),
        "modes": probe.numbers(problem.modes),
    }


def corners(problem: Problem) -> Array:
    return np.array([[a, b, 0.0, 0.0, abs(a) + abs(b)] for a, b in zip(*problem.quadrature.box)])


def _walls(problem: Problem) -> Array:
    """Integrals over all walls and over the Dirichlet ones."""
    if not problem.has_walls:
        return np.zeros((2, 2))
    mesh, (lower, upper) = problem.mesh, problem.quadrature.box
    wave = WAVES[1, : problem.dimension] / (upper - lower)
    probe = 2 + fd.cos(fd.dot(fd.Constant(wave), fd.SpatialCoordinate(mesh) - fd.Constant(lower)))
    everywhere = fd.assemble(probe * fd.ds(domain=mesh, degree=4))
    dirichlet = problem.walls.over_dirichlet(probe, 4)
    values = everywhere, 0.0 if isinstance(dirichlet, int) else fd.assemble(dirichlet)
    return np.array([[value, everywhere] for value in values])


def _as_without_zero_terms(problem: Problem) -> Problem:
    """A Constant λ = 0 raises the quadrature's degree, as it may change; the number 0 does not."""
    cubic, least = problem.term(Cubic), 2 * problem.degree + 2
    if (
        cubic is None
        or problem.shared_terms
        or not problem.has_default_quadrature
        or problem.quadrature.degree == least
    ):
        return problem
    if value_of(cubic.strength) or problem.clock.drives(cubic.inputs):
        return problem
    return problem.with_quadrature(Quadrature(problem.mesh, least))
