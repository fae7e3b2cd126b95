"""The boxes on which the tensor scheme races Fourier's methods."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np

import sldg_fd as sl

from .cases import barrier, box_noise, coarsened, fine_draws
from .peers import modes_at

#: The steps of the paths on which errors are measured. Every count that is tried divides it.
FINEST = 2**6 * 3**2 * 5


@dataclass(frozen=True, eq=False)
class BoxCase:
    """Its functions take the position, and ``np`` or ``fd``."""

    title: str
    dimension: int
    length: float
    t_end: float
    envelope: Callable
    phase: Callable
    potential: Callable
    #: The amplitudes of W, or None for the benchmarks' usual Fourier noise.
    modes: Callable | None = None
    dispersion: float = 1.0
    cubic: float = 0.0
    walls: bool = False
    #: The samples that measure an error, and those of a timed job.
    samples: int = 8
    job: int = 256

    def mesh(self, cells):
        sides = *cells, *[self.length] * self.dimension
        if self.dimension == 3:
            return fd.PeriodicBoxMesh(*sides, hexahedral=True)
        make = fd.RectangleMesh if self.walls else fd.PeriodicRectangleMesh
        return make(*sides, quadrilateral=True)

    def problem(self, cells, degree):
        x = fd.SpatialCoordinate(mesh := self.mesh(cells))
        noise = sl.ModalNoise(self.modes(x, fd)) if self.modes else box_noise(self.dimension)
        initial = tuple(self.envelope(x, fd) * wave(self.phase(x)) for wave in (fd.cos, fd.sin))
        terms = {"dispersion": self.dispersion, "nonlinearity": self.cubic}
        boundary = "dirichlet" if self.walls else None
        return sl.Problem(
            mesh, degree, initial, self.potential(x, fd), noise, boundary=boundary, **terms
        )

    def grid(self, points):
        """No point falls on a jump, which is Fourier's best case."""
        return [(np.arange(count) + 0.5) * self.length / count for count in points]

    def peer(self, kind, points, steps):
        x = np.array(np.meshgrid(*self.grid(points), indexing="ij"))
        modes = self.modes(x, np) if self.modes else modes_at(box_noise(self.dimension), x)
        initial = self.envelope(x, np) * np.exp(1j * self.phase(x))
        data = initial, self.potential(x, np), modes, self.t_end / steps
        return kind(self.length, *data, self.dispersion, self.cubic, self.walls)

    def draws(self, steps, modes):
        return coarsened(fine_draws(self.samples, modes, FINEST), steps)


def condensate(dimension, length, t_end, **options):
    def squared(x, shift=0.0):
        return sum((x[i] - length / 2 - shift * (i == 0)) ** 2 for i in range(dimension))

    def envelope(x, m):
        return m.exp(-squared(x, 1.0) / 4) / (2 * np.pi) ** (dimension / 4)

    def modes(x, m):
        angles = [4 * np.pi / length * x[i] for i in range(dimension)]
        return [0.15 * wave(angle) for angle in angles for wave in (m.cos, m.sin)]

    data = envelope, lambda x: 0.0, lambda x, m: squared(x) / 2, modes
    return BoxCase(
        f"condensate, {dimension}D", dimension, length, t_end, *data, -0.5, 50.0, **options
    )


SMOOTH = BoxCase(
    *("smooth 2D", 2, 2 * np.pi, 0.25),
    lambda x, m: m.exp(2 * (m.cos(x[0]) + m.cos(x[1]) - 2)),
    lambda x: 2 * x[0] + x[1],
    lambda x, m: 5 * (m.cos(x[0]) + m.cos(x[1]) - 2),
    job=2048,
)
CONDENSATE_2D = condensate(2, 16.0, 2.0)
CONDENSATE_3D = condensate(3, 12.0, 1.0, samples=4, job=64)
BARRIER = BoxCase(
    *("walls and a square barrier, 2D", 2, 2 * np.pi, 0.25),
    lambda x, m: m.exp(-6 * (x[0] - 4.9) ** 2 - 1.2 * (x[1] - np.pi) ** 2),
    lambda x: 4 * x[0],
    barrier,
    walls=True,
    job=512,
)
