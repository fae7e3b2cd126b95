"""The equation as plain data: its components, and their terms.

A ``Problem`` has one component and a ``System`` has several. The rest of the package sees only what
they become here, and so treats both alike.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from ufl.algebra import Sum

from ..expressions.data import Tracked
from ..expressions.separation import separated
from ..mesh import spaces
from ..mesh.hard_walls import hard_wall_levels
from ..mesh.quadrature import Quadrature
from ..mesh.walls import Walls
from ..noise.drivers import Draws, Driver
from ..reading.fields import FieldReader
from ..support.firedrake_types import Expr, Function, FunctionSpace, Mesh, Pair
from ..support.types import Array
from ..terms import Dispersion, Potential, Term
from ..terms.clock import Clock

T = TypeVar("T", bound=Term)


@dataclass(frozen=True, eq=False, kw_only=True)
class TermsOnMesh:
    """What one component and a whole equation have in common."""

    mesh: Mesh
    degree: int
    clock: Clock
    terms: tuple[Term, ...]
    #: The Brownian motions of the steps, and those of the initial value.
    all_drivers: tuple[Driver, ...]
    #: The number of Brownian motions in W.
    modes: int
    #: The rule of all integrals over cells.
    quadrature: Quadrature
    has_default_quadrature: bool
    #: The Functions that stand for the solution in UFL, by their names in fingerprints.
    stand_ins: Mapping[str, Function]

    @cached_property
    def function_space(self) -> FunctionSpace:
        """Firedrake's space of the real part of one component, and of its imaginary part."""
        return spaces.dg_space(self.mesh, self.degree)

    @property
    def dimension(self) -> int:
        return spaces.dimension(self.mesh)

    @property
    def read(self) -> FieldReader:
        return FieldReader(self.mesh, self.clock.constants)

    @cached_property
    def drivers(self) -> tuple[Driver, ...]:
        """The Brownian motions of the steps."""
        return tuple(driver for driver in self.all_drivers if not driver.at_start)

    @property
    def initial_drivers(self) -> tuple[Driver, ...]:
        return tuple(driver for driver in self.all_drivers if driver.at_start)

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)


@dataclass(frozen=True, eq=False, kw_only=True)
class Component(TermsOnMesh):
    """The equation of one complex wave. The forms take it."""

    #: The real and the imaginary part of the initial value, which are 0 if it has none.
    initial: Pair
    has_initial: bool
    walls: Walls
    has_walls: bool
    flux_direction: tuple[float, ...]
    #: Whether every cell is an affine image of the reference cell.
    is_affine: bool
    #: This is 1 on the facets that need the jump penalty, or None if no facet does.
    penalised_facets: Function | None
    #: The rule whose points are the nodes, on a mesh of boxes.
    rule_of_nodes: Quadrature
    #: The rule on which the data was checked.
    checking_rule: Quadrature
    #: The terms that couple it to the other components.
    shared_terms: tuple[Term, ...] = ()
    #: It takes the potential's heights, and gives the part in which the fluxes heed hard walls.
    wall_part: Callable[[Array], Array] = np.asarray

    @property
    def real(self) -> Function:
        return self.stand_ins["r"]

    @property
    def imag(self) -> Function:
        return self.stand_ins["s"]

    @property
    def unknowns(self) -> int:
        return int(self.function_space.dim())

    @property
    def potential(self) -> Expr | None:
        term = self.term(Potential)
        return None if term is None else term.expression

    @property
    def dispersion(self) -> Expr | None:
        """It is None for the default of 1."""
        term = self.term(Dispersion)
        return None if term is None else term.expression

    @cached_property
    def moves(self) -> bool:
        """Whether its dispersion is other than 0."""
        term = self.term(Dispersion)
        return term is None or not term.is_zero

    @cached_property
    def gauge(self) -> Expr | None:
        """The whole of A in ∇ - iA, from the vector potential and the rotation."""
        parts = [term.gauge() for term in self.terms]
        given = [part for part in parts if part is not None]
        return reduce(Sum, given) if given else None

    @property
    def hard_walls(self) -> Function | None:
        """The levels of ``hard_wall_levels`` for the present data. All ranks ask together."""
        return self._hard_walls()

    @cached_property
    def _hard_walls(self) -> Callable[[], Function | None]:
        """Only the part of the potential that stands still can be a hard wall."""
        if self.potential is None or not self.moves:
            return lambda: None
        still = separated(self.potential, self.clock.constant).still
        if not still:
            return lambda: None
        # The closure must not refer to the component, or only the garbage collector could free it.
        quadrature, degree, wall_part = self.quadrature, self.degree, self.wall_part
        whole, term = reduce(Sum, still), self.term(Dispersion)
        potential = quadrature.evaluator("potential", [whole])
        dispersion = None if term is None else Dispersion.evaluator(term, quadrature)

        def find() -> Function | None:
            a = np.ones(1) if dispersion is None else dispersion().values
            size = a if a.ndim == 1 else np.trace(a) / len(a)
            return hard_wall_levels(quadrature, degree, wall_part(-potential()[:, 0] / size))

        return Tracked([whole, *(term.inputs if term else ())], find, self.mesh.comm)


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation(TermsOnMesh):
    """All components. Its own ``terms`` are those that couple them."""

    components: tuple[Component, ...]
    #: The names of a system's components. The one component of a ``Problem`` has no name.
    names: tuple[str, ...]
    #: For each component, the names that its drivers have among those of the whole.
    driver_names: tuple[Mapping[str, str], ...]

    @classmethod
    def of_one(cls, component: Component) -> Equation:
        common: dict[str, Any] = {
            each.name: getattr(component, each.name) for each in fields(TermsOnMesh)
        }
        names = {driver.name: driver.name for driver in component.all_drivers}
        common["terms"] = ()
        return cls(**common, components=(component,), names=(), driver_names=(names,))

    @property
    def unknowns(self) -> int:
        return sum(component.unknowns for component in self.components)

    @property
    def is_random(self) -> bool:
        """Whether its samples differ."""
        return bool(self.all_drivers)

    @property
    def all_terms(self) -> list[Term]:
        return [term for owner in (self, *self.components) for term in owner.terms]

    def own_draws(self, index: int, draws: Draws) -> Draws:
        """The draws of one component, under the names that its own drivers have."""
        names = self.driver_names[index]
        return {own: draws[name] for own, name in names.items() if name in draws}

    def with_quadrature(self, rule: Quadrature, **changes: Any) -> Equation:
        """The same equation with another rule, and with any other changes to each component."""
        new = {each: replace(each, quadrature=rule, **changes) for each in self.components}
        return replace(
            self, quadrature=rule, components=tuple(map(new.__getitem__, self.components))
        )
