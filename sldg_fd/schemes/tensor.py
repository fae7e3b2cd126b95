"""The splitting on a box, with the nodes as the quadrature points.

Its drifts come from the matrices of the axes, and its kicks go node by node. Nothing global is
assembled.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..equation.problem import Problem
from ..flows.additive import Feed
from ..flows.base import DispersionValues, Effect, Gauge, LocalFlow, Pace
from ..flows.turns import DensityTurn, JointTurn, Multiplier, StillTurn, Turn
from ..kernels.layout import LANES
from ..mesh.box import NotABox
from ..solvers import Allowance
from ..space import Discretisation, discretise, is_nonlinear
from ..space.axes import AxisKinetic
from ..space.coefficients import Effects
from ..space.held_potential import held_potential
from ..support.arguments import limit
from ..support.parallel import total
from ..support.types import Array
from .axis_drift import PADE_DEGREE, axis_flows
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme, cutoff_in, overflow
from .box_drift import BoxDrift, cap_origins, holds_a_source
from .cap import DEFAULT_CAP, Cap
from .kicks import DRIFTS, KICK_TIMES, LONG, SHORT, DriftsAndKicks, splits
from .memory import ProblemSize
from .systems import SystemIntegrator


def term_that_needs_axes(problem: Problem) -> str:
    """The keyword of a term that only the tensor scheme takes, if there is one."""
    pairs = (pair for part in problem.parts for pair in discretise(part).coefficients.pairs)
    return next((term.keyword for term, effect in pairs if effect.needs_axes), "")


@dataclass(frozen=True)
class Tensor(Scheme):
    """The second-order splitting for boxes, which is far quicker there in 2D and 3D.

    Args:
        cap: in a nonlinear problem, the most that a step turns any wave, in radians. It is lowered
            where the nonlinearity is strong, and holds off resonances. None is no cap.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Tensor(cap=None))
    """

    name = "tensor"
    weak_order = 2.0
    least_lanes = LANES
    uses_areas = takes_systems = True
    drive_times = KICK_TIMES

    cap: float | None = DEFAULT_CAP

    def __post_init__(self) -> None:
        limit("cap", self.cap)
        if self.solver_parameters is not None or self.options_prefix is not None:
            raise ValueError(
                'scheme="tensor" uses no PETSc solver; leave solver_parameters and options_prefix '
                'out, or use scheme="splitting".'
            )

    def view_of(self, problem: Problem) -> Problem:
        try:
            if problem.box is None and not problem.has_default_quadrature:
                raise NotABox("it has a quadrature_degree, and this scheme integrates at the nodes")
            for part in discretise(twin := problem.on_axes(collocated=True)).parts:
                _ = cast("AxisKinetic", part.kinetic).phases
        except NotABox as reason:
            if keyword := term_that_needs_axes(problem):
                raise NotABox(
                    f'No scheme can take this problem. Its {keyword} needs scheme="tensor", which '
                    f"takes boxes, but {reason}. Change or leave out one of the two."
                ) from None
            raise NotABox(
                f'scheme="tensor" cannot take this problem: {reason}. It needs a product of 1D '
                'meshes and a constant, diagonal dispersion. Use scheme="splitting", or "auto".'
            ) from None
        return twin

    def suits(self, problem: Problem) -> bool:
        """Whether it can take the problem, and is the only one or keeps jumps out of its kicks."""
        try:
            parts = discretise(self.view_of(problem)).parts
            needs_it = any(e.needs_axes for part in parts for e in part.coefficients.latest)
            return needs_it or not any(map(_kicks_a_jump, parts))
        except NotABox:
            return False

    def order_of_means(self, problem: Problem) -> float:
        if (problem := self.view_of(problem)).names:
            return min(map(self.order_of_means, problem.parts))
        effects = (discrete := discretise(problem)).coefficients()
        if cutoff_in(effects) and any(f.is_rough and f.family == "scaling" for f in effects.flows):
            return 1.0
        if held_potential(discrete).kicked or problem.gauge is not None:
            return 2.0
        if splits(problem, _held_in_drifts(discrete)):
            return 2.0
        if effects.the(Pace) or discrete.coefficients.is_driven(Feed):
            return 2.0 if effects.the(Pace) and effects.the(Feed) else 4.0
        if effects.the(Feed):
            return math.inf
        return math.inf if all(f.is_exact for f in axis_flows(discrete)) else 2.0 * PADE_DEGREE

    def memory_need(self, problem: Problem) -> MemoryNeed:
        vectors = 4 if problem.mesh.comm.size == 1 else 6
        unknowns = ProblemSize.of(problem).unknowns
        # Each rank transforms the whole box to its modes.
        in_modes = is_nonlinear(problem) or discretise(problem).coefficients.latest.the(Feed)
        whole = 48 * problem.unknowns if in_modes else 0
        return MemoryNeed(100 * unknowns + whole, (16 * vectors + 8) * unknowns + whole)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        cap = Cap(limit("cap", self.cap), problem := self.view_of(problem), dt)
        parts = [TensorIntegrator(self, part, dt, lanes, cap) for part in problem.parts]
        return SystemIntegrator(self, problem, dt, lanes, cap, parts) if problem.names else parts[0]


def _held_in_drifts(discrete: Discretisation) -> tuple[type[Effect], ...]:
    always = DispersionValues, Gauge, Pace, StillTurn
    return (*always, Feed) if holds_a_source(discrete) else always


def _kicks_a_jump(discrete: Discretisation) -> bool:
    """That of a sharp potential, or that which a source makes at a wall."""
    kicks_a_source = discrete.coefficients().the(Feed) and not holds_a_source(discrete)
    return held_potential(discrete).is_sharp or bool(kicks_a_source and discrete.kinetic.moves)


class TensorIntegrator(DriftsAndKicks):
    phase_scale = 6.0  # about where the splitting's own error begins to count

    def __init__(self, scheme: Tensor, problem: Problem, dt: float, lanes: int, cap: Cap) -> None:
        self.held_in_drifts = _held_in_drifts(discretise(problem))
        super().__init__(scheme, problem, dt, lanes, cap)
        self.parameters = {"clip": math.inf, "cap": limit("cap", scheme.cap)}
        self._adopt(self.discrete.coefficients())
        if not problem.shared_terms and scheme.order_of_means(problem) == math.inf:
            self.phase_scale = 1e6  # such a step is exact at any length

    method = property(lambda self: self._drifts.method)
    has_sharp_kicks = property(lambda self: self._potential.is_sharp)

    def _hold(self, effects: Effects) -> None:
        self._potential = held_potential(self.discrete)
        self.held_in_drifts = _held_in_drifts(self.discrete)
        if bath := cutoff_in(effects):
            self._project = bath.projection(self.kernels)
        origins = [0.0] * self.problem.dimension
        if self._angle < math.inf:
            origins = cap_origins(self.discrete, self._cap.state_of(self.problem))
        self._drifts = BoxDrift(self.discrete, self.dt, self.lanes, self._angle, origins)

    def _kicked(self, effects: Effects) -> list[LocalFlow]:
        still, nonlinear, turn = self._potential.kicked, effects.the(DensityTurn), effects.the(Turn)
        joined: list[list[Multiplier | None]] = [[still, nonlinear, turn]]
        if self._is_layered and not self._gathers_turns and turn and turn.noises:
            joined = [[still, nonlinear], [turn]]
        others = [flow for flow in super()._kicked(effects) if flow not in (still, nonlinear, turn)]
        return [*(JointTurn(filter(None, parts)) for parts in joined if any(parts)), *others]

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        """The last one leaves its start in the spare array, for the monitor."""
        out = new if index == len(DRIFTS) - 1 else self._spare
        if not index:
            self._drifts.begin_step(self._paces(), self._source_in_this_step())
        if self.on_passage is not None:
            for lengths, state in self._drifts.passage(index, u):
                self.on_passage(lengths, state)
        self._drifts.move(index, u, out)
        return out

    def _paces(self) -> list[float]:
        """In the middle of each drift, by the straight line through those at the kicks."""
        if (pace := self._effects.the(Pace)) is None:
            return [1.0] * len(DRIFTS)
        now = self.problem.clock.now
        first, second = pace.at(now), pace.at(now + LONG * self.dt)
        middles = SHORT / 2, 0.5, 1 - SHORT / 2
        return [first + (second - first) * (middle - SHORT) / LONG for middle in middles]

    def _finish(self, u: Array) -> None:
        """Every part is unitary to round-off or changes the charge on purpose."""
        sound = np.isfinite(total(self.problem.mesh.comm, self.kernels.charges(u)))
        if not sound.all():
            raise overflow(int(np.argmin(sound)))
