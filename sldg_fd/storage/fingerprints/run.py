"""What must be equal for two runs to count as one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np

from ...equation import Component, TermsOnMesh
from ...expressions.data import holds_computed, terminals, value_of
from ...mesh.quadrature import Quadrature
from ...observables import Observables, OfComponent, plain
from ...space import Discretisation
from ...space.coefficients import Coefficients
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
    #: The corrections that touch it, and the fingerprints of formats 1 and 2 if it has those.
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

    discrete: Discretisation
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
        equation = self.discrete.equation
        marks, computed = self._of_a_system() if equation.names else self._of_one_component()
        computed += [
            term.keyword
            for term in _own_coefficients(self.discrete).by_term
            if holds_computed(term.inputs)
        ]
        for name, observable in self.observables.items():
            observable = plain(observable)
            if holds_computed(getattr(observable, "__essentials__", observable)):
                computed.append(self.label + name)
        marks |= self.marks_at_start() | {"mesh's corners": corners(equation)}
        randomness = equation.is_random, bool(equation.initial_drivers)
        return RunIdentity(self.parameters, marks, joined(computed), *randomness, older)

    def _of_one_component(self) -> tuple[Fingerprint, list[str]]:
        probe = Probe(_as_without_zero_terms(self.discrete), self.duration, self.memory)
        # Perhaps a user's copy of a state.
        (component,) = self.discrete.equation.components
        computed = ["initial", "definition of"] * bool(terminals(component.initial, fd.Function))
        return self.marks(probe) | method_marks(probe), computed

    def _of_a_system(self) -> tuple[Fingerprint, list[str]]:
        system, computed = self.discrete, list[str]()
        of_parts = {n: o for n, o in self.observables.items() if isinstance(o, OfComponent)}
        rest = {name: o for name, o in self.observables.items() if name not in of_parts}
        marks = replace(self, observables=rest).marks(Probe(system, self.duration, self.memory))
        for index, name in enumerate(system.equation.names):
            own = {n: o.observable for n, o in of_parts.items() if o.index == index}
            alone = Subject(
                system.only(index), self.parameters, self.steps, own, self.label, memory=self.memory
            )
            identity = alone.identity({})
            marks |= {f"{key} in {name}": mark for key, mark in identity.fingerprint.items()}
            computed += parted(identity.computed)
        return marks, computed

    def marks(self, probe: Probe) -> Fingerprint:
        """The marks of the data, and of what is measured."""
        with probe.equation.clock.at(0.0):
            found = dict(probe.remembered("start", lambda: _mesh_and_initial_value(probe)))
            for term, values in _own_coefficients(probe.discrete).by_term.items():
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


def _own_coefficients(discrete: Discretisation) -> Coefficients:
    """The terms whose marks have plain names in a file. A system's components have their own."""
    return discrete.shared if discrete.equation.names else discrete.components[0].coefficients


def _mesh_and_initial_value(probe: Probe) -> Fingerprint:
    if probe.equation.names:  # its components have those
        return {}
    (component,), weights = probe.discrete.components, probe.equation.quadrature.weights
    found: Fingerprint = {
        "mesh": probe.field(weights, floor=-largest(probe.equation.mesh.comm, -np.abs(weights))),
        "initial": probe.own_scale(component.initial_values()),
    }
    if component.equation.penalised_facets is not None:
        found["jump penalty"] = probe.numbers(1)
    return found


def _is_nothing(mark: Array | str, probe: Probe) -> bool:
    return mark in probe.nothing if isinstance(mark, str) else not mark[..., :-1].any()


def method_marks(probe: Probe) -> Fingerprint:
    (component,) = probe.equation.components
    return {
        "degree": probe.numbers(component.degree, component.quadrature.degree),
        "flux_direction": np.array([[*component.flux_direction, 1.0]]),
        "boundary": probe.remembered("walls", lambda: _walls(component)),
        "modes": probe.numbers(component.modes),
    }


def corners(equation: TermsOnMesh) -> Array:
    return np.array([[a, b, 0.0, 0.0, abs(a) + abs(b)] for a, b in zip(*equation.quadrature.box)])


def _walls(component: Component) -> Array:
    """Integrals over all walls and over the Dirichlet ones."""
    if not component.has_walls:
        return np.zeros((2, 2))
    mesh, (lower, upper) = component.mesh, component.quadrature.box
    wave = WAVES[1, : component.dimension] / (upper - lower)
    probe = 2 + fd.cos(fd.dot(fd.Constant(wave), fd.SpatialCoordinate(mesh) - fd.Constant(lower)))
    everywhere = fd.assemble(probe * fd.ds(domain=mesh, degree=4))
    dirichlet = component.walls.over_dirichlet(probe, 4)
    values = everywhere, 0.0 if isinstance(dirichlet, int) else fd.assemble(dirichlet)
    return np.array([[value, everywhere] for value in values])


def _as_without_zero_terms(discrete: Discretisation) -> Discretisation:
    """A Constant λ = 0 raises the quadrature's degree, as it may change; the number 0 does not."""
    (component,) = discrete.equation.components
    cubic, least = component.term(Cubic), 2 * component.degree + 2
    is_raised = component.has_default_quadrature and component.quadrature.degree != least
    if cubic is None or component.shared_terms or not is_raised:
        return discrete
    if value_of(cubic.strength) or component.clock.drives(cubic.inputs):
        return discrete
    return discrete.with_quadrature(Quadrature(component.mesh, least))
