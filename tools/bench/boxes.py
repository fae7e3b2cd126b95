"""The tensor scheme beside Fourier's methods: the time to a pathwise error, each at its best."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

import sldg_fd as sl
from sldg_fd.mesh.box import Axis
from sldg_fd.run.loop import Run
from sldg_fd.schemes import Integrator

from ..markdown import table
from .box_cases import BARRIER, CONDENSATE_2D, CONDENSATE_3D, FINEST, SMOOTH
from .peers import SplitStep, SplitStepWithAreas
from .ratios import duration
from .workloads import SEED, seconds

GOAL, ROUNDS = 1e-3, 5
LADDER = [steps for steps in range(1, FINEST + 1) if FINEST % steps == 0]


def along_axes(matrices, values):
    """For values with the samples on the last axis."""
    for axis, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


@dataclass(frozen=True)
class Tensor:
    cells: tuple
    degree: int

    def __str__(self):
        return f"{'×'.join(map(str, self.cells))} cells, degree {self.degree}"

    @lru_cache(2)  # noqa: B019
    def _problem(self, case):
        return case.problem(self.cells, self.degree)

    def solve(self, case, steps):
        """A function from points along each axis to the final values there."""
        discrete = sl.Tensor().discretise(self._problem(case))
        run = Run(Integrator(sl.Tensor(), discrete, case.samples), case.t_end / steps)
        state = run.start(range(case.samples), SEED)
        for draws in case.draws(steps, discrete.equation.modes):
            state, _ = run.advance(state, {"noise": draws})
        kinetic, side = discrete.space, self.degree + 1
        values = np.zeros([*(side * count for count in self.cells), case.samples], complex)
        values[tuple(kinetic.positions)] = state.u[:, 0] + 1j * state.u[:, 1]

        def basis_at(count, x):
            cell, share = np.divmod(x * count / case.length, 1)
            own = kinetic.basis.line_at(2 * share - 1) * np.sqrt(count / case.length)
            return ((cell[:, None] == np.arange(count))[..., None] * own[:, None]).reshape(
                len(x), -1
            )

        return lambda points: along_axes(map(basis_at, self.cells, points), values)

    def rule(self, case):
        """Finer than its own nodes, at which its error is unusually small."""
        count = self.degree + 3
        weights = np.polynomial.legendre.leggauss(count)[1]
        axes = [Axis(np.linspace(0, case.length, cells + 1), None) for cells in self.cells]
        return [a.points(count) for a in axes], [np.tile(weights, a.cells)[None] for a in axes]

    def timers(self, case, steps):
        """Each gives the seconds for a sample. This is a whole run, with its monitor."""
        run = self._problem(case), case.t_end / steps, case.t_end
        job = partial(sl.run_ensemble, *run, seed=SEED, record_every=steps, scheme="tensor")
        job(8)
        return [lambda: seconds(partial(job, case.job)) / case.job]


@dataclass(frozen=True)
class Fourier:
    points: tuple
    kind: type

    def __str__(self):
        return f"{'×'.join(map(str, self.points))} points"

    def _rows(self, peer):
        return len(peer.modes) * (1 + (self.kind is SplitStepWithAreas))

    def solve(self, case, steps):
        peer = case.peer(self.kind, self.points, steps)
        draws = case.draws(steps, len(peer.modes))[:, : self._rows(peer)]
        values = np.moveaxis(peer.run(case.samples, steps, lambda step: draws[step].T), 0, -1)

        def interpolation(own, x):
            if np.array_equal(own, x):
                return np.eye(len(x))
            waves = 2j * np.pi * np.fft.fftfreq(len(own), case.length / len(own))
            return np.exp(np.outer(x, waves)) @ np.exp(-np.outer(waves, own)) / len(own)

        return lambda points: along_axes(map(interpolation, case.grid(self.points), points), values)

    def rule(self, case):
        return case.grid(self.points), [np.ones((1, count)) for count in self.points]

    def timers(self, case, steps):
        """Its steps alone, for each size of batch."""
        peer, random = case.peer(self.kind, self.points, steps), np.random.default_rng(0)

        def timed(batch):
            runs = 1 + 3_000_000 // (batch * steps * peer.initial.size)
            run = partial(
                peer.run, batch, steps, lambda _: random.normal(size=(batch, self._rows(peer)))
            )
            return seconds(lambda: [run() for _ in range(runs)]) / (runs * batch)

        return [partial(timed, b) for b in (1, 4, 16, 64) if b == 1 or b * peer.initial.size < 2e5]


def squares(dimension, *sizes):
    return [(size,) * dimension for size in sizes]


#: For each case: the reference with its steps, the tensor scheme's meshes, and Fourier's grids.
RACES = {
    SMOOTH: (
        (Fourier((48, 48), SplitStepWithAreas), 320),
        [((3, 3), 9), ((4, 3), 8), ((4, 4), 7), ((5, 4), 6)],
        squares(2, 12, 14, 15, 16, 18),
    ),
    CONDENSATE_2D: (
        (Fourier((96, 96), SplitStepWithAreas), 720),
        [((6, 5), 9), ((6, 6), 9), ((7, 6), 8), ((8, 7), 7), ((8, 8), 7), ((12, 12), 5)],
        [*squares(2, 40, 42, 48), (42, 36), (48, 40)],
    ),
    CONDENSATE_3D: (
        (Fourier((64, 64, 64), SplitStepWithAreas), 144),
        [((4, 3, 3), 9), ((5, 4, 4), 8), ((4, 4, 4), 9)],
        [*squares(3, 21, 22, 24, 27), (24, 20, 20), (24, 21, 21), (27, 21, 21)],
    ),
    BARRIER: (
        (Tensor((24, 8), 9), 720),
        [((8, 3), 9), ((8, 3), 8), ((16, 4), 6)],
        [(320, 14), (384, 14)],
    ),
}


@cache
def reference(case):
    method, steps = RACES[case][0]
    return method.solve(case, steps)


@cache
def error(case, method, steps):
    points, weights = method.rule(case)
    exact = reference(case)(points)
    wrong, whole = (
        along_axes(weights, abs(u) ** 2).sum()
        for u in (method.solve(case, steps)(points) - exact, exact)
    )
    return np.sqrt(wrong / whole)


def fewest_steps(case, method):
    """None if its resolution cannot reach the goal."""
    before = np.inf
    for index in [*range(7, len(LADDER) - 1, 5), len(LADDER) - 1]:
        if (found := error(case, method, LADDER[index])) <= GOAL:
            passes = lambda steps: error(case, method, steps) <= GOAL  # noqa: E731
            return LADDER[bisect_left(LADDER, True, max(index - 7, 0), index, key=passes)]
        if 0.01 > found > 0.8 * before:
            break
        before = found
    return None


def at_its_best(case, methods):
    """How it reaches the goal soonest, and a timer of that."""
    found = []
    for method in methods:
        steps = fewest_steps(case, method)
        print(f"{case.title}: {method}, {steps} steps", flush=True)
        for timer in method.timers(case, steps) if steps else ():
            found.append((timer(), f"{method}, {steps} steps", timer))
    return min(found, key=lambda entry: entry[0])[1:]


def report():
    rows = []
    for case, (_, meshes, grids) in RACES.items():
        contenders = {
            "tensor": [Tensor(*mesh) for mesh in meshes],
            "Fourier, Strang": [Fourier(grid, SplitStep) for grid in grids],
            "Fourier, this splitting": [Fourier(grid, SplitStepWithAreas) for grid in grids],
        }
        ways, timers = zip(*(at_its_best(case, methods) for methods in contenders.values()))
        times = np.array([[timer() for timer in timers] for _ in range(ROUNDS)]).T
        for index, (name, way, own) in enumerate(zip(contenders, ways, times)):
            least, usual, most = (
                f"{float(f'{r:.2g}'):g}" for r in np.percentile(own / times[0], [0, 50, 100])
            )
            ratio = f"**{usual}×** ({least} to {most})" if index else ""
            rows.append(["" if index else case.title, name, way, duration(np.median(own)), ratio])
            print(*rows[-1], sep=" | ", flush=True)
    return table(["problem", "method", "at its best", "per sample", "over tensor"], rows)
