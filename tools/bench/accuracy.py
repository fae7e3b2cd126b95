"""The time to a pathwise error, on shared paths, with each method at its best."""

from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np

from sldg_fd.mesh import spaces
from sldg_fd.run.loop import Run
from sldg_fd.schemes import Integrator, chosen_scheme
from sldg_fd.solvers import Allowance
from sldg_fd.space import discretise

from ..markdown import table
from .cases import BARRIER, SMOOTH, SMOOTH_2D, WALLED, box_noise
from .peers import SplitStep, SplitStepWithAreas, modes_at
from .ratios import duration
from .workloads import LENGTH, SEED, best_of, seconds

FIGURE = None
_TIMED_STEPS = 24
#: By the dimension of a box. Short runs need more tries to meet a quiet moment.
_REPEATS = {1: 8, 2: 3, None: 2}


@dataclass(frozen=True)
class Ldg:
    resolution: tuple | None
    scheme: str = "splitting"
    pade_degree: int | None = None

    def __str__(self):
        mesh = "{} cells, degree {}, ".format(*self.resolution) if self.resolution else ""
        return mesh + (f"Padé {self.pade_degree}, " if self.pade_degree else "")

    def _run(self, case, steps, lanes):
        scheme = chosen_scheme(self.scheme, False, pade_degree=self.pade_degree)
        problem, allowance = case.problem(self.resolution), Allowance(sample_steps=case.job * steps)
        return scheme, Run(
            Integrator(scheme, scheme.discretise(problem), lanes, allowance), case.t_end / steps
        )

    def nodal(self, case, steps):
        """The final values, (cells, nodes, samples)."""
        scheme, run = self._run(case, steps, case.samples)
        problem, basis = run.discrete.equation, run.discrete.basis
        state = run.start(range(case.samples), SEED)
        for draws in case.draws(steps, problem.modes):
            state, _ = run.advance(
                state, {"noise": draws[: problem.modes * (1 + scheme.uses_areas)]}
            )
        values = basis.to_nodes(state.u)
        return (values[:, 0] + 1j * values[:, 1]).reshape(basis.cells, basis.block, -1)

    def solve(self, case, steps):
        """Points, weights and values."""
        problem = case.problem(self.resolution)
        rule = problem.quadrature
        values = spaces.tabulate(problem.space, rule.reference_points) @ self.nodal(case, steps)
        return rule.points, rule.weights, values.reshape(rule.size, -1)

    def time(self, case, steps):
        """For one sample: its draws and steps, and its share of making the solver."""
        unknowns = discretise(case.problem(self.resolution)).basis.size
        batches = (64, 256) if unknowns < 1000 else (8, 32) if self.scheme == "splitting" else (8,)
        return min(self._time(case, steps, lanes) for lanes in batches)

    def _time(self, case, steps, lanes):
        made, timed = [], min(steps, _TIMED_STEPS if case.box else 4)

        def walk(count):
            scheme, run = made[-1]
            path = run.path(SEED, range(lanes))
            state = run.start(range(lanes), SEED)
            for step in range(count):
                state, _ = run.advance(state, path.draws(step))

        # The first step may change the solver.
        set_up = seconds(lambda: (made.append(self._run(case, steps, lanes)), walk(1)))
        (stepping,) = best_of(_REPEATS[case.box and case.box[0]], lambda: walk(timed))
        return max(set_up - stepping / timed, 0) / case.job + stepping * steps / timed / lanes


@dataclass(frozen=True)
class Fourier:
    points: int
    kind: type = SplitStep

    def __str__(self):
        return f"{self.points} points, "

    def _peer(self, case, steps):
        dimension, initial, potential = case.box
        # No point falls on a jump, which is this method's best case.
        x = (np.indices([self.points] * dimension) + 0.5) * LENGTH / self.points
        noise = box_noise(dimension)
        peer = self.kind(LENGTH, initial(x), potential(x), modes_at(noise, x), case.t_end / steps)
        return x, peer, noise.count, noise.count * (1 + (self.kind is SplitStepWithAreas))

    def solve(self, case, steps):
        x, peer, modes, count = self._peer(case, steps)
        draws = case.draws(steps, modes)
        values = peer.run(case.samples, steps, lambda step: draws[step, :count].T)
        return x.reshape(len(x), -1).T, np.ones(x[0].size), values.reshape(case.samples, -1).T

    def time(self, case, steps):
        (_, peer, _, count), rng = self._peer(case, steps), np.random.default_rng(0)
        timed = min(steps, 2 * _TIMED_STEPS)

        def run(batch):
            return lambda: peer.run(batch, timed, lambda _: rng.normal(size=(batch, count)))

        batches = (8, 64, 256) if case.box[0] == 1 else (4, 32)
        return min(best_of(_REPEATS[case.box[0]], *map(run, batches)) / batches) * steps / timed


@cache
def reference(case):
    """A function from points to the values there, from a far finer run."""
    if case.box is None:
        values = Ldg(None, pade_degree=3).solve(case, case.finest // 32)[2]
        return lambda points: values
    if case is BARRIER:
        problem = case.problem(resolution := (128, 5))
        nodal = Ldg(resolution, pade_degree=3).nodal(case, case.finest)
        corners = spaces.cell_vertices(problem.mesh)[:, :, 0]

        def piecewise(points):
            cell = np.argsort(corners.min(axis=1))[(points[:, 0] / LENGTH * len(nodal)).astype(int)]
            local = (points[:, 0] - corners[cell, 0]) / (corners[cell, 1] - corners[cell, 0])
            basis = spaces.tabulate(problem.space, local[:, None])
            return np.einsum("pi,pis->ps", basis, nodal[cell])

        return piecewise
    count, dimension = 48, case.box[0]
    grid, _, values = Fourier(count, SplitStepWithAreas).solve(case, case.finest // 2)
    spectrum = np.fft.fftn(values.reshape(*[count] * dimension, -1), axes=range(dimension))
    waves = np.fft.fftfreq(count, 1 / count)[np.indices([count] * dimension).reshape(dimension, -1)]
    return lambda points: (
        np.exp(1j * (points - grid[0]) @ waves) @ spectrum.reshape(len(grid), -1) / len(grid)
    )


@cache
def error(case, method, steps):
    points, weights, values = method.solve(case, steps)
    exact = reference(case)(points)
    return np.sqrt((weights @ abs(values - exact) ** 2).sum() / (weights @ abs(exact) ** 2).sum())


def fewest_steps(case, method, goal):
    """None if the resolution cannot reach the goal."""
    ladder, index = case.ladder, 0
    if case.box is None:  # these runs are slow, so start near the answer and walk either way
        index = ladder.index(128 if method.scheme == "midpoint" else 8)
    while index < len(ladder):
        found = error(case, method, ladder[index])
        if found <= goal:
            while index and error(case, method, ladder[index - 1]) <= goal:
                index -= 1
            return ladder[index]
        if found < 0.05 and index >= 4 and found > 0.9 * error(case, method, ladder[index - 4]):
            return None
        index = (
            min(index + 1 + (found > 4 * goal), len(ladder) - 1)
            if index < len(ladder) - 1
            else len(ladder)
        )
    return None


@cache
def timed(case, method, steps):
    return method.time(case, steps)


def best(case, methods, goal):
    """The least time, and how it was reached; infinity if none of the methods gets there."""
    found = [(m, steps) for m in methods if (steps := fewest_steps(case, m, goal))]
    times = [(timed(case, m, steps), f"{m}{steps} steps") for m, steps in found]
    return min(times, default=(np.inf, "not reached"))


def contenders(case):
    if case.box is None:
        splitting = [Ldg(None, pade_degree=degree) for degree in (2, 3)]
        return {"splitting": splitting, "midpoint": [Ldg(None, "midpoint")]}
    if case is SMOOTH_2D:
        meshes, points = [(6, 5), (8, 4), (12, 3)], (16, 20, 24, 32)
    else:
        meshes = [(8, 5), (12, 5), (16, 3), (16, 5), (24, 3), (24, 5), (32, 3)]
        meshes = [mesh for mesh in meshes if case is SMOOTH or mesh[0] % 8 == 0]  # jumps on facets
        points = (24, 32, 48) if case is SMOOTH else (32, 64, 128, 192, 256, 384, 512)
    return {
        "splitting": [Ldg(mesh, pade_degree=degree) for mesh in meshes for degree in (2, 3)],
        "midpoint": [Ldg(mesh, "midpoint") for mesh in meshes if case is not SMOOTH_2D],
        "Fourier, Strang": [Fourier(n) for n in points],
        "Fourier, this splitting": [Fourier(n, SplitStepWithAreas) for n in points],
    }


def report():
    rows = []
    for case in (SMOOTH, BARRIER, SMOOTH_2D, *WALLED):
        found = {name: best(case, ms, case.goal) for name, ms in contenders(case).items() if ms}
        label, ours = f"{case.title}, error {case.goal:g}", found["splitting"][0]
        for name, (time, how) in found.items():
            ratio = "" if name == "splitting" else f"**{float(f'{time / ours:.2g}'):g}×**"
            rows.append([label, name, how, duration(time), ratio])
            print(*rows[-1], sep=" | ", flush=True)
            label = ""
    draw()
    return table(["problem", "method", "at its best", "per sample", "over splitting"], rows)


def draw():
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained", sharey=True)
    for ax, case in zip(axes, (SMOOTH, BARRIER, SMOOTH_2D)):
        goals = [1e-2, 3e-3, 1e-3] + [3e-4] * (case is SMOOTH)
        for index, (name, methods) in enumerate(contenders(case).items()):
            times = [1e3 * best(case, methods, goal)[0] for goal in goals]
            ax.loglog(times, goals, "o-" if index < 2 else "s--", color=f"C{index}", label=name)
        ax.set(title=case.title, xlabel="milliseconds per sample")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes[0].set_ylabel("relative RMS L² error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=100)


def pade_degrees():
    """Each degree at its best, beside the best of them."""
    rows, degrees = [], (1, 2, 3, 4)
    for case in (SMOOTH, BARRIER, SMOOTH_2D, *WALLED[:2]):
        meshes = dict.fromkeys(method.resolution for method in contenders(case)["splitting"])
        times = [best(case, [Ldg(m, pade_degree=d) for m in meshes], case.goal)[0] for d in degrees]
        rows.append([case.title, *(f"{time / min(times):.1f}" for time in times)])
    return table(["time over the best degree's", *degrees], rows)
