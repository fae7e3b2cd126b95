"""How a step on a line grows with its length, and the time of the calls around a large run."""

import tempfile
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..markdown import table
from .ratios import duration
from .workloads import seconds

GAS = {"dispersion": -0.5, "nonlinearity": 1.0}


def packet(*x):
    return np.exp(-sum(each**2 for each in x) / 4)


def trap(*x):
    return sum(each**2 for each in x) / 2


def warm(call):
    """The better of two calls after a first, which compiles."""
    call()
    return min(seconds(call), seconds(call))


def take(stepper, steps, before_each=tuple):
    for _ in range(steps):
        before_each()
        stepper.advance()


def line(kind, cells, **terms):
    mesh = sl.box((-20, 20), cells=cells, periodic=kind == "periodic")
    if kind == "graded":
        x = mesh.coordinates.dat.data
        x -= 3 * np.sin(np.pi * x / 20)
    boundary = None if kind == "periodic" else "dirichlet"
    return sl.Problem(mesh, 7, packet, boundary=boundary, **GAS | terms)


def lengths():
    rows, sizes = [], (25, 250, 2500)
    for label, kind, terms in [
        ("periodic", "periodic", {}),
        ("between walls", "walls", {}),
        ("graded", "graded", {}),
        ("periodic, with a bath", "periodic", {"bath": sl.Bath(0.1, 1e-4, -1)}),
        ("between walls, with a bath", "walls", {"bath": sl.Bath(0.1, 1e-4, -1)}),
    ]:
        row = [label]
        for cells in sizes:
            stepper = sl.TensorStepper(line(kind, cells, **terms), 0.01, seed=1)
            take(stepper, 16)
            row.append(duration(warm(partial(take, stepper, 8)) / 8))
        rows.append(row)
        print(*row, sep=" | ", flush=True)
    return table(["one step on a line", *(f"{8 * cells:,} nodes" for cells in sizes)], rows)


def in_three_dimensions():
    problem = sl.Problem(sl.box(*[(-8, 8)] * 3, cells=12), 7, packet, trap, **GAS)
    run = partial(sl.run_ensemble, problem, 0.02, 0.2, 1, field_times=6, scheme="tensor")
    result = run()
    yield "`run_ensemble` of one path, with ten steps and six snapshots", "96³", warm(run)
    yield "`on_grid` of a wave", "96³", warm(partial(sl.on_grid, result.mean_field, 96))
    yield "`on_grid` of a density", "96³", warm(partial(sl.on_grid, result, 96))
    array = sl.on_grid(result.mean_field, 96)
    yield "`from_grid`", "96³", warm(partial(sl.from_grid, array, problem.mesh))
    with tempfile.TemporaryDirectory() as folder:
        time = warm(partial(result.save, path := Path(folder, "result.h5")))
        yield f"`save` of that run, as {path.stat().st_size / 1e6:.0f} MB", "96³", time
        yield "`load_result` of it", "96³", warm(partial(sl.load_result, path))
    condensate = problem.replace(initial=None, nonlinearity=500)
    yield "`ground_state` in a trap", "96³", warm(lambda: sl.ground_state(condensate.replace()))
    dipoles = sl.Problem(
        sl.box((-4, 4), (-4, 4), (-8, 8), cells=6),
        7,
        lambda x, y, z: np.exp(-(x**2) - y**2 - z**2 / 8),
        trap,
        dispersion=-0.5,
        nonlinearity=lambda density: 100 * density + 150 * density**1.5,
        long_range=sl.Convolution(lambda a, b, c: 130 * (3 * c**2 / (a**2 + b**2 + c**2) - 1)),
    )
    yield "`ground_state` of a dipolar gas", "48³", warm(lambda: sl.ground_state(dipoles.replace()))


def in_two_dimensions():
    def lattice(x, y):
        return np.sin(np.pi * x / 2 + 0.1) + 1j * np.sin(np.pi * y / 2 + 0.2)

    stepper = sl.TensorStepper(sl.Problem(sl.box((-8, 8), (-8, 8), cells=48), 7, lattice), 0.01)
    yield "`vortices`, the first time on a mesh", "384²", seconds(partial(sl.vortices, stepper))
    yield "`vortices` again", "384²", warm(partial(sl.vortices, stepper))
    mesh, height = fd.PeriodicSquareMesh(24, 24, 8), fd.Constant(1.0)
    x, _ = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 3, fd.exp(-((x - 4) ** 2)), height * fd.cos(np.pi * x / 4), **GAS)
    stepper = sl.SplittingStepper(problem, 0.01)
    for label, change in [
        ("a step of the splitting on triangles", tuple),
        ("the same, if a script changes the potential", lambda: height.assign(np.cos(stepper.t))),
    ]:
        yield label, f"{problem.unknowns:,}", warm(partial(take, stepper, 64, change)) / 64


def report():
    found = [*in_three_dimensions(), *in_two_dimensions()]
    return table(["call", "nodes", "time"], [[*row, duration(time)] for *row, time in found])
