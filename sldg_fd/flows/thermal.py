"""The flows of a thermal bath: du = -γ(H - μ)u dt + √(2γT) dB, with the physicist's H.

Its linear part and its noise act together, exactly, so an ideal gas keeps its occupations at any
step. The rest of H acts as a damping in each cell.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from scipy.special import exprel

from ..cells.kernels import CellKernels
from ..cells.laws import DensityLaw
from ..cells.operators import Spectral
from ..expressions.formula import Leaf, Operation
from ..modes import BoxModes
from ..support.libraries import shell_matrix
from ..support.parallel import largest
from ..support.types import Array, Comm
from .additive import Push
from .base import Diffusive, LocalFlow, Portion
from .cutoff import Cutoff, cutoff_in, modes_below, projection
from .mixtures import SharedFlow
from .turns import DensityTurn, StillTurn, Turn, potential_of

_MOST_ITERATIONS = 5000


class Reservoir(NamedTuple):
    rate: float
    temperature: float
    chemical_potential: float


class Thermal(Diffusive):
    """``push`` adds complex white noise, if the bath can be warm."""

    keeps_charge, is_balanced, place = False, False, 5

    def __init__(
        self,
        reservoir: Reservoir,
        push: Push | None,
        may_saturate: bool,
        still: StillTurn | None = None,
        cutoff: float = math.inf,
        beyond: float = 1.0,
    ) -> None:
        """If nothing ``may_saturate`` its gain, the gas is ideal. ``still`` is the potential.

        It multiplies the part of the wave above the ``cutoff`` by ``beyond``.
        """
        self.reservoir, self._push = reservoir, push
        self._cutoff, self._beyond = cutoff, beyond
        self.noises, self.is_additive = push.noises if push else {}, push is not None
        self.needs_axes = cutoff < math.inf
        self._still, self._may_saturate = still, may_saturate
        #: The same bath beside the other terms, and what that was made for.
        self._beside: tuple[object, Thermal] | None = None
        self._reflecting = dict[float, Thermal]()

    def among(self, effects: Any) -> list[LocalFlow]:
        still, turn, nonlinear = map(effects.the, (StillTurn, Turn, DensityTurn))
        loses = any(not (f.keeps_charge or f.is_additive or f is self) for f in effects.flows)
        interacts = nonlinear is not None and nonlinear.slope != 0
        may_saturate = self._may_saturate or loses or interacts or potential_of([turn]) is not None
        if self._beside is None or self._beside[0] != (still, may_saturate):
            bath = Thermal(self.reservoir, self._push, may_saturate, still, cutoff_in(effects))
            self._beside = (still, may_saturate), bath
        # The modes below a cut-off are those of the kinetic energy alone.
        linear = potential_of(filter(None, [turn, still if effects.the(Cutoff) else None]))
        flows, rate = list[LocalFlow]([self._beside[1]]), self.reservoir.rate
        if nonlinear or linear is not None:
            flows.append(Cooling(rate, linear, nonlinear))
        if nonlinear and nonlinear.responses:
            flows.append(SlowCooling(partial(_far_force, rate, nonlinear)))
        return flows

    def reflecting(self, beyond: float) -> "Thermal":
        """The same, which also does the work of a ``Reflection`` in its own transforms."""
        given = self.reservoir, self._push, self._may_saturate, self._still
        return self._reflecting.setdefault(beyond, Thermal(*given, self._cutoff, beyond))

    def _potential(self, cells: CellKernels) -> Array | None:
        return None if self._still is None else -cells.operators.sign * self._still.values

    def operator(self, cells: CellKernels) -> Spectral:
        if self.needs_axes:
            return modes_below(self._cutoff, cells)
        return cells.kept(
            self._still or Thermal,
            Thermal,
            lambda: cells.operators.one_particle(self._potential(cells)),
        )

    def rates(self, values: Array) -> Array:
        return self.reservoir.rate * (values - self.reservoir.chemical_potential)

    def diffusivity(self, dispersion: Array) -> Array:
        return self.reservoir.rate * np.abs(dispersion)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        key = portion.duration, portion.lead
        apply = cells.kept(self, key, partial(self._map, self.operator(cells), portion))
        if self._push is None:
            u[...] = apply(u)
        else:
            noise = np.zeros_like(u)
            self._push.move(cells, portion, noise)
            u[...] = apply(u, noise)

    def _map(self, operator: Spectral, portion: Portion) -> Callable[..., Array]:
        (rate, temperature, mu), duration = self.reservoir, portion.duration
        # The noise enters off the portion's middle. The two kicks' tilts cancel in the variance.
        tilt = portion.lead / portion.share * (rate * duration * (mu - operator.floor) < 0.5)

        def decay(energies: Array) -> Array:
            return np.asarray(np.exp(-duration * self.rates(energies)))

        def spread(energies: Array) -> Array:
            fade = decay(energies) ** 2
            variance = 2 * rate * temperature * exprel(-2 * duration * self.rates(energies))
            return np.sqrt(variance * (1 - tilt * (1 - fade) * (1 if tilt > 0 else fade)))

        functions = [decay, spread][: 1 + self.is_additive]
        if isinstance(operator, BoxModes) and self.needs_axes:
            return operator.combination(*functions, rest=self._beyond)
        return operator.combination(*functions)

    def prepare(self, cells: CellKernels, is_alone: bool) -> None:
        operator, (rate, _, mu) = self.operator(cells), self.reservoir
        potential, comm = self._potential(cells), cells.basis.comm
        bottom = 0.0 if potential is None else -largest(comm, -potential)
        if not (rate and is_alone and not self._may_saturate and mu > bottom):
            return
        times, start = operator.times, cells.basis.project(np.ones((len(cells.basis.weights), 2)))
        if self.needs_axes:
            project, values = (
                projection(self._cutoff, cells),
                np.zeros_like(cells.basis.weights) if potential is None else potential,
            )
            start = project(start[..., None])[..., 0]

            def times(u: Array) -> Array:
                # What round-off leaves beyond the cut-off must not pass for a low level.
                inside = project(u)
                within = operator.times(u) + project(cells.basis.multiplied(values, inside))
                return np.asarray(within + (mu + self._cutoff) * (u - inside))

        level = _lowest_level(times, bottom - (mu - bottom), start[..., None], comm)
        if mu > level + 1e-6 * (mu - bottom):
            raise ValueError(
                f"The bath's chemical_potential is {mu:.6g}, but this ideal gas has a level at "
                f"{level:.6g}, whose occupation would grow without bound. Lower it, or add a "
                "repulsive nonlinearity."
            )

    def noise_phase(self, cells: CellKernels, dt: float, u: Array) -> tuple[float, float]:
        return self._cutoff * dt if self.needs_axes else 0.0, 1.0


def _lowest_level(times: Callable[[Array], Array], floor: float, start: Array, comm: Comm) -> float:
    """The lowest Ritz value of PETSc's conjugate gradients, which is never below the true level.

    The operator's levels must all lie above ``floor``.
    """

    def shifted(vector: Array) -> Array:
        return np.ravel(times(vector.reshape(start.shape).copy())) - floor * vector

    matrix = shell_matrix(((start.size, None),) * 2, shifted, comm)
    solver, (solution, right_side) = PETSc.KSP().create(comm), matrix.createVecs()
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("none")
    solver.setTolerances(rtol=1e-9, max_it=_MOST_ITERATIONS)
    solver.setComputeEigenvalues(True)
    right_side.array_w = start.ravel()
    solver.solve(right_side, solution)
    return floor + float(solver.computeEigenvalues().real.min())


class Cooling(LocalFlow):
    """du = -γ m u dt, for the physicist's m: a potential, plus the local nonlinearity."""

    keeps_charge, commutes_with_turns, place = False, True, 3

    def __init__(self, rate: float, linear: Array | None, nonlinear: DensityTurn | None) -> None:
        laws = [nonlinear.law] if nonlinear else []
        if linear is not None:
            leaf = Leaf("potential", None, None)
            laws.append(DensityLaw(leaf, (leaf,), linear[:, None]))
        self._rate, self._law = rate, sum(laws[1:], laws[0])

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        def scaled() -> DensityLaw:
            formula = Operation("product", (self._law.formula, -cells.operators.sign * self._rate))
            return DensityLaw(formula, self._law.leaves, self._law.fields)

        cells.for_law(cells.kept(self, None, scaled)).decay(portion.duration, u)


class SlowCooling(LocalFlow):
    """du = force(u) dt, by the explicit midpoint rule."""

    keeps_charge, place = False, 3

    def __init__(self, force: Callable[[CellKernels, Array], Array]) -> None:
        self._force = force

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        middle = u + portion.duration / 2 * self._force(cells, u)
        u += portion.duration * self._force(cells, middle)


def _far_force(rate: float, turn: DensityTurn, cells: CellKernels, u: Array) -> Array:
    potential = np.tile(turn.far_potential(cells, cells.densities(u)), 2)
    values = potential * cells.basis.at_points(u.reshape(len(u), 2 * cells.lanes))
    return cells.operators.sign * rate * cells.basis.project(values).reshape(u.shape)


def shared_cooling(rates: Sequence[float], flows: Sequence[SharedFlow]) -> SlowCooling:
    """The damping by a system's own terms. ``rates`` has γ times each dispersion's sign."""

    def force(cells: CellKernels, u: Array) -> Array:
        found = np.sum([flow.force(cells, u) for flow in flows], axis=0)
        return np.asarray(np.repeat(rates, cells.basis.size)[:, None, None] * found)

    return SlowCooling(force)
