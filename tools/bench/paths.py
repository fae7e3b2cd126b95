"""One path without noise, beside Fourier's methods: the time to an error, each at its best."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from scipy import fft

import sldg_fd as sl
from sldg_fd.schemes.composition import BLANES_MOAN

from ..markdown import table
from .ratios import duration
from .workloads import seconds

GOAL, ROUNDS = 1e-3, 5
LADDER = sorted({round(2 ** (n / 8)) for n in range(120)})


@dataclass(frozen=True, eq=False)
class Path:
    """i ∂u/∂t = -Δu/2 + Vu + g|u|²u, on a periodic box around the origin."""

    title: str
    dimension: int
    side: float
    t_end: float
    initial: Callable
    potential: Callable | None
    strength: float
    #: Along each axis: our cells with their degree, Fourier's points, and those of the reference.
    meshes: tuple
    grids: tuple
    finest: int

    def points(self, count):
        return (np.arange(count) / count - 0.5) * self.side

    def on_grid(self, count):
        x = np.meshgrid(*[self.points(count)] * self.dimension, indexing="ij")
        return self.initial(*x) + 0j, self.potential(*x) if self.potential else 0.0


def pulses(side, **resolutions):
    """Each stretch of 400 widths has two solitons of second order, which collide."""

    def initial(x):
        y = (x + side / 2) % 400 - 200
        return sum(2 * np.exp(-2j * sign * y) / np.cosh(y - 10 * sign) for sign in (1, -1))

    title = f"1D: pulses collide in {side:,} widths"
    return Path(title, 1, side, 8.0, initial, None, -1.0, **resolutions)


def obstacle(side, **resolutions):
    def initial(x, y):
        return np.exp(2j * np.pi * round(0.1 * side) * x / side) + 0 * y

    def potential(x, y):
        return np.exp(-(x**2 + y**2) / 8)

    title = f"2D: a gas of {side}² healing lengths passes an obstacle"
    return Path(title, 2, side, 24.0, initial, potential, 1.0, **resolutions)


def cloud(strength, side, **resolutions):
    width = (strength / 40) ** 0.2

    def initial(x, y, z):
        return np.exp(-(x**2 + y**2 + z**2) / (2 * width**2)) / (np.pi * width**2) ** 0.75

    def potential(x, y, z):
        return (x**2 + y**2 + z**2) / 2

    title = f"3D: a cloud with g = {strength:,} breathes in a trap"
    return Path(title, 3, side, 1.5, initial, potential, strength, **resolutions)


def of_degree_9(*cells):
    return tuple((count, 9) for count in cells)


PATHS = [
    pulses(400, meshes=of_degree_9(480, 540, 720), grids=(3200, 3456, 4096), finest=8192),
    pulses(4000, meshes=of_degree_9(5400), grids=(34560,), finest=81920),
    obstacle(96, meshes=of_degree_9(15, 16, 18, 20), grids=(96, 100, 108, 120), finest=256),
    obstacle(300, meshes=of_degree_9(36, 42, 48), grids=(240, 270, 300, 320), finest=640),
    cloud(50, 12, meshes=of_degree_9(4, 5), grids=(27, 30, 32), finest=64),
    cloud(800, 18, meshes=of_degree_9(9), grids=(50, 54, 60), finest=108),
]


@dataclass(frozen=True)
class Fourier:
    """The split-step method with SciPy's transforms. It joins the drifts of successive steps."""

    points: int
    order: int

    def __str__(self):
        return f"{self.points:,} points"

    def run(self, path, steps):
        """It gives a call that takes all steps. What that needs is made beforehand."""
        drifts, kicks = ((0.5, 0.5), (1.0,)) if self.order == 2 else _BLANES_MOAN
        dt, (initial, potential) = path.t_end / steps, path.on_grid(self.points)
        waves = (2 * np.pi * fft.fftfreq(self.points, path.side / self.points)) ** 2 / 2
        energies = sum(np.meshgrid(*[waves] * path.dimension, indexing="ij"))
        first, *inner, joined = (
            np.exp(-1j * share * dt * energies) for share in (*drifts[:-1], 2 * drifts[0])
        )
        potentials = [-share * dt * potential for share in kicks]
        turn, angle, square = np.empty_like(initial), *np.empty((2, *initial.shape))

        def kicked(spectrum, number):
            u = fft.ifftn(spectrum, overwrite_x=True)
            np.add(np.square(u.real, out=angle), np.square(u.imag, out=square), out=angle)
            np.multiply(angle, -kicks[number] * dt * path.strength, out=angle)
            if path.potential:
                np.add(angle, potentials[number], out=angle)
            np.cos(angle, out=turn.real)
            np.sin(angle, out=turn.imag)
            u *= turn
            return fft.fftn(u, overwrite_x=True)

        def steps_alone():
            spectrum = fft.fftn(initial) * first
            for step in range(steps):
                for number, drift in enumerate([*inner, joined if step < steps - 1 else first]):
                    spectrum = kicked(spectrum, number)
                    spectrum *= drift
            return fft.ifftn(spectrum)

        return steps_alone

    def error(self, path, steps):
        """At its own points, which is its best case."""
        return distance(self.run(path, steps)(), reference(path, self.points))


_BLANES_MOAN = BLANES_MOAN.drifts, BLANES_MOAN.kicks


@dataclass(frozen=True)
class PyGPE(Fourier):
    order: int = 2

    def run(self, path, steps):
        import pygpe.scalar as gpe

        shape, spacing = [self.points] * path.dimension, [path.side / self.points] * path.dimension
        grid = gpe.Grid(*(each[0] if len(each) == 1 else tuple(each) for each in (shape, spacing)))
        (initial, potential), wave = path.on_grid(self.points), gpe.ScalarWavefunction(grid)
        parameters = {"g": path.strength, "trap": potential, "dt": path.t_end / steps}

        def steps_alone():
            wave.set_wavefunction(initial.copy())
            wave.fft()
            for _ in range(steps):
                gpe.step_wavefunction(wave, parameters)
            wave.ifft()
            return wave.component

        return steps_alone


@dataclass(frozen=True)
class Ours:
    cells: int
    degree: int
    order: int

    def __str__(self):
        return f"{self.cells:,} cells of degree {self.degree}, order {self.order}"

    def run(self, path, steps):
        """A whole call, with the monitor, the energy and the fields at both ends."""
        problem, scheme = (
            problem_of(path, self.cells, self.degree),
            sl.Tensor(order=self.order),
        )
        options = {"t_end": path.t_end, "steps": steps, "record_every": steps, "scheme": scheme}
        return partial(sl.run_ensemble, problem, samples=1, seed=0, **options)

    def error(self, path, steps):
        _, wave = sl.on_grid(self.run(path, steps)().mean_field, path.finest)
        return distance(wave, reference(path, path.finest))


@lru_cache(1)
def problem_of(path, cells, degree):
    mesh = sl.box(*[(-path.side / 2, path.side / 2)] * path.dimension, cells=cells)
    terms = {"dispersion": -0.5, "nonlinearity": path.strength}
    return sl.Problem(mesh, degree, path.initial, path.potential, **terms)


def distance(u, exact):
    return float(np.linalg.norm(u - exact) / np.linalg.norm(exact))


@cache
def reference(path, count):
    """On a grid of that size: a far finer run, whose steps are doubled until they do not matter."""
    if count == path.finest:
        steps, last = 8, np.inf
        while not distance(last, last := Fourier(count, 4).run(path, steps)()) < GOAL / 4:
            steps *= 2
        return last
    values, waves = (
        fft.fftn(reference(path, path.finest)),
        fft.fftfreq(path.finest, 1 / path.finest),
    )
    for axis in range(path.dimension):  # waves that a coarser grid cannot tell apart add up
        folded = np.zeros((count, *np.moveaxis(values, axis, 0).shape[1:]), complex)
        np.add.at(folded, np.rint(waves).astype(int) % count, np.moveaxis(values, axis, 0))
        values = np.moveaxis(folded, 0, axis) * count / path.finest
    return fft.ifftn(values)


def fewest_steps(path, method):
    """None if its resolution cannot reach the goal."""
    errors = cache(lambda index: method.error(path, LADDER[index]))
    for top in range(16, len(LADDER), 8):
        if errors(top) <= GOAL:
            low = top - 8 if top > 16 else -1
            while top - low > 1:
                middle = (low + top) // 2
                low, top = (low, middle) if errors(middle) <= GOAL else (middle, top)
            return LADDER[top]
        if (
            top > 32
            and errors(top) > 0.8 * errors(top - 8)
            and 0.05 > errors(top) > 0.5 * errors(top - 16)
        ):
            break
    return None


def at_its_best(path, methods):
    """How it reaches the goal soonest, and the call that does it."""
    found = []
    for method in methods:
        steps = fewest_steps(path, method)
        print(f"{path.title}: {method}, {steps} steps", flush=True)
        if steps:
            run = method.run(path, steps)
            found.append((min(seconds(run), seconds(run)), f"{method}, {steps:,} steps", run))
    if not found:
        raise RuntimeError(f"No resolution reaches the goal for {path.title}; add a finer one.")
    return min(found, key=lambda entry: entry[0])[1:]


def race(path):
    contenders = {
        "this package": [Ours(*mesh, 4) for mesh in path.meshes],
        "SciPy, Strang": [Fourier(points, 2) for points in path.grids],
        "SciPy, order 4": [Fourier(points, 4) for points in path.grids],
        "PyGPE": [PyGPE(points) for points in path.grids],
    }
    with warnings.catch_warnings(action="ignore", category=sl.AccuracyWarning):
        ways, runs = zip(*(at_its_best(path, methods) for methods in contenders.values()))
        times = np.array([[seconds(run) for run in runs] for _ in range(ROUNDS)]).T
    for index, (name, way, own) in enumerate(zip(contenders, ways, times)):
        least, usual, most = np.percentile(own / times[0], [0, 50, 100])
        ratio = f"**{usual:.2g}×** ({least:.2g} to {most:.2g})" if index else ""
        row = ["" if index else path.title, name, way, duration(np.median(own)), ratio]
        print(*row, sep=" | ", flush=True)
        yield row


def report():
    header = ["problem", "method", "at its best, along each axis", "time", "over ours"]
    return table(header, [row for path in PATHS for row in race(path)])
