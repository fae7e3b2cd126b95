"""Drifts by a diagonal Padé approximant, which is a product of midpoint steps of complex lengths.

Their matrices are the same for all samples and steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from ..cells.kernels import CellKernels
from ..equation import Component
from ..flows.additive import Feed
from ..flows.base import DispersionValues, Effect, Gauge, Portion
from ..flows.turns import StillTurn
from ..kernels.layout import StateLayout
from ..solvers import SolverPlan, make_solver
from ..space import DiscreteComponent, MeshSpace
from ..space.coefficients import Effects
from ..support.parallel import largest
from ..support.types import Array, SolverParameters
from .base import MemoryNeed, Stage
from .cap import own_energy
from .checks import ChargeCheck
from .drifts import Drifts, DriftSetting
from .memory import ProblemSize
from .rational import pade_roots, phase_at_zero, relative_speed, saturating_roots
from .source import pushes_around

#: Multigrid needs I - H definite, so it is told of no larger shift.
_LARGEST_SHIFT = 0.6
#: The memory that factorising takes for a while, in sets of factors.
_FACTORISING = 2


def held_by_pade(component: DiscreteComponent) -> tuple[type[Effect], ...]:
    """Without a dispersion there is no wall to keep, and a source does as well in the kicks."""
    always = DispersionValues, Gauge, StillTurn
    return (*always, Feed) if component.equation.moves else always


def roots_of(degree: int, angle: float, share: float, sign: float = 1.0) -> list[complex]:
    """The roots for a drift over a share of the step. Under a cap, there are twice as many."""
    if angle == math.inf:
        return pade_roots(degree)
    return saturating_roots(degree, abs(share) * angle, sign * math.copysign(1, share))


class PadeDrifts(Drifts):
    def __init__(
        self,
        setting: DriftSetting,
        degree: int,
        options: tuple[SolverParameters | None, str | None],
    ) -> None:
        super().__init__(setting, held_by_pade(setting.component))
        self._degree, self._options = degree, options
        #: For each share of a step, the factors of its drift.
        self._factors = dict[float, list[Factor]]()

    def _prepare(self, effects: Effects, angle: float, start: Callable[[], Array]) -> None:
        shares, still = self.composition.drifts, effects.the(StillTurn)
        if angle != self._angle:
            self.phase_scale = self._phase_scale(angle)
        if not self.space.moves:
            count = len(roots_of(self._degree, angle, 0.5))
            stages = [[_AtRest(self.cells, still, s * self.dt / count)] * count for s in shares]
            self.stages = [own if share else [] for own, share in zip(stages, shares)]
            return
        if angle != self._angle:
            self._make_factors(angle)
        potential = np.zeros_like(self.space.basis.weights) if still is None else still.values
        # Under a cap, the factors count energies from the state's own, which a turn adds back.
        own = 0.0
        if angle < math.inf and not effects.the(Feed):  # a pumped wave turns with its source
            own = self.space.sign * self._energy_of(start(), -self.space.sign * potential)
        for factors in self._factors.values():
            for factor in factors:
                factor.take_potential(potential + own)
        self._drifts = list[list[PadeStage]]()
        for share in shares:
            factors = self._factors.get(share, [])
            self._drifts.append([PadeStage(factor, self._check) for factor in factors])
            if factors and angle < math.inf:
                roots = [factor.root for factor in factors]
                self._drifts[-1][0].turn = share * self.dt * own - phase_at_zero(roots)
        self.stages = self._drifts

    def _make_factors(self, angle: float) -> None:
        # The old factors go before the new ones come.
        self._factors, self._drifts, self.stages, self.solver = {}, [], [], None
        shares = [share for share in self.composition.drifts if share]
        roots = {share: roots_of(self._degree, angle, share, self.space.sign) for share in shares}
        matrices, solves = sum(map(len, roots.values())), len(shares) / len(roots)
        space = cast("MeshSpace", self.space)
        plan = SolverPlan(space, self.cells.layout, self._allowance, matrices, solves)
        for share, own in roots.items():
            length = share * self.dt
            self._factors[share] = [Factor(self.cells, plan, z, length, self._options) for z in own]
        self.solver = self._factors[max(shares)][-1].solver
        self.last_root = roots[shares[-1]][-1]

    def _energy_of(self, u: Array, potential: Array) -> float:
        """The energy of the bulk of a state, under the physicist's potential."""
        basis = self.space.basis
        product = self.space.whole_times(u) + basis.multiplied(potential, u)
        return own_energy(basis, u, product, otherwise=-largest(basis.comm, -potential))

    def _phase_scale(self, angle: float) -> float:
        """It follows from the phase at which a packet is as slow as at 1/2 in a midpoint step."""
        shares, degree = [share for share in self.composition.drifts if share], self._degree
        if angle < math.inf:
            phases = np.linspace(0, angle, 201)
            speeds = sum(s * relative_speed(roots_of(degree, angle, s), s * phases) for s in shares)
            return float(2 * phases[np.argmax(speeds < 16 / 17)])
        powers = sum(abs(share) ** (2 * degree + 1) for share in shares)
        slowing = powers / math.perm(2 * degree, degree) ** 2
        return float(2 * (16 * slowing) ** (-0.5 / degree))

    def _take_source(self, lines: Array | None) -> None:
        if lines is None:
            return
        for number, stages in enumerate(self._drifts):
            roots, line = (
                [stage.factor.root for stage in stages],
                lines[..., number :: len(self._drifts)],
            )
            for stage, push in zip(
                stages, pushes_around(roots, stages[0].turn, line) if stages else ()
            ):
                stage.push = push

    def check(self, u: Array) -> None:
        if self.space.moves:
            super().check(u)
        else:
            self._check.refuse_overflow(u)


class Factor:
    """u ← 2 Re(z) (z - iτA)⁻¹ u - u, for one root z and a drift of the length τ."""

    def __init__(
        self,
        cells: CellKernels,
        plan: SolverPlan,
        root: complex,
        length: float,
        options: tuple[SolverParameters | None, str | None],
    ) -> None:
        self._cells, self._space = cells, plan.space
        self.root, self._weight = root, length / root.real
        #: The length of the midpoint step that it equals, but for a turn of the phase.
        self.midpoint_length = 2 * self._weight
        self.solver = make_solver(plan, self._weight, *options, fixed=True)

    def take_potential(self, values: Array) -> None:
        whole = self._cells.shared_blocks(values)
        barriers = self._cells.shared_blocks(self._space.barriers(values))
        diagonal = np.equal(*np.tril_indices(self._space.basis.block))
        shift = self.root.imag / self.root.real
        sign = self._space.sign * math.copysign(1, self._weight)
        self.solver.set_typical_blocks(
            2 * self._weight * whole + shift * diagonal,
            2 * self._weight * barriers + sign * min(sign * shift, _LARGEST_SHIFT) * diagonal,
        )

    def apply(self, u: Array, out: Array) -> Array:
        """It gives this rank's share of each lane's charge, and of its change."""
        sums = np.zeros((2, self._cells.lanes))
        self.solver.solve(None, u, u, out)
        self._cells.extrapolate(u, out, sums)
        return sums


class PadeStage(Stage):
    def __init__(self, factor: Factor, check: ChargeCheck) -> None:
        self.factor, self._check = factor, check
        #: What a source adds before the factor, and again after it.
        self.push: Array | None = None
        #: The angle by which all waves then turn alike.
        self.turn = 0.0

    def move(self, portion: Portion, u: Array, out: Array) -> None:
        if self.push is not None:
            u = u + self.push
        powers = self._check.lifting(u)
        if powers is None:
            self._check.add(self.factor.apply(u, out))
        else:
            self._check.add(np.ldexp(self.factor.apply(np.ldexp(u, powers), out), -2 * powers))
            np.ldexp(out, -powers, out=out)
        if self.push is not None:
            out += self.push
        if self.turn:
            StateLayout.turn(self.turn, out)

    def passage(self, u: Array, out: Array) -> Iterator[tuple[float, Array]]:
        unturned = out.copy()
        StateLayout.turn(-self.turn, unturned)
        yield self.factor.midpoint_length, (u + unturned) / 2


class _AtRest(Stage):
    """Without a dispersion, the potential turns u in each cell, exactly."""

    def __init__(self, cells: CellKernels, turn: StillTurn | None, length: float) -> None:
        self._cells, self._turn, self._portion = cells, turn, Portion(length, 1.0, {}, 0.0)

    def move(self, portion: Portion, u: Array, out: Array) -> None:
        out[...] = u
        if self._turn is not None:
            self._turn.move(self._cells, self._portion, out)

    def passage(self, u: Array, out: Array) -> Iterator[tuple[float, Array]]:
        yield 0.0, (u + out) / 2


def pade_memory(equation: Component, solvers: int) -> MemoryNeed:
    """It counts factors in 1D and 2D, where they are the smaller, and else the iterative solver."""
    size = ProblemSize.of(equation)
    kept, per_sample = 70 * size.row_entries, 16 * 2
    if size.lu_bytes:
        return MemoryNeed(solvers * size.lu_bytes, 32 * (solvers + 1) * size.unknowns)
    if equation.dimension < 3:
        fill = size.block + (6 if equation.dimension == 1 else 4 * math.log2(2 + size.unknowns))
        kept += int(16 * (solvers + _FACTORISING) * fill)
    else:
        kept += solvers * (45 * size.row_entries + 48 * size.block)
        per_sample += 48 + 4 * (size.block + 1) + solvers * (32 + 2 * (size.block + 1))
    return MemoryNeed(size.unknowns * kept, size.unknowns * per_sample)
