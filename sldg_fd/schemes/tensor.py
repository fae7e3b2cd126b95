"""The splitting on a box, with the nodes as the quadrature points.

Its drifts go axis by axis, and its kicks node by node. Nothing global is assembled.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from ..cells.effects import DispersionValues, Gauge, LocalFlow, Pace
from ..cells.flows import DensityTurn, JointTurn, Multiplier, StillTurn, Turn
from ..discrete import discretise
from ..discrete.axes import AxisKinetic
from ..discrete.coefficients import Effects
from ..discrete.held_potential import held_potential
from ..kernels.layout import LANES
from ..mesh.box import NotABox
from ..problem import Problem
from ..solvers import Allowance
from ..support.arguments import limit
from ..support.parallel import total
from ..support.types import Array
from .axis_drift import PADE_DEGREE, axis_flows
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme, cutoff_in, overflow
from .kicks import DRIFTS, LONG, SHORT, DriftsAndKicks, splits
from .memory import ProblemSize
from .systems import SystemIntegrator


@dataclass(frozen=True)
class Tensor(Scheme):
    """The second-order splitting for boxes, which is far quicker there in 2D and 3D.

    Args:
        cap: with a nonlinearity, the most that a step turns a wave along an axis, in radians.
            Below π it holds off resonances. None is no cap.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Tensor(cap=None))
    """

    name = "tensor"
    weak_order = 2.0
    least_lanes = LANES
    uses_areas = takes_systems = True

    # The long drift then turns a capped wave by π/2, so that the two kicks cancel on it.
    cap: float | None = 2.7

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
            raise NotABox(
                f'scheme="tensor" cannot take this problem: {reason}. It needs a product of 1D '
                'meshes and a constant, diagonal dispersion. Use scheme="splitting", or "auto".'
            ) from None
        return twin

    def suits(self, problem: Problem) -> bool:
        """Whether it can take the problem, and is the only one or keeps walls out of its kicks."""
        try:
            parts = discretise(self.view_of(problem)).parts
            needs_it = any(e.needs_axes for part in parts for e in part.coefficients.latest)
            return needs_it or not any(held_potential(part).is_sharp for part in parts)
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
        if splits(problem, (StillTurn,)):
            return 2.0
        if effects.the(Pace):
            return 4.0
        return math.inf if all(f.is_exact for f in axis_flows(discrete)) else 2.0 * PADE_DEGREE

    def memory_need(self, problem: Problem) -> MemoryNeed:
        vectors = 4 if problem.mesh.comm.size == 1 else 6
        unknowns = ProblemSize.of(problem).unknowns
        return MemoryNeed(100 * unknowns, (16 * vectors + 8) * unknowns)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        if problem.names:
            return SystemIntegrator(self, self.view_of(problem), dt, lanes, allowance)
        return TensorIntegrator(self, self.view_of(problem), dt, lanes)


class TensorIntegrator(DriftsAndKicks):
    scheme: Tensor
    held_in_drifts = DispersionValues, Gauge, Pace, StillTurn
    phase_scale = 6.0  # about where the splitting's own error begins to count
    may_kick_a_potential = True
    audited = 8  # following the work makes a step half as long again

    def __init__(self, scheme: Tensor, problem: Problem, dt: float, lanes: int) -> None:
        super().__init__(scheme, problem, dt, lanes)
        self.parameters = {"clip": math.inf, "cap": limit("cap", scheme.cap)}
        self._adopt(effects := self.discrete.coefficients())
        is_exact = (
            problem.gauge is None and not self._pace and all(flow.is_exact for flow in self._flows)
        )
        if is_exact and not (self._kicked(effects, False) or problem.shared_terms):
            self.phase_scale = 1e6  # such a step is exact at any length

    @property
    def method(self) -> str:
        return (
            f"axis by axis ({', '.join(dict.fromkeys(f.method for f in self._flows)) or 'at rest'})"
        )

    @property
    def still_parts(self) -> tuple[StillTurn | None, StillTurn | None]:
        return self._potential.held, self._potential.kicked

    has_sharp_kicks = property(lambda self: self._potential.is_sharp)

    def _hold(self, effects: Effects) -> None:
        self._potential, self._pace = held_potential(self.discrete), effects.the(Pace)
        if bath := cutoff_in(effects):
            self._project = bath.projection(self.kernels)
        cap = limit("cap", self.scheme.cap) if self._needs_a_cap(effects) else math.inf
        self._flows = axis_flows(self.discrete, cap / self.dt)
        move = cache(lambda axis, share: self._flows[axis].over(share * self.dt, self.lanes))
        self._moves = [
            [(axis, share, move(axis, share)) for axis, share in drift]
            for drift in _passes(len(self._flows), commute=self.problem.gauge is None)
        ]
        self._projections = [f.projection(self.lanes) for f in self._flows if f.uncapped_share < 1]

    def beyond_the_cap(self, u: Array) -> tuple[Array, float] | None:
        if not self._projections:
            return None
        slow, charges = self._spare, self.kernels.charges
        for index, project in enumerate(self._projections):
            project(slow if index else u, slow)
        beyond = total(self.problem.mesh.comm, charges(u) - charges(slow))
        return beyond, 1 - math.prod(flow.uncapped_share for flow in self._flows)

    def _held(self, effects: Effects) -> list[object]:
        return [*super()._held(effects), self._needs_a_cap(effects)]

    def _needs_a_cap(self, effects: Effects) -> bool:
        is_nonlinear = (turn := effects.the(DensityTurn)) is not None and turn.slope != 0
        if cutoff_in(effects) or effects.the(Pace):
            return False
        return is_nonlinear or not all(term.is_linear for term in self.problem.shared_terms)

    def _kicked(self, effects: Effects, apart: bool) -> list[LocalFlow]:
        turns = self._potential.kicked, effects.the(DensityTurn), effects.the(Turn)
        apart |= self._is_layered and not self._gathers_turns and bool(turns[2] and turns[2].noises)
        # The one that works comes last, beside all other work.
        joined: list[list[Multiplier | None]] = [[*turns[:2]], [turns[2]]] if apart else [[*turns]]
        others = [flow for flow in super()._kicked(effects, apart) if flow not in turns]
        return [*(JointTurn(filter(None, parts)) for parts in joined if any(parts)), *others]

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        """The last one leaves its start in the spare array, for the monitor."""
        out = new if index == len(self._moves) - 1 else self._spare
        if self._pace is not None:
            modes = self.kernels.kept(Pace, None, self.kernels.operators.kinetic_modes)
            out[...] = modes.turned(u, self.discrete.kinetic.sign * self._paced(self._pace, index))
            return out
        if not self._flows:
            out[...] = u
        for axis, share, move in self._moves[index]:
            if self.on_passage is not None:
                for length, state in self._flows[axis].passage(share * self.dt, u):
                    self.on_passage(length * np.eye(len(self._flows))[axis], state)
            move(u, out)
            u = out
        return out

    def _paced(self, pace: Pace, index: int) -> float:
        """A drift's length, by the straight line through the pace at the times of the kicks."""
        start = self.problem.clock.now - self.drive_times[min(index, 1)] * self.dt
        first, second = (pace.at(start + share * self.dt) for share in self.drive_times)
        offset = (index - 1) * (1 - SHORT) / (2 * LONG)
        return DRIFTS[index] * self.dt * ((first + second) / 2 + offset * (second - first))

    def _finish(self, u: Array) -> None:
        """Every part is unitary to round-off or changes the charge on purpose."""
        sound = np.isfinite(total(self.problem.mesh.comm, self.kernels.charges(u)))
        if not sound.all():
            raise overflow(int(np.argmin(sound)))


def _passes(axes: int, commute: bool) -> list[list[tuple[int, float]]]:
    """For each drift, its axes with their shares of the step. The whole reads alike backwards."""
    short, long = ([(axis, share) for axis in range(axes)] for share in (SHORT, LONG))
    if commute:
        return [short, long, short]
    halves = [(axis, LONG / 2) for axis in range(1, axes)]
    return [short, [*halves[::-1], long[0], *halves], short[::-1]]
