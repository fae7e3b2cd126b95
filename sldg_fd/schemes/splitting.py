"""The splitting on any mesh, with drifts that are products of stages."""

import math
from dataclasses import dataclass

import numpy as np

from ..cells.flows import StillTurn
from ..discrete.coefficients import Effects
from ..kernels.layout import LANES
from ..problem import Problem
from ..solvers import Allowance
from ..support.types import Array
from .base import UNLIMITED, Integrator, MemoryNeed, Scheme
from .drift import Drift
from .kicks import DRIFTS, LONG, SHORT, DriftsAndKicks, splits
from .memory import ProblemSize
from .pade import PadeDrift
from .systems import SystemIntegrator


@dataclass(frozen=True)
class Splitting(Scheme):
    """The second-order splitting, which clips nothing.

    Args:
        pade_degree: of the drifts; 2 by default. Each degree costs three solves in a step.
        drift: a ``schemes.Drift`` of your own, in place of Padé's.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Splitting(3))
    """

    name = "splitting"
    weak_order = 2.0
    # Its factors come from memory, and more samples share the cost of that.
    least_lanes = 2 * LANES
    uses_areas = takes_systems = True

    pade_degree: int | None = None
    drift: Drift | None = None

    def __post_init__(self) -> None:
        if self.drift is not None and self.pade_degree is not None:
            raise ValueError(
                "pade_degree belongs to the default drift; give it or drift, not both."
            )
        if not isinstance(self.chosen_drift, Drift):
            raise TypeError(f"drift must be a schemes.Drift, not {type(self.drift).__name__}.")

    @property
    def chosen_drift(self) -> Drift:
        if self.drift is not None:
            return self.drift
        return PadeDrift() if self.pade_degree is None else PadeDrift(self.pade_degree)

    def order_of_means(self, problem: Problem) -> float:
        drift = self.chosen_drift
        is_split = any(splits(part, drift.holds) for part in problem.parts)
        return min(drift.order, 2.0) if is_split else drift.order

    def memory_need(self, problem: Problem) -> MemoryNeed:
        size, (kept, per_sample) = ProblemSize.of(problem), self.chosen_drift.memory_need(problem)
        return MemoryNeed(kept, per_sample + 48 * size.unknowns + 8 * size.points)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        if problem.names:
            return SystemIntegrator(self, problem, dt, lanes, allowance)
        return SplittingIntegrator(self, problem, dt, lanes, allowance)


class SplittingIntegrator(DriftsAndKicks):
    def __init__(
        self, scheme: Splitting, problem: Problem, dt: float, lanes: int, allowance: Allowance
    ) -> None:
        self.drift = scheme.chosen_drift
        self.held_in_drifts = self.drift.holds
        self.may_kick_a_potential = not issubclass(StillTurn, self.drift.holds)
        super().__init__(scheme, problem, dt, lanes)
        self.parameters = {"clip": math.inf, **self.drift.parameters}
        self.phase_scale = self.drift.phase_scale(DRIFTS)
        shares = list(dict.fromkeys(DRIFTS))
        stages = self.drift.stages(self, [share * dt for share in shares], allowance)
        self.stages = dict(zip(shares, stages))
        self._stages_in_a_step = sum(len(self.stages[share]) for share in DRIFTS)
        self.solver, self._last_root = self.stages[LONG][-1].solver, self.stages[SHORT][-1].root
        self._adopt(self.discrete.coefficients())

    @property
    def still_parts(self) -> tuple[StillTurn | None, StillTurn | None]:
        parts = super().still_parts
        return parts[::-1] if self.may_kick_a_potential else parts

    def _hold(self, effects: Effects) -> None:
        for stages in self.stages.values():
            for stage in stages:
                stage.adopt(effects)

    def _drift(self, index: int, u: Array, new: Array) -> Array:
        if not index:
            self._sums, self._stages_left = np.zeros((2, self.lanes)), self._stages_in_a_step
        for stage in self.stages[DRIFTS[index]]:
            self._stages_left -= 1
            before, u = u, self._spare if self._stages_left % 2 else new
            if (powers := self._lifting(before)) is None:
                stage.move_and_count(before, u, self._sums)
            else:
                stage.move_and_count(
                    np.ldexp(before, powers), u, lifted := np.zeros((2, self.lanes))
                )
                np.ldexp(u, -powers, out=u)
                self._sums += np.ldexp(lifted, -2 * powers)
            if self.on_passage is not None:
                if stage.midpoint_length is None:
                    raise ValueError("This drift is no product of midpoint steps; use Padé's.")
                self.on_passage(stage.midpoint_length, (before + u) / 2)
        return u

    def _finish(self, u: Array) -> None:
        self._sums[0] /= self._stages_in_a_step
        self._check_charge(self._sums)
