"""Examples from the manuals of XMDS2 and xSPDE, and equations of the literature, each solved.

The manuals give the parameters of theirs. Each example returns its relative distance from an
answer that does not come from this package.
"""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..markdown import table
from . import wider_examples as wider
from .fourier_grid import Grid, distance

HBAR, RUBIDIUM, ELECTRON = 1.05457148e-34, 1.4095392e-25, 9.1e-31
RADIAL, AXIAL, ATOMS = 2 * np.pi * 200, 2 * np.pi * 20, 5e5
COUPLING = 4 * np.pi * HBAR * 5.57e-9 / RUBIDIUM  # over ħ


def box(half, cells, dimension):
    return sl.box(*[(-half, half)] * dimension, cells=cells)


def square(x):
    return sum(axis**2 for axis in x)


def zero(*_):
    return 0.0


def trap(m, x):
    return square(x) / 2


def gaussian(m, x):
    return m.exp(-square(x) / 2)


def sech(m, x):
    return 1 / m.cosh(x[0])


def focusing(m, density):
    return -density


def smooth_noise(mesh):
    return sl.FourierNoise.power_law(mesh, amplitude_decay=2, total_variance=0.01, modes=8)


@dataclass
class Evolution:
    """Its functions take ``firedrake`` or ``numpy`` first, and then the place or the density."""

    initial: object
    half: float
    duration: float
    potential: object = zero
    nonlinearity: object = None
    damping: object = zero
    dispersion: float = -0.5
    #: The noise arguments of the problem, for a mesh.
    noises: object = None
    dimension: int = 1
    cells: int = 128
    steps: int = 2000
    walls: dict = field(default_factory=dict)
    scheme: str = "splitting"

    def __call__(self):
        mesh = box(self.half, self.cells, self.dimension)
        if self.walls:
            mesh = fd.IntervalMesh(self.cells, -self.half, self.half)
        x, law = list(fd.SpatialCoordinate(mesh)), self.nonlinearity
        terms = {"dispersion": self.dispersion, "damping": self.damping(fd, x)} | self.walls
        if law:
            terms["nonlinearity"] = lambda density: law(fd, density)

        def run(**noises):
            start, potential = self.initial(fd, x), self.potential(fd, x)
            problem = sl.Problem(mesh, 3, start, potential, **terms, **noises)
            dt, options = self.duration / self.steps, {"scheme": self.scheme, "observables": seen}
            return sl.run_ensemble(problem, dt, self.duration, 1, 1, self.steps, **options)

        grid = Grid(self.half, (512, 128, 64)[self.dimension - 1], self.dimension)
        some = np.s_[1 :: (3, 61, 251)[self.dimension - 1]]
        seen = {"u": sl.PointValues(np.c_[*(axis.ravel()[some] for axis in grid.x)])}
        if self.noises:
            assert np.isfinite(run(**self.noises(mesh)).mean["u"]).all()
        linear = 1j * self.potential(np, grid.x) + self.damping(np, grid.x)

        def rate(density):
            return -linear - 1j * (law or zero)(np, density)

        start = self.initial(np, grid.x)
        exact = grid.evolved(start, self.dispersion, rate, self.duration, 4 * self.steps)
        return distance(run().mean["u"][-1], exact.ravel()[some])


def condensate(dimension=1, cells=128, steps=2000, duration=6.28, **terms):
    def start(m, x):
        return 10**0.5 * np.pi**-0.25 * gaussian(m, x)

    options = {"dimension": dimension, "cells": cells, "steps": steps}
    return Evolution(start, 7, duration, trap, lambda m, density: density, **options, **terms)


def charged_condensate():
    def transform(k):
        return 0.2 * (1 - np.cos(7 * k)) / np.where(k, k, 1) ** 2

    def start(m, x):
        return np.sqrt(10) * np.pi**-0.25 * m.exp(-(x[0] ** 2) / 2)

    def rate(density):
        far = np.fft.ifft(transform(np.pi / 7 * np.fft.fftfreq(512, 1 / 512)) * np.fft.fft(density))
        return -1j * (trap(np, grid.x) + density + far.real)

    x, grid = fd.SpatialCoordinate(mesh := box(7, 32, 1)), Grid(7, 512, 1)
    terms = {"dispersion": -0.5, "nonlinearity": 1.0, "long_range": sl.Convolution(transform)}
    problem = sl.Problem(mesh, 7, start(fd, x), x[0] ** 2 / 2, **terms)
    seen = {"u": sl.PointValues(grid.x[0][1::3])}
    result = sl.run_ensemble(
        problem, 6.28 / 2000, 6.28, 1, 1, 2000, scheme="auto", observables=seen
    )
    exact = grid.evolved(start(np, grid.x), -0.5, rate, 6.28, 40_000)
    return distance(result.mean["u"][-1], exact[1::3])


def in_a_well(potential, half, **terms):
    mesh = box(half, 128, 1)
    x = list(fd.SpatialCoordinate(mesh))
    return sl.Problem(mesh, 3, gaussian(fd, x), potential(fd, x), dispersion=-0.5, **terms)


def well(m, x):
    return -m.exp(-square(x))


def level_of_the_well(index):
    problem, grid = in_a_well(well, 12), Grid(12, 256, 1)
    state = sl.eigenstates(problem, 2)[1] if index else sl.ground_state(problem)
    return distance(state.hamiltonian, grid.levels(well(np, grid.x))[0][index])


def beating_levels():
    linear, grid = in_a_well(well, 12), Grid(12, 256, 1)
    first, second = sl.eigenstates(linear, 2)
    start = (first.real + second.real) / 2**0.5
    problem = sl.Problem(linear.mesh, 3, start, linear.potential, dispersion=-0.5)
    result = sl.run_ensemble(problem, 0.002, 10, 1, observables={"back": sl.Overlap(start)})
    energies = grid.levels(well(np, grid.x))[0][:2]
    return distance(result.mean["back"], np.exp(-1j * np.outer(result.times, energies)).mean(1))


def repulsive_ground_state():
    state, grid = sl.ground_state(in_a_well(trap, 15, nonlinearity=2.0), 5), Grid(15, 256, 1)
    return distance(state.chemical_potential, grid.levels(trap(np, grid.x), 2.0, 5)[0][0])


def rubidium(mesh, frequencies, coupling, charge):
    x = fd.SpatialCoordinate(mesh)
    potential = RUBIDIUM / HBAR * square([f * axis for f, axis in zip(frequencies, x)]) / 2
    terms = {"dispersion": -HBAR / (2 * RUBIDIUM), "nonlinearity": coupling, "boundary": "neumann"}
    return sl.ground_state(sl.Problem(mesh, 2, 1, potential, **terms), charge).chemical_potential


def rubidium_line():
    coupling = COUPLING / 1e-5**2
    found = rubidium(fd.IntervalMesh(128, -1.5e-5, 1.5e-5), [RADIAL], coupling, ATOMS)
    return distance(found, (9 / 32 * (coupling * ATOMS * RADIAL) ** 2 * RUBIDIUM / HBAR) ** (1 / 3))


def rubidium_cigar():
    octant = fd.BoxMesh(12, 12, 24, 7e-6, 7e-6, 6e-5, hexahedral=True)
    found = rubidium(octant, [RADIAL, RADIAL, AXIAL], COUPLING, ATOMS / 8)
    scale = 15 * ATOMS * COUPLING * AXIAL * RADIAL**2 / (8 * np.pi)
    return distance(found, scale**0.4 * (RUBIDIUM / HBAR / 2) ** 0.6)


def electron():
    omega = 2 * np.pi * 1e3
    length = (HBAR / (ELECTRON * omega)) ** 0.5

    def start(m, x):
        return m.exp(-((x[0] / length - 1) ** 2) / 2 - (x[1] / length) ** 2 / 4) / length

    options = {"dispersion": -HBAR / (2 * ELECTRON), "dimension": 2, "cells": 32, "steps": 400}
    return Evolution(
        start, 8 * length, 1e-3, lambda m, x: omega / length**2 * trap(m, x), **options
    )


def white_charge(mesh, duration, damping, rate, start):
    noises = {
        "forcing": sl.WhiteNoise(rate),
        "initial_noise": sl.WhiteNoise(start) if start else None,
    }
    problem = sl.Problem(mesh, 1, 0, dispersion=-0.5, damping=damping, **noises)
    found = sl.run_ensemble(problem, duration / 100, duration, 240, 1).mean["charge"][-1]
    gained = (1 - np.exp(-2 * damping * duration)) / (2 * damping) if damping else duration
    return distance(found, problem.space.dim() * (start + rate * gained))


def absorbed_pulse(m, x):
    width = (2 / np.log(2)) ** 0.5
    return (4 / width / (np.pi / 2) ** 0.5) ** 0.5 * m.exp(-((x[0] / width) ** 2) + 0.3j * x[0])


def filtered(mesh):
    noise = sl.FourierNoise((20, 20), amplitude=lambda k: 0.01 * np.exp(-(k**2)), modes=200)
    return {"forcing": noise, "initial_noise": noise}


def trembling_trap(mesh):
    return {"noise": sl.ModalNoise([fd.SpatialCoordinate(mesh)[0] ** 2 / 50])}


def turbulence(mesh):
    return {"noise": sl.CorrelatedNoise(mesh, correlation_length=3, variance=0.1, keep=0.9)}


def vacuum(mesh):
    return {"initial_noise": sl.WhiteNoise(0.5), "forcing": sl.WhiteNoise(0.05)}


def white(variance, name):
    return lambda mesh: {name: sl.WhiteNoise(variance)}


def smooth(name):
    return lambda mesh: {name: smooth_noise(mesh)}


def soliton(**changes):
    return Evolution(
        **{"initial": sech, "half": 20, "duration": 2, "nonlinearity": focusing} | changes
    )


def constant(value):
    return lambda m, x: value


PLANE = {"dimension": 2, "cells": 32, "steps": 100}
#: By source and name: how to solve it, or what is missing.
EXAMPLES = {
    "XMDS2": {
        "cpc_example1": condensate(),
        "cpc_example2": condensate(2, 32, 500),
        "cpc_example4_3d": condensate(3, 12, 20, duration=0.314),
        "cpc_example6": condensate(steps=16000, noises=white(1e-6, "noise")),
        "hermitegauss_transform": Evolution(
            lambda m, x: m.exp(-((x[0] - 1) ** 2) / 4), 12, 10, trap
        ),
        "hermitegauss_transform_2d": electron(),
        "sech_soliton": soliton(
            initial=lambda m, x: 3 * sech(m, x), half=4, duration=np.pi / 2, steps=8000
        ),
        "nlse": soliton(
            initial=absorbed_pulse,
            half=6,
            duration=20,
            damping=lambda m, x: 1 - m.exp(-((x[0] ** 2 / 16) ** 10)),
            steps=8000,
        ),
        "fibre": lambda: white_charge(box(5, 32, 1), 2.5, 1.0, np.pi / 10, 0),
        "groundstate_gaussian": lambda: level_of_the_well(0),
        "excitedstate_gaussian": lambda: level_of_the_well(1),
        "schroedinger_gaussian": beating_levels,
        "groundstate_workedexamples": repulsive_ground_state,
        "hermitegauss_groundstate": rubidium_line,
        "bessel_cosine_groundstate": rubidium_cigar,
        "2DMultistateSE": wider.two_states,
        "cpc_example5": charged_condensate,
        "fibre_noisevectors": wider.fibres_with_noise_vectors,
    },
    "xSPDE": {
        "Algorithms": Evolution(
            lambda m, x: 2 * sech(m, x),
            7.5,
            5,
            constant(0.5),
            lambda m, density: -density / 4,
            noises=white(0.005**2, "noise"),
            steps=16000,
        ),
        "SolitonDerivN": soliton(
            half=7.5, duration=10, potential=constant(0.5), walls={"boundary": "neumann"}
        ),
        "GPE": Evolution(
            lambda m, x: (x[0] + 1j * x[1]) / (1 + 10 * square(x)),
            10,
            1,
            lambda m, x: 0.01 * square(x),
            lambda m, density: density,
            lambda m, x: 0.001 * square(x) ** 2,
            noises=filtered,
            **PLANE | {"cells": 64, "steps": 100},
        ),
        "Planar": lambda: white_charge(box(2.5, 17, 2), 1.0, 0.0, 1.0, 1.0),
        "GPE2": wider.two_condensates,
        "GPEvortex2D": wider.vortex_lattice,
        "SolitonDS": "given values on a wall",
        "SolitonDerivDir": wider.soliton_between_walls,
        "GaussianAv4D": "four dimensions",
    },
    "literature": {
        "the paper's equation": Evolution(
            gaussian,
            10,
            1,
            lambda m, x: m.cos(np.pi * x[0] / 5),
            dispersion=1,
            noises=smooth("noise"),
        ),
        "the cubic equation in a noisy plane": soliton(
            initial=gaussian, half=10, duration=1, noises=smooth("noise"), **PLANE
        ),
        "the quintic equation with noise": soliton(
            nonlinearity=lambda m, density: -(density**2), noises=smooth("noise")
        ),
        "the logarithmic equation with noise": soliton(
            initial=gaussian,
            nonlinearity=lambda m, density: -(fd.ln if m is fd else np.log)(density + 1e-12) / 4,
            noises=smooth("noise"),
        ),
        "the damped, forced cubic equation": soliton(
            damping=constant(0.2), noises=smooth("forcing")
        ),
        "a trap of fluctuating frequency": condensate(noises=trembling_trap),
        "truncated Wigner, with loss": condensate(damping=constant(0.05), noises=vacuum),
        "the Gordon–Haus jitter": soliton(noises=white(1e-4, "forcing")),
        "a saturable medium": soliton(nonlinearity=lambda m, density: -density / (1 + density)),
        "a beam in turbulence": Evolution(
            gaussian,
            10,
            2,
            damping=lambda m, x: (square(x) / 100) ** 4,
            noises=turbulence,
            **PLANE,
        ),
        "real additive noise": soliton(
            noises=lambda mesh: {"forcing": sl.Real(smooth_noise(mesh))}
        ),
        "non-conservative noise": soliton(noises=smooth("gain_noise")),
        "white noise dispersion": soliton(
            noises=lambda _: {"dispersion_noise": 0.3}, scheme="auto"
        ),
        "the stochastic Gross–Pitaevskii equation": wider.thermal_condensate,
        "polaritons with a reservoir": wider.polaritons,
        "the Manakov system": wider.manakov,
        "the Lugiato–Lefever equation": wider.lugiato_lefever,
        "Raman scattering in a fibre": "a kernel that is not even",
    },
}
QUICK = (
    "groundstate_workedexamples",
    "a saturable medium",
    "the Lugiato–Lefever equation",
    "SolitonDS",
)


def examples(figure, quick):
    rows, found = [], {}
    for source, named in EXAMPLES.items():
        if quick:
            named = {name: solve for name, solve in named.items() if name in QUICK}
        solved = {name: solve() for name, solve in named.items() if callable(solve)}
        cells = [f"{name} ({error:.0e})" for name, error in solved.items()]
        lacking = [f"{name} ({why})" for name, why in named.items() if name not in solved]
        rows.append(
            [source, f"{len(solved)} of {len(named)}", ", ".join(cells), ", ".join(lacking)]
        )
        found |= solved
    return table(
        ["source", "count", "solved (distance)", "not offered (what is missing)"], rows
    ), found
