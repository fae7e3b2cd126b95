"""Several components on one mesh, and the terms that couple them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from ..mesh.quadrature import Quadrature
from ..noise import AnyNoise
from ..reading.functions import as_given_now
from ..support.agreement import collective
from ..support.firedrake_types import Constant, Expr, Function
from ..support.names import is_text, of_component
from ..terms import SHARED_TERMS, CommonNoise, MultiplicativeNoise, Setting
from ..terms.clock import Clock
from .arguments import checked_terms, moved, warn_if_timeless
from .base import AnyProblem, only_component
from .data import Equation
from .problem import Problem

_NO_ARGUMENTS = "self", "__class__"


class System(AnyProblem):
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
        given = {name: value for name, value in locals().items() if name not in _NO_ARGUMENTS}
        arguments = as_given_now(given)
        self.components = MappingProxyType(_checked_components(components))
        super().__init__(arguments, _coupled(self.components, arguments))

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

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(
                f"A System has no {name}; if its components have, ask one of system.components."
            )


def _coupled(problems: Mapping[str, Problem], arguments: Mapping[str, Any]) -> Equation:
    names = tuple(problems)
    given = [only_component(problem, "A component") for problem in problems.values()]
    mesh, degree = given[0].mesh, given[0].degree
    clocks = [*(each.clock for each in given), Clock.checked(arguments["time"])]
    clock = Clock(each.constant for each in clocks)
    setting = Setting(mesh, degree, clock, names=names)
    shared = {kind.keyword: arguments[kind.keyword] for kind in SHARED_TERMS}
    terms = checked_terms(SHARED_TERMS, shared, setting)
    common = CommonNoise.checked(arguments["noise"], setting)
    noises = [common] if common else []

    rule = given[0].checking_rule
    initial = rule.evaluate("initial", [part for each in given for part in each.initial])
    for term in (*terms, *noises):
        term.check_on(rule, degree, np.transpose(initial))

    has_default_quadrature = all(each.has_default_quadrature for each in given)
    quadrature = max((each.quadrature for each in given), key=lambda each: each.degree)
    wanted = max((term.quadrature_degree(degree) for term in terms), default=0)
    if has_default_quadrature and wanted > quadrature.degree:
        quadrature = Quadrature(mesh, wanted, lazy=True)

    # A problem that is given twice stays one object, so that its matrices are assembled once.
    coupled = {
        each: replace(
            each,
            quadrature=quadrature,
            shared_terms=terms,
            terms=(*each.terms, *noises),
            all_drivers=(*each.all_drivers, *(noise.driver for noise in noises)),
        )
        for each in given
    }
    drivers = [replace(noise.driver, name=MultiplicativeNoise.keyword) for noise in noises]
    driver_names, stand_ins = [], dict[str, Function]()
    for index, (name, each) in enumerate(zip(names, given)):
        own = {driver.name: of_component(name, driver.name) for driver in each.all_drivers}
        drivers += [
            replace(driver, name=own[driver.name], stream=None) for driver in each.all_drivers
        ]
        driver_names.append(own | {noise.keyword: MultiplicativeNoise.keyword for noise in noises})
        stand_ins |= {f"{part}{index}": function for part, function in each.stand_ins.items()}
    equation = Equation(
        mesh=mesh,
        degree=degree,
        clock=clock,
        terms=terms,
        all_drivers=tuple(drivers),
        modes=common.noise.count if common else 0,
        quadrature=quadrature,
        has_default_quadrature=has_default_quadrature,
        stand_ins=stand_ins,
        components=tuple(coupled[each] for each in given),
        names=names,
        driver_names=tuple(driver_names),
    )
    if arguments["time"] is not None:
        warn_if_timeless(clock, equation.all_terms)
    return equation


def _checked_components(components: object) -> dict[str, Problem]:
    if not (isinstance(components, Mapping) and components):
        raise TypeError('A System takes a dict of Problems by name, such as {"up": a, "down": b}.')
    for name, problem in components.items():
        if not is_text(name):
            raise ValueError(f"{name!r} cannot name a component; use any text.")
        if not isinstance(problem, AnyProblem):
            raise TypeError(f'The component "{name}" is no Problem, but {type(problem).__name__}.')
        only_component(problem, "A component")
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


def problems_of(problem: AnyProblem) -> list[Problem]:
    """The problem that the user gave for each component."""
    return (
        list(problem.components.values())
        if isinstance(problem, System)
        else [cast("Problem", problem)]
    )
