"""The splitting on a box, with the nodes as the quadrature points.

Its drifts go axis by axis, and its kicks node by node. Nothing global is assembled.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from ..cells.effects import DispersionValues, Gauge, LocalFlow, Pace
from ..cells.flows import DensityTurn, Feed, JointTurn, Multiplier, StillTurn, Turn
from ..discrete import Discretisation, discretise
from ..discrete.axes import AxisKinetic
from ..discrete.coefficients import Effects
from ..discrete.held_potential import held_potential
from ..kernels.layout import LANES
from ..mesh.box import NotABox
from ..problem import Problem
from ..solvers import Allowance
from ..solvers.lines import Move
from ..support.arguments import limit
from ..support.parallel import total
from ..support.types import Array
from .axis_drift import PADE_DEGREE, axis_flows
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme, cutoff_in, overflow
from .cap import DEFAULT_CAP, Cap, is_nonlinear, own_energy
from .kicks import DRIFTS, KICK_TIMES, LONG, SHORT, DriftsAndKicks, splits
from .memory import ProblemSize
from .mode_drift import ModeDrift
from .systems import SystemIntegrator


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
        if splits(problem, (StillTurn, Feed) if _holds_a_source(discrete) else (StillTurn,)):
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


def _has_modes(discrete: Discretisation) -> bool:
    """Whether the box's modes are products of those of its axes, and can be afforded."""
    flows = axis_flows(discrete)
    return bool(flows) and all(flow.has_modes for flow in flows)


def _holds_a_source(discrete: Discretisation) -> bool:
    """Below a cut-off a source has no jump, and the kicks project it."""
    effects = discrete.coefficients()
    return bool(effects.the(Feed)) and _has_modes(discrete) and not cutoff_in(effects)


def _kicks_a_jump(discrete: Discretisation) -> bool:
    """That of a sharp potential, or that which a source makes at a wall."""
    kicks_a_source = discrete.coefficients().the(Feed) and not _holds_a_source(discrete)
    return held_potential(discrete).is_sharp or bool(kicks_a_source and discrete.kinetic.moves)


class TensorIntegrator(DriftsAndKicks):
    phase_scale = 6.0  # about where the splitting's own error begins to count

    def __init__(self, scheme: Tensor, problem: Problem, dt: float, lanes: int, cap: Cap) -> None:
        self.held_in_drifts = DispersionValues, Gauge, Pace, StillTurn
        super().__init__(scheme, problem, dt, lanes, cap)
        self.parameters = {"clip": math.inf, "cap": limit("cap", scheme.cap)}
        self._adopt(self.discrete.coefficients())
        if not problem.shared_terms and scheme.order_of_means(problem) == math.inf:
            self.phase_scale = 1e6  # such a step is exact at any length

    @property
    def method(self) -> str:
        if self._turns_in_modes:
            return "in the modes of the box"
        return (
            f"axis by axis ({', '.join(dict.fromkeys(f.method for f in self._flows)) or 'at rest'})"
        )

    has_sharp_kicks = property(lambda self: self._potential.is_sharp)

    def _hold(self, effects: Effects) -> None:
        self._potential, self._pace = held_potential(self.discrete), effects.the(Pace)
        self._flows = flows = axis_flows(self.discrete)
        is_fed = _holds_a_source(self.discrete)
        self.held_in_drifts = (DispersionValues, Gauge, Pace, StillTurn) + (Feed,) * is_fed
        if bath := cutoff_in(effects):
            self._project = bath.projection(self.kernels)
        origins = self._origins(effects) if self._angle < math.inf else [0.0] * len(flows)
        ceiling = sum(origins) + self._angle / self.dt
        has_modes, is_exact = _has_modes(self.discrete), all(flow.is_exact for flow in flows)
        self._top = self._angle
        if has_modes and ceiling < math.inf and not self._pace:
            fastest = sum(flow.modes[0].max() for flow in flows)
            if min(fastest, bath.reservoir.cutoff if bath else math.inf) <= ceiling:
                self._top = ceiling = math.inf

        # The cap of one short axis is that of the sum, and its own kernel is quicker.
        caps_a_sum = self._top < math.inf and not (len(flows) == 1 and is_exact)
        needs_exact = is_fed and not is_exact
        self._turns_in_modes = has_modes and bool(self._pace or caps_a_sum or needs_exact)
        self._modes: ModeDrift | None = None
        if self._turns_in_modes or is_fed:
            kinetic = cast("AxisKinetic", self.discrete.kinetic)
            self._modes = ModeDrift(
                kinetic, flows, sum(origins), math.inf if self._pace else ceiling
            )
        self._fed_by: Array | None = None

        @cache
        def move(axis: int, share: float) -> Move:
            # Without modes, equal shares of the cap keep the sum below it.
            top = share * self._top / len(flows)
            return flows[axis].over(share * self.dt, self.lanes, origins[axis], top)

        self._passes = _passes(len(flows), commute=self.problem.gauge is None)
        self._moves = [
            [move(*each) for each in drift if not self._turns_in_modes] for drift in self._passes
        ]

    def _origins(self, effects: Effects) -> list[float]:
        """For each axis, the energy from which the cap counts: as a rule, the state's own."""
        # A pumped wave turns with its source, and a potential in the kicks can stop a fast one.
        may_stop = effects.potential is not None and not self._potential.held
        if effects.the(Feed) or may_stop:
            return [0.0] * len(self._flows)
        basis, u = self.discrete.basis, self._cap.state_of(self.problem)
        return [own_energy(basis, u, f.times(u), otherwise=f.potential.min()) for f in self._flows]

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
            self._plan_the_step()
        if self.on_passage is not None:
            self._show_passage(index, u, self.on_passage)
        if self._modes is not None and self._turns_in_modes:
            self._modes.move(*self._drifts[index], u, out)
        elif not self._flows:
            out[...] = u
        for move in self._moves[index]:
            move(u, out)
            u = out
        if self._fed_by is not None:
            out += self._responses[..., index, None]
        return out

    def _plan_the_step(self) -> None:
        """Each drift's length and top, and what a source adds in it."""
        lengths = self._paced(self._pace) if self._pace else [share * self.dt for share in DRIFTS]
        self._drifts = [(length, share * self._top) for length, share in zip(lengths, DRIFTS)]
        source = self._source_in_this_step()
        if self._modes is not None and source is not None:
            if source is not self._fed_by or self._pace:
                self._fed_by, self._responses = source, self._modes.responses(self._drifts, source)

    def _show_passage(
        self, index: int, u: Array, watcher: Callable[[float | Array, Array], None]
    ) -> None:
        for axis, share in self._passes[index]:
            flow = self._flows[axis]
            for length, state in flow.passage(share * self.dt, u):
                watcher(length * np.eye(len(self._flows))[axis], state)
            flow.over(share * self.dt, self.lanes)(u, after := np.empty_like(u))
            u = after

    def _paced(self, pace: Pace) -> list[float]:
        """The drifts' lengths, by the straight line through the pace at the times of the kicks."""
        now = self.problem.clock.now
        first, second = pace.at(now), pace.at(now + LONG * self.dt)
        shares = np.array(DRIFTS)
        middles = np.cumsum(shares) - shares / 2
        return list(shares * self.dt * (first + (second - first) * (middles - SHORT) / LONG))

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
