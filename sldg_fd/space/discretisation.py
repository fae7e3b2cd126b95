"""An equation on its spaces, with the present values of its terms.

Whether those are spaces of a mesh or of a box is chosen here, once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import zip_longest
from weakref import WeakKeyDictionary

import numpy as np

from ..cells.basis import CellBasis
from ..equation import AnyProblem, Component, Equation, equation_of
from ..expressions.data import Tracked, Watch
from ..flows.base import DispersionValues, LocalFlow
from ..flows.turns import DensityTurn
from ..mesh.box import Box, box_of
from ..mesh.products import summed_over_axes
from ..mesh.quadrature import Quadrature
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import Dispersion
from .base import Space
from .box_space import BoxSpace
from .coefficients import Coefficients
from .mesh_space import MeshSpace
from .noise_scales import NoiseScales


class DiscreteComponent:
    """A component with its space and its terms' values. Each is made when it is first needed."""

    def __init__(self, equation: Component, box: Box | None) -> None:
        self.equation, self.box = equation, box
        self._hard_walls = equation.hard_walls
        in_matrices = equation.dispersion, equation.gauge
        self._in_matrices = Watch(each for each in in_matrices if each is not None)
        self._noise_scales: tuple[object, NoiseScales] | None = None
        #: Whether its space is one that assembles matrices on the whole mesh.
        self.assembles = box is None

    @cached_property
    def coefficients(self) -> Coefficients:
        equation = self.equation
        found = Coefficients(equation.terms, equation.quadrature, equation.clock)
        dispersions = [term for term, effect in found.pairs if isinstance(effect, DispersionValues)]
        if dispersions != [term for term in equation.terms if isinstance(term, Dispersion)]:
            raise ValueError(
                f"{dispersions[-1].keyword} gives a dispersion, but the forms take only one; add "
                "it to Problem's dispersion."
            )
        return found

    @cached_property
    def space(self) -> Space:
        if self.box is None:
            return MeshSpace(self.equation, self.coefficients())
        return BoxSpace(self.equation, self.coefficients, self.box)

    @property
    def basis(self) -> CellBasis:
        return self.space.basis

    @property
    def is_assembled(self) -> bool:
        return bool(getattr(vars(self).get("space"), "is_assembled", False))

    @property
    def is_stale(self) -> bool:
        """Whether the user has changed the dispersion or the gauge, which the matrices hold."""
        watch = self._in_matrices
        return bool(watch) and anywhere(self.equation.mesh.comm, watch.changed())

    @property
    def is_current(self) -> bool:
        """Whether a new one would have the same matrices."""
        return not self.is_stale and self._hard_walls is self.equation.hard_walls

    @property
    def is_nonlinear(self) -> bool:
        """It goes by the present data, and counts the terms that couple the components."""
        turn = self.coefficients().the(DensityTurn)
        if turn is not None and (turn.slope != 0 or self.coefficients.is_driven(DensityTurn)):
            return True
        return not all(term.is_linear for term in self.equation.shared_terms)

    @cached_property
    def initial_values(self) -> Callable[[], Array]:
        """It gives the present initial value at the quadrature points, as (points, 2)."""
        equation = self.equation
        evaluate = equation.quadrature.evaluator("initial", equation.initial)
        return Tracked(equation.initial, evaluate, equation.mesh.comm)

    def initial_state(self) -> Array:
        """The L² projection of the initial value, as (unknowns, 2)."""
        return self.basis.project(self.initial_values())

    def noise_scales(self) -> NoiseScales | None:
        """The scales of the noises that multiply u, if there are any."""
        flows = (flow for flow in self.coefficients.latest.flows if flow.family == "scaling")
        given = {driver: modes for flow in flows for driver, modes in flow.noises.items()}
        if not given:
            return None
        if self._noise_scales is None or self._noise_scales[0] != given:
            noises, basis = given, self.basis.beyond_the_nodes()
            if basis is not self.basis:
                noises = {driver: driver.modes.synthesis(basis.quadrature) for driver in given}
            self._noise_scales = given, NoiseScales.of(noises, basis)
        return self._noise_scales[1]


class Discretisation:
    """It holds all components of an equation. A state has their unknowns one after the other."""

    def __init__(self, equation: Equation, components: Sequence[DiscreteComponent]) -> None:
        self.equation, self.components = equation, components

    @classmethod
    def of(cls, equation: Equation, boxes: Sequence[Box | None] = ()) -> Discretisation:
        """With a box for each component, the spaces are those of a box."""
        pairs = dict(zip_longest(equation.components, boxes))
        distinct = {each: DiscreteComponent(each, box) for each, box in pairs.items()}
        return cls(equation, [distinct[each] for each in equation.components])

    def only(self, index: int) -> Discretisation:
        """Give one component, as if it stood alone."""
        component = self.components[index]
        return Discretisation(Equation.of_one(component.equation), [component])

    @cached_property
    def shared(self) -> Coefficients:
        """The coefficients of the terms that couple the components."""
        return Coefficients(self.equation.terms, self.equation.quadrature, self.equation.clock)

    @cached_property
    def all_coefficients(self) -> list[Coefficients]:
        """The shared ones, and then those of each component."""
        return [self.shared, *(component.coefficients for component in self.components)]

    def flows(self) -> list[LocalFlow]:
        """The present flows of all terms."""
        return [flow for coefficients in self.all_coefficients for flow in coefficients().flows]

    @cached_property
    def space(self) -> Space:
        """The space of the first component that moves. It sets the sign of the energy."""
        return max((component.space for component in self.components), key=lambda each: each.moves)

    @property
    def basis(self) -> CellBasis:
        """The basis, which is the same for all components."""
        return self.space.basis

    @property
    def is_nonlinear(self) -> bool:
        return any(component.is_nonlinear for component in self.components)

    def by_component(self, u: Array) -> Array:
        """A view of a state, with the components on a first axis of their own."""
        count = len(self.components)
        return u.reshape(count, len(u) // count, *u.shape[1:])

    def initial_state(self) -> Array:
        return np.concatenate([component.initial_state() for component in self.components])

    def to_nodes(self, u: Array) -> Array:
        """The nodal values of a state, with the parts of all components on the second axis."""
        side_by_side = self.by_component(u).swapaxes(0, 1)
        parts = 2 * len(self.components)
        return self.basis.to_nodes(side_by_side.reshape(len(side_by_side), parts, *u.shape[2:]))

    def from_nodes(self, values: Array) -> Array:
        return np.concatenate(np.split(self.basis.from_nodes(values), len(self.components), axis=1))

    def with_quadrature(self, rule: Quadrature) -> Discretisation:
        """The same kind of spaces, with the data evaluated by another rule."""
        return self.of(self.equation.with_quadrature(rule), [each.box for each in self.components])


class BatchKernels:
    """The compiled work inside the cells, for the states of a batch with so many ``lanes``."""

    def __init__(self, discrete: Discretisation, lanes: int) -> None:
        self.discrete, self.lanes = discrete, lanes
        self.components = [component.space.kernels(lanes) for component in discrete.components]
        #: For the terms that couple the components.
        self.whole = discrete.space.kernels(lanes, len(self.components))


_KNOWN = WeakKeyDictionary[AnyProblem, dict[object, Discretisation]]()


def discretise(problem: AnyProblem) -> Discretisation:
    """Discretise on any mesh. All calls share the result, for as long as it is current."""
    return _known(problem, "mesh", lambda: Discretisation.of(equation_of(problem)))


def discretise_by_axes(problem: AnyProblem, at_nodes: bool) -> Discretisation:
    """Discretise on a box, or raise ``NotABox``.

    With ``at_nodes``, the nodes are the quadrature points, so a local flow acts on each by itself.
    """
    return _known(problem, at_nodes, lambda: _on_a_box(equation_of(problem), at_nodes))


def _known(problem: AnyProblem, kind: object, make: Callable[[], Discretisation]) -> Discretisation:
    problem.quadrature.check_mesh_unmoved()
    known = _KNOWN.setdefault(problem, {})
    if kind not in known or not all(each.is_current for each in known[kind].components):
        known[kind] = make()
    return known[kind]


def _on_a_box(equation: Equation, at_nodes: bool) -> Discretisation:
    distinct = dict.fromkeys(equation.components)
    boxes = {each: box_of(each.mesh, each.walls, each.is_affine) for each in distinct}
    first = equation.components[0]
    rule = first.rule_of_nodes if at_nodes else equation.quadrature
    # The axes can hold only the walls that cross the whole box.
    changes: dict[str, object] = {
        "wall_part": partial(_separable, boxes[first], rule.points_a_side)
    }
    if at_nodes:
        changes["has_default_quadrature"] = False
    on_axes = equation.with_quadrature(rule, **changes)
    discrete = Discretisation.of(on_axes, [boxes[each] for each in equation.components])
    for component in discrete.components:
        _ = component.space  # which refuses the terms that do not separate by axes
    return discrete


def _separable(box: Box, per_cell: int, heights: Array) -> Array:
    parts, _ = box.separable_part(heights, per_cell)
    return summed_over_axes(parts, box.positions(per_cell))
