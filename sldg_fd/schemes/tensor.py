"""The splitting on a box, with the nodes as the quadrature points.

Its drifts come from the matrices of the axes, and its kicks go node by node. Nothing global is
assembled.
"""

import math
from dataclasses import dataclass
from typing import cast

from ..equation import AnyProblem, equation_of
from ..flows.additive import Feed
from ..flows.base import DispersionFactor, Effect
from ..flows.cutoff import Cutoff
from ..mesh.box import NotABox
from ..space import BoxSpace, DiscreteComponent, Discretisation, discretise, discretise_by_axes
from ..space.held_potential import held_potential
from ..support.arguments import limit
from ..support.types import Tree
from .axis_drift import PADE_DEGREE, axis_flows
from .base import MemoryNeed
from .box_drift import BoxDrifts, held_on_a_box, holds_a_source
from .cap import DEFAULT_CAP
from .drifts import Drifts, DriftSetting
from .memory import ProblemSize
from .split_step import SplitScheme


def term_that_needs_axes(problem: AnyProblem) -> str:
    """The keyword of a term that only the tensor scheme takes, if there is one."""
    pairs = (pair for each in discretise(problem).components for pair in each.coefficients.pairs)
    return next((term.keyword for term, effect in pairs if effect.needs_axes), "")


@dataclass(frozen=True)
class Tensor(SplitScheme):
    """The splitting for boxes, which is far quicker there in 2D and 3D.

    Args:
        cap: in a nonlinear problem, the most that a step turns any wave, in radians. It is lowered
            where the nonlinearity is strong, and holds off resonances. None is no cap.
        order: 2, or 4 for a problem without noise or loss. Order 4 takes 7 drifts in place of 3.
        composition: a table of your own, in place of an order.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Tensor(cap=None))
    """

    name = "tensor"

    cap: float | None = DEFAULT_CAP

    def __post_init__(self) -> None:
        super().__post_init__()
        limit("cap", self.cap)
        if self.solver_parameters is not None or self.options_prefix is not None:
            raise ValueError(
                'scheme="tensor" uses no PETSc solver; leave solver_parameters and options_prefix '
                'out, or use scheme="splitting".'
            )

    @property
    def cap_limit(self) -> float:
        return limit("cap", self.cap)

    @property
    def parameters(self) -> Tree:
        return {"cap": self.cap_limit}

    def discretise(self, problem: AnyProblem) -> Discretisation:
        try:
            if not equation_of(problem).has_default_quadrature:
                raise NotABox("it has a quadrature_degree, and this scheme integrates at the nodes")
            discrete = discretise_by_axes(problem, at_nodes=True)
            for component in discrete.components:
                _ = cast("BoxSpace", component.space).phases
        except NotABox as reason:
            keyword = term_that_needs_axes(problem)
            if keyword:
                raise NotABox(
                    f'No scheme can take this problem. Its {keyword} needs scheme="tensor", which '
                    f"takes boxes, but {reason}. Change or leave out one of the two."
                ) from None
            raise NotABox(
                f'scheme="tensor" cannot take this problem: {reason}. It needs a product of 1D '
                'meshes and a constant, diagonal dispersion. Use scheme="splitting", or "auto".'
            ) from None
        return discrete

    def suits(self, problem: AnyProblem) -> bool:
        """Whether it can take the problem, and is the only one or keeps jumps out of its kicks."""
        try:
            components = self.discretise(problem).components
        except NotABox:
            return False
        needs_it = any(effect.needs_axes for each in components for effect in each.coefficients())
        return needs_it or not any(map(_kicks_a_jump, components))

    def held_in_drifts(self, component: DiscreteComponent) -> tuple[type[Effect], ...]:
        return held_on_a_box(component)

    def drifts(self, setting: DriftSetting) -> Drifts:
        component = setting.component
        is_exact = not self._splits(component) and self.order_of_drifts(component) == math.inf
        return BoxDrifts(setting, is_exact)

    def _splits(self, component: DiscreteComponent) -> bool:
        return super()._splits(component) or bool(held_potential(component).kicked)

    def order_of_drifts(self, component: DiscreteComponent) -> float:
        effects = component.coefficients()
        if effects.the(Cutoff) and self._splits(component):  # the order of the projected kicks
            return 1.0 if any(f.is_rough and f.family == "scaling" for f in effects.flows) else 2.0
        if component.space.gauge is not None or (
            effects.the(DispersionFactor) and effects.the(Feed)
        ):
            return 2.0
        if effects.the(DispersionFactor) or component.coefficients.is_driven(Feed):
            return self.table.line_order
        if effects.the(Feed) or all(flow.is_exact for flow in axis_flows(component)):
            return math.inf
        return 2.0 * PADE_DEGREE

    def memory_need(self, component: DiscreteComponent) -> MemoryNeed:
        unknowns = ProblemSize.of(component.equation).unknowns
        # Four states take turns, and a transform has two work arrays.
        return MemoryNeed(200 * unknowns, (16 * 7 + 8) * unknowns)


def _kicks_a_jump(component: DiscreteComponent) -> bool:
    """Whether a kick holds a sharp potential, or the jump that a source makes at a wall."""
    kicks_a_source = component.coefficients().the(Feed) and not holds_a_source(component)
    return held_potential(component).is_sharp or bool(kicks_a_source and component.space.moves)
