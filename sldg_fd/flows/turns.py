"""The flows that only turn the phase. Their values are those at the quadrature points."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
from firedrake.petsc import PETSc

from ..cells.kernels import CellKernels
from ..cells.laws import DensityLaw
from ..errors import SolveFailure
from ..noise.base import Synthesis
from ..noise.drivers import Driver
from ..support.types import Array, Comm
from .base import Effect, LocalFlow, Portion

_NOISE_EVENT = PETSc.Log.Event("SLDGNoise")
_NO_LAW = DensityLaw.linear(0.0)
_SETTLED, _MOST_ITERATIONS, _PIECES = 1e-12, 50, 8

#: From densities at the quadrature points, (points, n), to potentials there. It is linear and
#: symmetric, and all ranks call it together.
Response: TypeAlias = Callable[[CellKernels, Array], Array]


class Multiplier(LocalFlow):
    """du = -i m u dt, for a real m. The midpoint rule takes the three kinds into its matrix."""

    keeps_charge = keeps_density = commutes_with_turns = True
    family = "scaling"


class StillTurn(Multiplier):
    """An m that stands still: the same object comes back until the user changes its data."""

    is_linear = is_exact = has_energy = True
    place = 1

    def __init__(self, values: Array) -> None:
        self.values = values

    def joined(self, other: StillTurn) -> StillTurn:
        return StillTurn(self.values + other.values)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        cells.turn(None, portion.duration * self.values, u)

    def energy(self, cells: CellKernels, u: Array) -> Array:
        blocks = cells.kept(self, "energy", partial(cells.shared_blocks, self.values))
        return -0.5 * cells.block_integrals(u, blocks)


class Turn(Multiplier):
    """An m that changes from step to step: ``values``, plus the derivatives of real noises."""

    is_linear = is_exact = True
    place = 0

    def __init__(
        self, values: Array | None = None, noises: Mapping[Driver, Synthesis] | None = None
    ) -> None:
        self.values, self.noises = values, noises or {}

    def joined(self, other: Turn) -> Turn:
        return Turn(potential_of([self, other]), {**self.noises, **other.noises})

    def noise(self, cells: CellKernels, portion: Portion) -> Array | None:
        """The sum of the increments, (points, lanes), in an array that the next call overwrites."""
        with _NOISE_EVENT:
            for index, (driver, synthesis) in enumerate(self.noises.items()):
                earlier = cells.point_values.copy() if index else None
                synthesis(portion.increments(driver), cells.point_values)
                if earlier is not None:
                    cells.point_values += earlier
        return cells.point_values if self.noises else None

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        driven = None if self.values is None else portion.duration * self.values
        cells.turn(self.noise(cells, portion), driven, u)

    def commutes_with_all(self, comm: Comm) -> bool:
        return self.values is None

    def energy(self, cells: CellKernels, u: Array) -> Array | float:
        return 0.0 if self.values is None else -0.5 * cells.density_integrals(u, self.values)


class DensityTurn(Multiplier):
    """m = f(|u|²), plus the potentials of any ``responses``. ``slope`` is λ if that is λ|u|²."""

    has_energy, place = True, 1

    def __init__(
        self,
        law: DensityLaw | None,
        slope: float | None = None,
        responses: tuple[Response, ...] = (),
    ) -> None:
        self.law, self.slope, self.responses = law or _NO_LAW, slope, responses

    def joined(self, other: DensityTurn) -> DensityTurn:
        laws = [turn.law for turn in (self, other) if turn.law is not _NO_LAW] or [_NO_LAW]
        return DensityTurn(sum(laws[1:], laws[0]), None, self.responses + other.responses)

    def far_potential(self, cells: CellKernels, density: Array) -> Array:
        """The potential of its ``responses``, for densities with the shape (points, n)."""
        found = [response(cells, density) for response in self.responses]
        return sum(found[1:], found[0])

    def with_far_angles(
        self, cells: CellKernels, duration: float, u: Array, angles: Array | None
    ) -> Array | None:
        """``angles`` at the points, plus those by which its ``responses`` turn the batch."""
        if not self.responses:
            return angles
        far = self.far_potential(cells, duration * cells.densities(u))
        return np.ascontiguousarray(far if angles is None else far + angles)

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        if self.law is _NO_LAW:
            return self._move_far(cells, portion.duration, u)
        self._move_far(cells, portion.duration / 2, u)
        self._move_near(cells, portion.duration, u)
        self._move_far(cells, portion.duration / 2, u)

    def _move_near(self, cells: CellKernels, duration: float, u: Array) -> None:
        """A cap slows the spreading of a sharp peak, which may then need its turn in pieces."""
        turn, start = cells.for_law(self.law).turn, u.copy()
        failed = turn(duration, u) > 0
        if not failed.any():
            return
        for _ in range(_PIECES):
            still = failed & (turn(duration / _PIECES, start) > 0)
            if still.any():
                raise self.unsettled(
                    int(np.argmax(still)), "changes by several units across a cell"
                )
        u[..., failed] = start[..., failed]

    def _move_far(self, cells: CellKernels, duration: float, u: Array) -> None:
        """Turn by the mean of the densities at both ends, which differ by the mesh's error."""
        if not self.responses:
            return
        start, before = u.copy(), cells.densities(u)
        density = before
        for _ in range(_MOST_ITERATIONS):
            last, u[...] = u.copy(), start
            cells.turn(np.ascontiguousarray(self.far_potential(cells, duration * density)), None, u)
            charge, change = cells.compare(u, last)
            settled = change <= _SETTLED**2 * charge
            if settled.all():
                return
            density = (before + cells.densities(u)) / 2
        raise self.unsettled(int(np.argmin(settled)), "changes by more than about 1 across a cell")

    def unsettled(self, lane: int, limit: str) -> SolveFailure:
        kind = "nonlinear" if self.slope is None else "cubic"
        return SolveFailure(
            f"the {kind} term did not settle, as happens near blow-up or when f(|u|²) dt {limit}",
            lane,
            'Use a smaller dt; or, to count blow-up as an outcome, stop_when={"peak": ...}.',
        )

    def commutes_with_all(self, comm: Comm) -> bool:
        return self.slope == 0

    def energy(self, cells: CellKernels, u: Array) -> Array:
        energy = cells.primitive(self.law, u)
        if self.responses:
            density = cells.densities(u)
            energy += cells.basis.weights @ (density * self.far_potential(cells, density)) / 2
        return -0.5 * energy


class JointTurn(DensityTurn):
    """It takes the three kinds of turn in one pass, where a flow acts on each node by itself."""

    is_exact = True

    def __init__(self, parts: Iterable[Multiplier]) -> None:
        kinds = {type(part): part for part in parts}
        self.values, self._turn = potential_of(kinds.values()), kinds.get(Turn)
        own = kinds.get(DensityTurn)
        super().__init__(getattr(own, "law", None), None, getattr(own, "responses", ()))
        self.noises = getattr(self._turn, "noises", {})
        self.place = -1 if self._turn is None else 1
        #: λ, if λ|u|² is all that depends on u.
        self.cubic: float | None = getattr(own, "slope", 0.0)

    def noise(self, cells: CellKernels, portion: Portion) -> Array | None:
        return self._turn.noise(cells, portion) if isinstance(self._turn, Turn) else None

    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        noise = self.with_far_angles(cells, portion.duration, u, self.noise(cells, portion))
        cells.for_law(self.law).turn_nodes(portion.duration, noise, self.values, u)


def potential_of(effects: Iterable[Effect]) -> Array | None:
    """The sum of the real multipliers that hold neither u nor a noise."""
    turns = (effect for effect in effects if isinstance(effect, (StillTurn, Turn)))
    given = [turn.values for turn in turns if turn.values is not None]
    return sum(given[1:], given[0]) if given else None
