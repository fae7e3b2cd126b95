"""The ground state where it is complex or has components: the lowest of several descents."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from ..equation import AnyProblem
from ..errors import NoGroundState
from ..flows.mixtures import CrossTurn
from ..storage.fingerprints.probe import probe_functions
from ..support.parallel import largest, total
from ..support.types import Array
from .landscape import Landscape
from .relaxation import Goal, relax
from .stability import stable_below

#: The residual and the steps with which starts are compared.
_ROUGH = 2e-4, 300
#: Of the vortices that would cancel the field over the cloud, the shares that are tried first.
_VORTEX_SHARES = 0.25, 0.5, 0.75


class Search:
    def __init__(self, problem: AnyProblem, charges: Sequence[float], goal: Goal) -> None:
        self._goal = goal
        self.landscape = landscape = Landscape(problem, charges)
        self._quadrature, self._parts = problem.quadrature, landscape.parts
        lower, upper = self._quadrature.box
        self._places = (self._quadrature.points - lower) / (upper - lower)
        # Each component fills its potential up to the height at which that is its own energy.
        height = self._parts[0].least_scale
        for _ in range(6):
            self._filled = np.array(
                [_filled(part.potential - part.bottom, height) for part in self._parts]
            )
            height = math.sqrt(height * landscape.slope(self._start(self._filled)).scale)
        self._inverse = landscape.inverse([p.potential - p.bottom + height for p in self._parts])

    def _start(self, values: np.ndarray) -> Array:
        return self.landscape.start_from(values.astype(complex))

    def _roughly(self, values: np.ndarray) -> tuple[float, Array]:
        goal = Goal(*_ROUGH, self._goal.progress)
        u = relax(self.landscape, self._start(values), goal, self._inverse).u
        return self.landscape.energy(u), u

    def lowest(self) -> tuple[Array, bool]:
        phases = self._linear_phases()
        found = [self._roughly(values) for values in self._starts(phases)]
        found += self._with_vortices(phases, min(found, key=lambda each: each[0])[1])
        # Of equals, the first wins on every layout of the ranks.
        least = min(energy for energy, _ in found)
        size = self.landscape.charges.sum() * self.landscape.slope(found[0][1]).scale
        best = next(u for energy, u in found if energy <= least + 1e-7 * size)
        descend = partial(relax, self.landscape, goal=self._goal, fixed_inverse=self._inverse)
        stable = stable_below(self.landscape, descend(best), self._goal, descend, self._inverse)
        self._refuse_a_collapse(stable.u)
        return self._with_plain_phases(stable.u), stable.settled

    def _nudge(self) -> np.ndarray:
        """Smooth, complex, without any symmetry, and another for each component."""
        slow, fast = probe_functions(self._quadrature)[:2]
        turns = np.exp(1.1j * np.arange(len(self._parts)))[:, None]
        return np.asarray(slow * turns + 1j * fast * turns**2)

    def _linear_phases(self) -> np.ndarray:
        """Those of the lowest states without interactions, which follow the gauge."""
        if all(part.space.gauge is None for part in self._parts):
            return np.ones_like(self._filled)
        linear = Landscape(self.landscape.problem, [1.0] * len(self._parts), linear=True)
        start = linear.start_from(self._filled * (1 + 0.1 * self._nudge()))
        goal = Goal(1e-6, 100, self._goal.progress)
        values = linear.values(relax(linear, start, goal, self._inverse).u)
        floor = 1e-3 * largest(linear.comm, np.abs(values))  # in the tails they mean nothing
        usual = total(linear.comm, (values * self._quadrature.weights).sum(axis=1).view(float))
        values = values + floor * np.exp(1j * np.angle(usual.view(complex)))[:, None]
        return np.asarray(values / np.abs(values))

    def _starts(self, phases: np.ndarray) -> Iterator[np.ndarray]:
        initial = np.array([part.initial @ [1, 1j] for part in self._parts])
        peak, plain = largest(self.landscape.comm, np.abs(initial)), self._filled * phases
        nudge, count = self._nudge(), len(self._parts)
        if peak:
            yield initial / peak + 0.02 * plain * nudge
        yield plain * (1 + 0.02 * nudge)
        if count == 1:
            return
        order = np.arange(count)[:, None]
        plain = plain * (1 + 0.02 * nudge) * np.exp(1.1j * order)
        for places in self._places.T:  # side by side, between walls or around a ring
            yield plain * (1.1 + np.cos(np.pi * (places - order / (count - 1))))
            yield plain * (1.1 + np.cos(2 * np.pi * (places - order / count)))
        for index in range(count):  # one alone, or in the middle
            yield plain * np.where(order == index, self._filled, 0.1)

    def _with_vortices(self, phases: np.ndarray, u: Array) -> list[tuple[float, Array]]:
        """It climbs from the best of a few numbers of them to the best nearby."""
        part = max(self._parts, key=lambda each: each.space.gauge is not None)
        if part.space.gauge is None or part.equation.dimension == 1:
            return []
        shares = self._quadrature.weights * np.square(np.abs(self.landscape.values(u))).sum(axis=0)

        def mean(values: np.ndarray) -> float:
            return float(total(part.comm, shares @ values) / self.landscape.charges.sum())

        # The magnetic field along z, from the linear function that fits A best over the cloud.
        x, y = (axis - mean(axis) for axis in self._quadrature.points.T[:2])
        along_x, along_y = part.space.gauge.T[:2]
        field = mean(x * along_y) / mean(x * x) - mean(y * along_x) / mean(y * y)
        if (most := 1.5 * abs(field) * mean(x * x + y * y)) < 1:
            return []
        spacing = math.sqrt(4 * math.pi / (math.sqrt(3) * abs(field)))
        z, plain = (x + 1j * np.sign(field) * y) / spacing, self._filled * phases

        @cache
        def with_so_many(count: int) -> tuple[float, Array]:
            values = plain.astype(complex)
            for index, own in enumerate(values):
                for core in _cluster(count) + 0.3j * index:
                    own *= (z - core) / np.sqrt(np.abs(z - core) ** 2 + 0.04)
            return self._roughly(values)

        def lowest_of(counts: set[int]) -> int:
            return min(sorted(counts), key=lambda count: round(with_so_many(count)[0] / unit))

        unit = 1e-6 * self.landscape.charges.sum() * self.landscape.slope(u).scale
        tried = {1, *(max(1, round(share * most)) for share in _VORTEX_SHARES)}
        while not (near := {max(1, lowest_of(tried) + step) for step in (-1, 1)}) <= tried:
            tried |= near
        return [with_so_many(count) for count in sorted(tried)]

    def _with_plain_phases(self, u: Array) -> Array:
        """As real and positive as the energy's symmetry allows."""
        values = self.landscape.values(u)
        moments = np.array([values**2, values]) @ self._quadrature.weights
        squares, means = total(self.landscape.comm, moments.view(float)).view(complex)
        turns = np.exp(-0.5j * np.angle(squares))
        turns *= np.where((turns * means).real < 0, -1, 1)
        if not all(isinstance(flow, CrossTurn) for flow in self.landscape.flows):
            turns[:] = turns[np.argmax(np.abs(squares) > 0.5 * np.abs(squares).max())]
        turned = turns[:, None] * (u @ [1, 1j])
        return np.stack([turned.real, turned.imag], axis=2)

    def _refuse_a_collapse(self, u: Array) -> None:
        """By Derrick's argument, for a state that only the mesh keeps wide."""
        for part, own in zip(self._parts, u):
            if part.dot(own, own) > 1e-6 * self.landscape.charges.sum():
                if part.excess_in_top_degree(own) > 1:
                    break
        else:
            return
        kinetic = sum(p.dot(v, p.space.times(v)) for p, v in zip(self._parts, u))
        # What grows faster than the charge.
        pull = 2 * (4 * self.landscape.energy(u / 2) - self.landscape.energy(u))
        if part.equation.dimension * pull > 1.5 * kinetic:
            raise NoGroundState(
                "No ground state was found with this charge: the attraction makes it collapse, "
                "until the mesh stops it. Lower the charge or the attraction. If you expect a "
                "state this narrow, refine the mesh."
            )


def _filled(depths: Array, height: float) -> Array:
    return np.asarray(np.exp(-np.minimum(depths / height, 30)))


def _cluster(count: int) -> np.ndarray:
    """The most compact piece of a triangular lattice, a little off its centre and its axes."""
    steps = np.arange(-(reach := math.isqrt(count) + 2), reach + 1)
    lattice, found = np.add.outer(steps, steps * np.exp(1j * np.pi / 3)).ravel(), []
    for centre in (0.0, 0.5, 0.5 + 0.5j / math.sqrt(3)):
        points = lattice[np.argsort(np.abs(lattice - centre - 0.013 - 0.007j))[:count]]
        found.append(points - points.mean())
    tightest = min(found, key=lambda points: round(np.square(np.abs(points)).sum(), 9))
    return np.asarray(tightest * np.exp(0.2j) + 0.02 + 0.01j)
