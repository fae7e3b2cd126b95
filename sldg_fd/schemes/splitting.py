"""The high-order Strang splitting of Foster, dos Reis and Strange (arXiv:2210.17543).

A step is drift, kick, drift, kick, drift. A drift is a diagonal Padé approximant of the noise-free
flow, which is a product of midpoint steps with complex lengths. Its matrices are the same for all
samples and steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from firedrake.petsc import PETSc

from ..kernels.layout import LANES, aligned_zeros
from ..noise.levy_areas import PathWithAreas
from ..problem import Problem
from ..solvers import Allowance, Solver, SolverPlan, make_solver
from ..support.arguments import is_infinity, whole_number
from ..support.parallel import anywhere
from ..support.types import Array
from ..terms import TermValues
from .base import (
    UNLIMITED,
    BatchState,
    Integrator,
    MemoryNeed,
    SchemeOptions,
    StatePair,
    acting_terms,
    unsettled,
)
from .exchange import Exchange
from .kicks import Kicks
from .memory import ProblemSize
from .paths import Draws, Path

DEFAULT_PADE_DEGREE, _HIGHEST_PADE_DEGREE = 2, 8
#: The outer drifts and the inner one, as shares of the step.
_SHORT, _LONG = (3 - math.sqrt(3)) / 6, 1 / math.sqrt(3)
#: Multigrid needs I - H definite, so it is told of no larger shift.
_LARGEST_SHIFT = 0.6
#: The memory that factorising takes for a while, in sets of factors.
_FACTORISING = 2

_NOISE_EVENT, _KICK_EVENT = PETSc.Log.Event("SLDGNoise"), PETSc.Log.Event("SLDGKick")


def pade_roots(degree: int) -> list[complex]:
    """The z with exp(x) ≈ Π (conj(z) + x) / (z - x). The last is the nearest to real."""
    terms = [(-1) ** j * math.comb(degree, j) / math.perm(2 * degree, j) for j in range(degree + 1)]
    roots = map(complex, np.polynomial.Polynomial(terms).roots())
    return sorted(roots, key=lambda z: (-round(abs(z.imag), 9), z.imag))


@dataclass(frozen=True)
class Splitting:
    name: ClassVar[str] = "splitting"
    weak_order: ClassVar[float] = 2.0
    # Its factors come from memory, and more samples share the cost of that.
    least_lanes: ClassVar[int] = 2 * LANES

    options: SchemeOptions

    def __post_init__(self) -> None:
        clip = self.options.clip
        if not (clip is None or isinstance(clip, (bool, np.bool_)) or is_infinity(clip)):
            raise ValueError('scheme="splitting" needs no clipping, and does none; leave clip out.')
        if self.degree > _HIGHEST_PADE_DEGREE:
            raise ValueError(
                f"pade_degree must be at most {_HIGHEST_PADE_DEGREE}, but is {self.degree}; beyond "
                "that, a smaller dt gains more."
            )

    @property
    def degree(self) -> int:
        chosen = self.options.pade_degree
        return DEFAULT_PADE_DEGREE if chosen is None else whole_number("pade_degree", chosen, 1)

    def strong_order(self, problem: Problem) -> float:
        """That of the leading error. A far smaller term from the noise has order 3/2."""
        return 0.5 if problem.modes and problem.forcing else 2.0  # those two do not commute

    def order_of_means(self, problem: Problem) -> float:
        return 2.0 if acting_terms(problem) else 2.0 * self.degree

    def draws_per_step(self, problem: Problem) -> int:
        return 2 * problem.modes

    def path(
        self,
        problem: Problem,
        seed: int,
        samples: Sequence[int],
        *,
        coarsening: int = 1,
        halved: bool = False,
    ) -> Path:
        return Path(PathWithAreas, problem, seed, samples, coarsening, halved)

    def memory_need(self, problem: Problem) -> MemoryNeed:
        """With factors in 1D and 2D, where they are the smaller, and else the iterative solver."""
        size, solvers = ProblemSize.of(problem), 2 * self.degree
        kept, per_sample = 70 * size.row_entries, 16 * 5
        if problem.dimension < 3:
            fill = size.block + (6 if problem.dimension == 1 else 4 * math.log2(2 + size.unknowns))
            kept += int(16 * (solvers + _FACTORISING) * fill)
        else:
            kept += solvers * (45 * size.row_entries + 48 * size.block)
            per_sample += 48 + 4 * (size.block + 1) + solvers * (32 + 2 * (size.block + 1))
        return MemoryNeed(size.unknowns * kept, size.unknowns * per_sample + 8 * size.points)

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator:
        return SplittingIntegrator(problem, dt, lanes, self, allowance)


@dataclass(frozen=True)
class _Stage:
    """u ← 2 Re(z) (z - iτA)⁻¹ u - u, for one root z and a drift of length τ."""

    root: complex
    length: float
    solver: Solver

    @property
    def weight(self) -> float:
        """Half the length of the midpoint step that it equals, but for a turn of the phase."""
        return self.length / self.root.real


def _parts_of_a_kick(problem: Problem) -> list[tuple[str, float]]:
    """Those of the first kick, each with its share of the step."""
    local = ["turn", "nonlinear", "damp"]
    if problem.forcing is None or problem.modes:
        return [*((part, 0.5) for part in local), ("force", 0.5)]
    # For order 2, the forcing must enter when all other terms have acted up to its own time.
    # Beside W it has order 1/2 anyway.
    before, after = [(part, _SHORT) for part in local], [(part, _LONG / 2) for part in local]
    return [*before, ("force", 0.5), *after[::-1]]


class SplittingIntegrator(Integrator):
    drive_times = (_SHORT, 1 - _SHORT)
    feels_strong_noise, is_split = False, True

    def __init__(
        self, problem: Problem, dt: float, lanes: int, scheme: Splitting, allowance: Allowance
    ) -> None:
        degree, options = scheme.degree, scheme.options
        self.parameters = {"clip": math.inf, "pade_degree": degree}
        self.draws_per_step = scheme.draws_per_step(problem)
        super().__init__(problem, dt, lanes)
        # The phase at which the drifts slow a wave packet as much as a midpoint step does at 1/2.
        slowing = (_LONG ** (2 * degree + 1) + 2 * _SHORT ** (2 * degree + 1)) / math.perm(
            2 * degree, degree
        ) ** 2
        self.phase_scale = 2 * (16 * slowing) ** (-0.5 / degree)
        plan = SolverPlan(self.discrete, lanes, allowance, matrices=2 * degree, solves=1.5)

        def drift(length: float) -> list[_Stage]:
            solving = options.solver_parameters, options.options_prefix
            return [
                _Stage(z, length, make_solver(plan, length / z.real, *solving, fixed=True))
                for z in pade_roots(degree)
            ]

        self._short, self._long = drift(_SHORT * dt), drift(_LONG * dt)
        self.solver = self._long[-1].solver
        self._kicks = Kicks(self.discrete.operators, lanes)
        # Each kick has the sum or the difference of two draws, and half the step's variance.
        self._parts = _parts_of_a_kick(problem)
        before = sum(
            s for part, s in self._parts[: self._parts.index(("force", 0.5))] if part == "damp"
        )
        self._exchange = Exchange(
            self.discrete.operators, self.kernels, dt, dt / 4, (1 - before, before)
        )
        self._spare = aligned_zeros(self.discrete.operators.size, 2, lanes)
        self._noise = aligned_zeros(problem.quadrature.size, lanes)
        #: If set, it gets the length and the two ends of each midpoint step inside a drift.
        self.on_stage: Callable[[float, Array, Array], None] | None = None
        self._adopt(self.discrete.coefficients().linear)

    def _adopt(self, potential: Array | None) -> None:
        """Factorise for the part of Q that stands still."""
        self._potential = potential
        values = np.zeros(self.problem.quadrature.size) if potential is None else potential
        operators, sign = self.discrete.operators, self.discrete.operators.sign
        whole, barriers = (
            self.kernels.shared_blocks(2 * v) for v in (values, operators.barriers(values))
        )
        i, j = np.tril_indices(operators.block)
        for stage in self._short + self._long:
            shift = stage.root.imag / stage.root.real
            stage.solver.set_typical_blocks(
                stage.weight * whole + shift * (i == j),
                stage.weight * barriers + sign * min(sign * shift, _LARGEST_SHIFT) * (i == j),
            )

    def increment(self, draws: Draws) -> Array | None:
        if (synthesis := self.discrete.coefficients().noise) is None:
            return None
        synthesis(self._padded(math.sqrt(self.dt) * draws.noise[: self.problem.modes]), self._noise)
        return self._noise

    def _step(self, state: BatchState, draws: Draws, new: Array) -> None:
        # The stages take turns with two arrays, and the last one writes into ``new``.
        targets = iter([self._spare, new] * (3 * len(self._short)))
        if len(self._short) % 2:
            next(targets)
        u, sums = state.u, np.zeros((2, self.lanes))
        for kick, drift in enumerate((self._short, self._long, self._short)):
            if kick < 2:
                self.problem.set_time((state.step + self.drive_times[kick]) * self.dt)
                values = self.discrete.coefficients()
                self._follow(values.linear)
            self._announce("drift", u)
            for stage in drift:
                before, u = u, next(targets)
                self._solve(stage.solver, None, before, before, u)
                self.kernels.extrapolate(before, u, sums)
                if self.on_stage is not None:
                    self.on_stage(2 * stage.weight, before, u)
            if kick < 2:
                self._kick(values, draws, u, kick)
        self._check_charge(sums / [[3 * len(self._short)], [1]])

    def _follow(self, potential: Array | None) -> None:
        if (known := self._potential) is not potential:
            same = known is not None and potential is not None and np.array_equal(known, potential)
            if anywhere(self.discrete.operators.comm, not same):
                self._adopt(potential)
            self._potential = potential

    def _share(self, draws: Array, which: int) -> Array:
        """ΔW/2 ± √3 H over √dt/2, where H has a twelfth of the variance of ΔW."""
        half = len(draws) // 2
        return self._padded((np.subtract if which else np.add)(draws[:half], draws[half:]))

    def _kick(self, values: TermValues, draws: Draws, u: Array, which: int) -> None:
        noise = None if values.noise is None else self._noise
        if values.noise is not None:
            with _NOISE_EVENT:
                values.noise(math.sqrt(self.dt) / 2 * self._share(draws.noise, which), self._noise)
        with _KICK_EVENT:
            # In opposite orders, which keeps the step symmetric.
            for part, share in self._parts[:: 1 - 2 * which]:
                if part == "turn" and (noise is not None or values.driven is not None):
                    driven = None if values.driven is None else share * self.dt * values.driven
                    self._announce(part, u)
                    self._kicks.turn(noise, driven, u)
                elif part == "nonlinear" and values.nonlinear is not None:
                    self._announce(part, u)
                    failures = self.kernels.for_law(values.nonlinear).turn(share * self.dt, u)
                    if failures.any():
                        limit = "changes by more than about 1 across a cell"
                        raise unsettled(values, int(np.argmax(failures)), limit)
                elif part == "damp" and values.damping is not None:
                    self._announce(part, u)
                    self._exchange.damp(values, share * self.dt, u, u)
                elif part == "force" and draws.forcing is not None:
                    self._announce(part, u)
                    self._exchange.force(values, self._share(draws.forcing, which), u, u)

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """The last stage: over a whole step, the phase of a fast wave could come full circle."""
        scaled = self._short[-1].root / (2 * _SHORT * self.phase_scale)
        return StatePair(self._spare, new.u, scaled.real, scaled.imag)
