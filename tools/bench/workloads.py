"""The benchmark problems, and a timer for ``run_ensemble``."""

import time
import warnings
from dataclasses import dataclass

import firedrake as fd
import numpy as np

import sldg_fd as sl

# These runs are sized for timing, not for accuracy.
warnings.simplefilter("ignore", sl.ResolutionWarning)

DT, SEED, LENGTH = 1e-3, 1, 2 * np.pi


@dataclass(frozen=True)
class Workload:
    cell: str
    cells: int
    degree: int
    modes: int
    samples: int
    #: Enough for a run of about a second.
    steps: int
    length: float = LENGTH
    #: Whether ``sl.box`` makes its mesh, and not Firedrake's own function.
    is_a_box: bool = False

    def __str__(self):
        n = self.cells
        size = {"interval": f"{n}", "quadrilateral": f"{n}×{n}", "triangle": f"{n}×{n}×2"}
        cells = f"{self.cell}s".replace("hedrons", "hedra")
        side = "" if self.length == LENGTH else f", side {self.length:g}"
        side += ", from `sl.box`" * self.is_a_box
        return f"{size.get(self.cell, f'{n}³')} {cells}, degree {self.degree}{side}"

    def mesh(self, comm=fd.COMM_WORLD):
        n, side = self.cells, self.length
        if self.is_a_box:
            dimension = ["interval", "quadrilateral", "hexahedron"].index(self.cell) + 1
            return sl.box(*[(0, side)] * dimension, cells=n, comm=comm)
        if self.cell == "interval":
            return fd.PeriodicIntervalMesh(n, side, comm=comm)
        if self.cell in ("hexahedron", "tetrahedron"):
            hexahedral = self.cell == "hexahedron"
            return fd.PeriodicBoxMesh(n, n, n, side, side, side, hexahedral=hexahedral, comm=comm)
        quadrilateral = {"quadrilateral": True, "triangle": False}[self.cell]
        return fd.PeriodicSquareMesh(n, n, side, quadrilateral=quadrilateral, comm=comm)

    def problem(self, comm=fd.COMM_WORLD, driven=False, forced=False, mesh=None, **options):
        mesh = self.mesh(comm) if mesh is None else mesh
        x = fd.Constant(LENGTH / self.length) * fd.SpatialCoordinate(mesh)
        envelope, phase = fd.exp(sum(fd.cos(axis) - 1 for axis in x)), sum(x)
        noise = sl.FourierNoise.power_law(
            mesh, amplitude_decay=2, total_variance=0.25, modes=self.modes
        )
        initial = envelope * fd.cos(phase), envelope * fd.sin(phase)
        potential = fd.cos(x[0])
        if forced:
            options["forcing"] = noise
        if driven:
            options["time"] = t = fd.Constant(0.0)
            potential += fd.sin(5 * t) * fd.sin(x[0]) + fd.cos(2 * x[0] - 3 * t)
        return sl.Problem(mesh, self.degree, initial, potential, noise, **options)


LINE = Workload("interval", 256, 2, 32, 256, 400)
QUADRILATERALS = Workload("quadrilateral", 32, 2, 16, 32, 25)
TRIANGLES = Workload("triangle", 32, 2, 16, 32, 15)
HEXAHEDRA = Workload("hexahedron", 16, 1, 16, 8, 25)


def trapped(dimension, cells, degree):
    if dimension == 1:
        mesh = fd.IntervalMesh(cells, 16.0)
    elif dimension == 2:
        mesh = fd.SquareMesh(cells, cells, 16.0, quadrilateral=True)
    else:
        mesh = fd.CubeMesh(cells, cells, cells, 16.0, hexahedral=True)
    r = fd.SpatialCoordinate(mesh) - fd.Constant([8.0] * dimension)
    equation = {"dispersion": -0.5, "nonlinearity": 10.0**dimension, "boundary": "dirichlet"}
    return sl.Problem(mesh, degree, fd.exp(-fd.dot(r, r) / 8), fd.dot(r, r) / 2, **equation)


def seconds(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def best_of(repeats, *actions):
    """The least time of each action. They take turns, so all see the machine in the same moods."""
    return np.min([[seconds(action) for action in actions] for _ in range(repeats)], axis=0)


def over(repeats, action, base):
    """The median ratio of times. The two run back to back, so they see the host in one mood."""
    times = np.array([seconds(each) for each in [base, action] * repeats + [base]])
    return np.median(2 * times[1::2] / (times[:-1:2] + times[2::2]))


def one_batch(workload, scheme):
    """The steps and samples of a short run, and how often to repeat it for a ratio."""
    if workload is LINE:
        return (40, 64, 9) if scheme == "splitting" else (200, 64, 25)
    return (workload.steps, 16, 3) if scheme == "splitting" else (workload.steps, 8, 5)


def ensemble_run(problem, steps, samples, dt=DT, **options):
    options.setdefault("record_every", max(steps, 1))
    return lambda: sl.run_ensemble(
        problem, dt, steps * dt, samples, SEED, progress=False, **options
    )
