"""The problems on which methods race to an error, and their shared Brownian paths."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np

import sldg_fd as sl
from sldg_fd.noise.levy_areas import PathWithAreas

from .workloads import LENGTH, SEED, Workload

SLIT = Path(__file__).parents[2] / "demos" / "meshes" / "double_slit.msh"


@dataclass(frozen=True)
class Case:
    title: str
    t_end: float
    goal: float
    #: The samples that measure an error, and the steps of their finest path.
    samples: int
    finest: int
    #: The samples of a whole job, over which a method's set-up is spread.
    job: int
    #: From a resolution. On a periodic box, that is (cells, degree).
    problem: Callable
    #: For Fourier methods: the dimension, and the initial value and Q at NumPy points.
    box: tuple | None = None

    @property
    def ladder(self):
        """The counts of steps to try."""
        return [
            n
            for n in sorted(f * 2**k for f in (1, 3) for k in range(15))
            if not self.finest // 4 % n
        ]

    def draws(self, steps, modes):
        return coarsened(fine_draws(self.samples, modes, self.finest), steps)


@cache
def fine_draws(samples, modes, steps):
    """Increments above areas: (steps, 2 modes, samples)."""
    path = PathWithAreas(SEED, range(samples), modes)
    return np.array([path.normals(step) for step in range(steps)])


def coarsened(draws, steps):
    """To fewer steps, as ``PathWithAreas`` does it."""
    xi, zeta = np.split(draws.reshape(steps, -1, *draws.shape[1:]), 2, 2)
    count = xi.shape[1]
    lifts = np.sqrt(3) * (count - 1 - 2 * np.arange(count))[:, None, None]
    return np.hstack([xi.sum(axis=1), (zeta + lifts * xi).mean(axis=1)]) / np.sqrt(count)


@cache
def box_noise(dimension):
    return sl.FourierNoise.power_law(
        [LENGTH] * dimension, amplitude_decay=3, total_variance=0.25, modes=8
    )


def on_a_box(title, dimension, samples, finest, job, envelope, phase, potential):
    """The last three take the position and ``np`` or ``fd``."""

    @cache
    def problem(resolution):
        cells, degree = resolution
        mesh = Workload(("interval", "quadrilateral")[dimension - 1], cells, degree, 0, 0, 0).mesh()
        x = fd.SpatialCoordinate(mesh)
        initial = envelope(x, fd) * fd.cos(phase(x)), envelope(x, fd) * fd.sin(phase(x))
        return sl.Problem(mesh, degree, initial, potential(x, fd), box_noise(dimension))

    box = dimension, lambda x: envelope(x, np) * np.exp(1j * phase(x)), lambda x: potential(x, np)
    return Case(title, 0.25, 1e-3, samples, finest, job, problem, box)


def barrier(x, library):
    where = np.where if library is np else fd.conditional
    return where(abs(x[0] - np.pi) < np.pi / 4, -40.0, 0.0)


PACKET = lambda x, m: m.exp(6 * (m.cos(x[0]) - 1)), lambda x: 4 * x[0]
SMOOTH = on_a_box("smooth 1D", 1, 32, 3 * 2**12, 4096, *PACKET, lambda x, m: 20 * (m.cos(x[0]) - 1))
BARRIER = on_a_box("square barrier", 1, 32, 3 * 2**12, 4096, *PACKET, barrier)
SMOOTH_2D = on_a_box(
    "smooth 2D",
    *(2, 8, 3 * 2**9, 256),
    lambda x, m: m.exp(2 * (m.cos(x[0]) + m.cos(x[1]) - 2)),
    lambda x: 2 * x[0] + x[1],
    lambda x, m: 5 * (m.cos(x[0]) + m.cos(x[1]) - 2),
)


def between_walls(title, make_mesh, degree, t_end, envelope, wavenumber, correlation_length):
    """Only the step varies here, and the error is that in time."""

    @cache
    def problem(_=None):
        mesh = make_mesh()
        x = fd.SpatialCoordinate(mesh)
        noise = sl.CorrelatedNoise(
            mesh, "gaussian", correlation_length=correlation_length, keep=0.95
        )
        packet = envelope(*x) * fd.cos(wavenumber * x[0]), -envelope(*x) * fd.sin(wavenumber * x[0])
        return sl.Problem(mesh, degree, packet, noise=noise, boundary="dirichlet")

    return Case(title, t_end, 2e-2, 8, 3 * 2**10, 256, problem)


def disk():
    mesh = fd.UnitDiskMesh(4)
    mesh.coordinates.dat.data[:] *= 5
    return mesh


WALLED = [
    between_walls(
        "double slit, degree 2",
        *(lambda: fd.Mesh(str(SLIT)), 2, 0.5),
        *(lambda x, y: fd.exp(-((x + 3) ** 2) / 2 - y**2 / 8), 4, 1.2),
    ),
    between_walls(
        "disk of 2,048 triangles, degree 2",
        *(disk, 2, 0.5),
        *(lambda x, y: fd.exp(-((x + 1) ** 2 + y**2) / 2), 4, 1.2),
    ),
    between_walls(
        "cube of 1,296 tetrahedra, degree 2",
        *(lambda: fd.CubeMesh(6, 6, 6, np.pi), 2, 0.5),
        *(lambda x, y, z: fd.sin(x) ** 2 * fd.sin(y) * fd.sin(z), 2, 1.2),
    ),
]
