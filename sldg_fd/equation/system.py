"""Several components on one mesh, and the terms that couple them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..mesh.quadrature import Quadrature
from ..noise import AnyNoise
from ..noise.drivers import Driver
from ..reading.functions import as_given_now
from ..support.agreement import collective
from ..support.firedrake_types import Constant, Expr, Function
from ..support.names import is_text, of_component
from ..terms import SHARED_TERMS, CommonNoise, MultiplicativeNoise, Setting
from ..terms.clock import Clock, SharedClock
from .problem import Problem, check_one_component, checked_terms, moved, warn_if_timeless


class System(Problem):
    """Coupled components. Each has its own equation, to which the system adds::

        i ∂u_j/∂t = ... + Σ_k H_jk u_k + Σ_k G_jk |u_k|² u_j + R_j(u)

    It serves wherever a ``Problem`` does, in the splitting and the tensor scheme.

    Args:
        components: a ``Problem`` by name, all on one mesh and of one degree. Their own noises are
            independent of each other.
        coupling: H, a Hermitian matrix of numbers or fields, also of time. Its rows and columns
            are in the order of ``components``.
        interaction: G, a real symmetric matrix of numbers or fields.
        reaction: R, a function from the complex components to a list with one term for each.
        noise: one W that all components feel.
        time: for terms in UFL, the Constant that stands for time, if no component has it.

    Example:
        >>> system = sl.System({"up": problem, "down": problem}, coupling=[[0, 1], [1, 0]])
        >>> result = sl.run_ensemble(system, 0.01, 0.1, samples=4, seed=1, scheme="auto")
        >>> charge = result.component("up").mean["charge"]
    """

    @collective(lambda arguments: next(iter(arguments["components"].values())).mesh.comm)
    def __init__(
        self,
        components: Mapping[str, Problem],
        coupling: object = None,
        interaction: object = None,
        reaction: Callable[..., Sequence[Expr]] | None = None,
        noise: AnyNoise | None = None,
        *,
        time: Constant | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        self._arguments: dict[str, Any] = as_given_now(arguments)
        self.components = MappingProxyType(_checked_components(components))
        self.names, given = tuple(self.components), list(self.components.values())
        first = given[0]
        self.mesh, self.degree, self.dimension = first.mesh, first.degree, first.dimension
        self.space, self.unknowns = first.space, len(given) * first.unknowns
        self.clock = SharedClock([*(problem.clock for problem in given), Clock(time)])
        self.time = self.clock.constant
        setting = Setting(self.mesh, self.degree, self.clock, names=self.names)
        terms = {kind.keyword: self._arguments[kind.keyword] for kind in SHARED_TERMS}
        self.terms = checked_terms(SHARED_TERMS, terms, setting)
        common = CommonNoise.checked(self._arguments["noise"], setting)
        rule = first.checking_rule
        initial = rule.evaluate("initial", [part for problem in given for part in problem.initial])
        for term in (*self.terms, *filter(None, [common])):
            term.check_on(rule, self.degree, np.transpose(initial))

        self.has_default_quadrature = all(problem.has_default_quadrature for problem in given)
        self.quadrature = max((p.quadrature for p in given), key=lambda each: each.degree)
        wanted = max((term.quadrature_degree(self.degree) for term in self.terms), default=0)
        if self.has_default_quadrature and wanted > self.quadrature.degree:
            self.quadrature = Quadrature(self.mesh, wanted, lazy=True)
        twins = {problem: self._as_a_part(problem, common) for problem in given}
        self._parts = tuple(twins[problem] for problem in given)

        self.noise = common.noise if common else None
        self.modes = common.noise.count if common else 0
        drivers = [replace(common.driver, name=MultiplicativeNoise.keyword)] if common else []
        drivers += [
            replace(driver, name=self.name_of(driver, index), stream=None)
            for index, problem in enumerate(given)
            for driver in problem.drivers + problem.initial_drivers
        ]
        self.drivers = tuple(driver for driver in drivers if not driver.at_start)
        self.initial_drivers = tuple(driver for driver in drivers if driver.at_start)
        self.is_random, self._twins = bool(drivers), {}
        if time is not None:
            warn_if_timeless(self.clock, [*self.terms, *(t for p in given for t in p.terms)])
        self._complete = True

    def replace(self, **changes: Any) -> Self:
        """A new system. Any argument that is not the system's own is changed in all components."""
        own = {name: changes.pop(name) for name in self._arguments if name in changes}
        arguments = self._arguments | own
        if changes:
            components = arguments.pop("components")
            new = {id(problem): problem.replace(**changes) for problem in components.values()}
            arguments = moved(arguments, self.mesh, next(iter(new.values())).mesh)
            arguments["components"] = {name: new[id(each)] for name, each in components.items()}
        return type(self)(**arguments)

    def _as_a_part(self, problem: Problem, common: CommonNoise | None) -> Problem:
        twin = problem.twin(quadrature=self.quadrature, shared_terms=self.terms)
        if common is None:
            return twin
        drivers = *problem.drivers, common.driver
        return twin.twin(terms=(*problem.terms, common), drivers=drivers, is_random=True)

    def name_of(self, driver: Driver, index: int) -> str:
        """That which a driver of one of ``parts`` has among the system's."""
        if driver.name == CommonNoise.keyword:
            return MultiplicativeNoise.keyword
        return of_component(self.names[index], driver.name)

    @property
    def parts(self) -> tuple[Problem, ...]:
        return self._parts

    @property
    def stand_ins(self) -> dict[str, Function]:
        return {f"{n}{i}": f for i, p in enumerate(self.parts) for n, f in p.stand_ins.items()}

    @property
    def essentials(self) -> dict[str, object]:
        found: dict[str, object] = {term.keyword: term.essentials for term in self.terms}
        for name, part in zip(self.names, self.parts):
            found |= {of_component(name, key): each for key, each in part.essentials.items()}
        return found | {"components": self.names}

    def with_quadrature(self, quadrature: Quadrature) -> Problem:
        parts = tuple(part.with_quadrature(quadrature) for part in self.parts)
        return self.twin(quadrature=quadrature, _parts=parts)

    def on_axes(self, collocated: bool) -> Problem:
        if self.box is None and collocated not in self._twins:
            parts = tuple(part.on_axes(collocated) for part in self.parts)
            self._twins[collocated] = self.twin(
                _parts=parts, box=parts[0].box, quadrature=parts[0].quadrature
            )
        self.quadrature.check_mesh_unmoved()
        return self._twins.get(collocated, self)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(
                f"A System has no {name}; if its components have, ask one of system.components."
            )


def _checked_components(components: object) -> dict[str, Problem]:
    if not (isinstance(components, Mapping) and components):
        raise TypeError('A System takes a dict of Problems by name, such as {"up": a, "down": b}.')
    for name, problem in components.items():
        if not is_text(name):
            raise ValueError(f"{name!r} cannot name a component; use any text.")
        if not isinstance(problem, Problem):
            raise TypeError(f'The component "{name}" is no Problem, but {type(problem).__name__}.')
        check_one_component(problem, "A component")
    for (name, one), (other, two) in itertools.permutations(components.items(), 2):
        if one.mesh is not two.mesh:
            raise ValueError(
                f'The components "{name}" and "{other}" are on different meshes; build all on the '
                "same mesh object."
            )
        if one.degree != two.degree:
            raise ValueError(
                f'The components "{name}" and "{other}" have different degrees, {one.degree} and '
                f"{two.degree}; give all the same."
            )
        if name.startswith(of_component(other, "")):
            raise ValueError(f'The name "{name}" reads as something of "{other}"; choose another.')
    return dict(components)
