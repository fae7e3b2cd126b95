"""The splitting on any mesh, with drifts that are products of stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..equation.problem import Problem
from ..flows.additive import Feed
from ..flows.base import Effect
from ..flows.turns import StillTurn
from ..kernels.layout import LANES, StateLayout
from ..solvers import Allowance
from ..space import discretise, is_nonlinear
from ..space.coefficients import Effects
from ..support.arguments import check_magnitude, limit
from ..support.parallel import largest
from ..support.types import Array
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme
from .cap import DEFAULT_CAP, Cap, own_energy
from .drift import Drift, Stage
from .kicks import DRIFTS, KICK_TIMES, LONG, SHORT, DriftsAndKicks, splits
from .memory import ProblemSize
from .pade import PadeDrift
from .rational import phase_at_zero
from .source import pushes_around
from .systems import SystemIntegrator


@dataclass(frozen=True)
class Splitting(Scheme):
    """The second-order splitting, which clips nothing.

    Args:
        pade_degree: of the drifts; 2 by default. Each degree costs three solves in a step, or six
            under the cap.
        drift: a ``schemes.Drift`` of your own, in place of Padé's. No cap applies to it.
        cap: in a nonlinear problem, the most that a step turns any wave, in radians. It is lowered
            where the nonlinearity is strong, and holds off resonances. None is no cap.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Splitting(3))
    """

    name = "splitting"
    weak_order = 2.0
    # Its factors come from memory, and more samples share the cost of that.
    least_lanes = 2 * LANES
    uses_areas = takes_systems = True
    drive_times = KICK_TIMES

    pade_degree: int | None = None
    drift: Drift | None = None
    cap: float | None = DEFAULT_CAP

    def __post_init__(self) -> None:
        check_magnitude("cap", min(limit("cap", self.cap), 1.0))
        has_own_cap = limit("cap", self.cap) not in (DEFAULT_CAP, math.inf)
        if self.drift is not None and (self.pade_degree is not None or has_own_cap):
            raise ValueError(
                "pade_degree and cap belong to the default drift; give them or drift, not both."
            )
        if not isinstance(self.chosen_drift, Drift):
            raise TypeError(f"drift must be a schemes.Drift, not {type(self.drift).__name__}.")

    @property
    def chosen_drift(self) -> Drift:
        if self.drift is not None:
            return self.drift
        return PadeDrift() if self.pade_degree is None else PadeDrift(self.pade_degree)

    @property
    def cap_limit(self) -> float:
        return limit("cap", self.cap) if self.drift is None else math.inf

    def drift_under(self, angle: float) -> Drift:
        """For the angle of a ``Cap``."""
        drift = self.chosen_drift
        return drift if angle == math.inf else replace(cast("PadeDrift", drift), cap=angle)

    def held_in_drifts(self, problem: Problem) -> tuple[type[Effect], ...]:
        """Without a dispersion there is no wall to keep, and a source does as well in the kicks."""
        return tuple(kind for kind in self.chosen_drift.holds if problem.moves or kind is not Feed)

    def order_of_means(self, problem: Problem) -> float:
        order = self.chosen_drift.order
        if any(splits(part, self.held_in_drifts(part)) for part in problem.parts):
            return min(order, 2.0)
        return min(order, 4.0) if discretise(problem).coefficients.is_driven(Feed) else order

    def memory_need(self, problem: Problem) -> MemoryNeed:
        is_capped = self.cap_limit < math.inf and is_nonlinear(problem)
        drift = self.drift_under(DEFAULT_CAP if is_capped else math.inf)
        size, (kept, per_sample) = ProblemSize.of(problem), drift.memory_need(problem)
        return MemoryNeed(kept, per_sample + 48 * size.unknowns + 8 * size.points)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        cap = Cap(self.cap_limit, problem, dt)
        share = replace(allowance, spare_bytes=allowance.spare_bytes / len(problem.parts))
        parts = [SplittingIntegrator(self, part, dt, lanes, cap, share) for part in problem.parts]
        return SystemIntegrator(self, problem, dt, lanes, cap, parts) if problem.names else parts[0]


class SplittingIntegrator(DriftsAndKicks):
    scheme: Splitting

    def __init__(
        self,
        scheme: Splitting,
        problem: Problem,
        dt: float,
        lanes: int,
        cap: Cap,
        allowance: Allowance,
    ) -> None:
        self.held_in_drifts = scheme.held_in_drifts(problem)
        super().__init__(scheme, problem, dt, lanes, cap)
        self._allowance = allowance
        self.drift: Drift | None = None
        self.parameters = {"clip": math.inf, **scheme.chosen_drift.parameters}
        if scheme.drift is None:
            self.parameters["cap"] = scheme.cap_limit
        self.phase_scale = scheme.drift_under(cap.angle).phase_scale(DRIFTS)
        self._adopt(self.discrete.coefficients())

    def _hold(self, effects: Effects) -> None:
        if (drift := self.scheme.drift_under(self._angle)) != self.drift:
            self._take_stages(drift)
        #: For each share of a step, the angle by which its drift turns all waves alike.
        self._turns = dict[float, float]()
        if self._angle < math.inf and self.problem.moves:
            # The stages count energies from the state's own, which is added back as a turn.
            still, sign = effects.the(StillTurn), self.discrete.kinetic.sign
            values = np.zeros_like(self.discrete.basis.weights) if still is None else still.values
            own = sign * self._own_energy(-sign * values)
            for share, stages in self.stages.items():
                roots = [stage.root for stage in stages]
                self._turns[share] = share * self.dt * own - phase_at_zero(roots)
            effects = Effects([StillTurn(values + own)])
        for stages in self.stages.values():
            for stage in stages:
                stage.adopt(effects)

    def _take_stages(self, drift: Drift) -> None:
        shares = list(dict.fromkeys(DRIFTS))
        self.drift, self.solver = drift, None  # lets the old factors go before new ones come
        self.stages = dict[float, Sequence[Stage]]()
        lengths = [share * self.dt for share in shares]
        self.stages.update(zip(shares, drift.stages(self, lengths, self._allowance)))
        self._stages_in_a_step = sum(len(self.stages[share]) for share in DRIFTS)
        self.solver, self._last_root = self.stages[LONG][-1].solver, self.stages[SHORT][-1].root

    def _own_energy(self, potential: Array) -> float:
        """For the physicist's potential. A pumped wave turns with its source."""
        if self._effects.the(Feed):
            return 0.0
        basis, u = self.discrete.basis, self._cap.state_of(self.problem)
        product = self.discrete.kinetic.whole_times(u) + basis.multiplied(potential, u)
        return own_energy(basis, u, product, otherwise=-largest(basis.comm, -potential))

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        if not index:
            self._sums, self._stages_left = np.zeros((2, self.lanes)), self._stages_in_a_step
            self._lines = self._source_in_this_step()
        stages, turn = self.stages[DRIFTS[index]], self._turns.get(DRIFTS[index], 0.0)
        pushes: Sequence[Array | None] = [None] * len(stages)
        if self._lines is not None:
            line = self._lines[..., index :: len(DRIFTS)]
            pushes = pushes_around([stage.root for stage in stages], turn, line)
        for number, (stage, push) in enumerate(zip(stages, pushes)):
            self._stages_left -= 1
            out = self._spare if self._stages_left % 2 else new
            self._through(stage, u if push is None else u + push, out)
            if push is not None:
                out += push
            if turn and not number:
                StateLayout.turn(turn, out)
            u = out
        return u

    def _through(self, stage: Stage, u: Array, out: Array) -> None:
        if (powers := self._lifting(u)) is None:
            stage.move_and_count(u, out, self._sums)
        else:
            stage.move_and_count(np.ldexp(u, powers), out, lifted := np.zeros((2, self.lanes)))
            np.ldexp(out, -powers, out=out)
            self._sums += np.ldexp(lifted, -2 * powers)
        if self.on_passage is not None:
            if stage.midpoint_length is None:
                raise ValueError("This drift is no product of midpoint steps; use Padé's.")
            self.on_passage(stage.midpoint_length, (u + out) / 2)

    def _finish(self, u: Array) -> None:
        self._sums[0] /= self._stages_in_a_step
        self._check_charge(self._sums)
