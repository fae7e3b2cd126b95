"""The runs behind the packed files in tests/format_1, which commit 2bbdd32 wrote.

``python format_1_cases.py CASE`` at that commit makes a case's archive. Never write one again.
"""

import signal
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

import sldg_fd as sl

FOLDER = Path(__file__).parent.parent / "format_1"
SAMPLES = 5


class Overlap:
    """An observable that can press Ctrl-C, on its n-th call."""

    def __init__(self):
        self.calls, self.stop_at = 0, None

    def __call__(self, real, imag):
        self.calls += 1
        if self.calls == self.stop_at:
            signal.raise_signal(signal.SIGINT)
        return fd.assemble(real * fd.dx)


def walls(comm):
    """Mixed walls and correlated noise in 2D, with kept samples and each kind of observable."""
    mesh = fd.SquareMesh(3, 3, 2 * fd.pi, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    noise = sl.CorrelatedNoise(mesh, correlation_length=5.0, variance=0.2, keep=0.9)
    boundary = {1: "dirichlet", 2: "neumann", 3: "neumann", 4: "dirichlet"}
    problem = sl.Problem(mesh, 2, fd.sin(x / 4) * fd.cos(y / 4), noise=noise, boundary=boundary)
    own = {"moment": sl.DensityIntegral(x), "form": problem.real * problem.imag * fd.dx}
    return problem, dict(t_end=0.04, record_every=2, keep_samples=True, observables=own)


def driven(comm):
    """A driven potential over more steps than are probed, a cubic term, and the repeat at dt/2."""
    mesh, t = fd.PeriodicIntervalMesh(8, 2 * fd.pi, comm=comm), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)
    noise = sl.FourierNoise.power_law(mesh, amplitude_decay=2, total_variance=0.1, modes=2)
    potential = fd.Constant(0.7) * fd.sin(x - 3 * t)
    problem = sl.Problem(mesh, 2, 1.0, potential, noise, nonlinearity=0.5, time=t)
    options = dict(record_every=70, field_times=[0.5], keep_samples=True, time_step_error=True)
    return problem, dict(t_end=1.4, observables={}, **options)


def polar(comm):
    """A ring of quadrilaterals, on which format 1 had no jump penalty."""
    angles = 2 * np.pi * np.arange(12) / 12
    points = np.concatenate([r * np.c_[np.cos(angles), np.sin(angles)] for r in (1, 1.5, 2)])
    cells = [
        [12 * i + j, 12 * i + 12 + j, 12 * i + 12 + (j + 1) % 12, 12 * i + (j + 1) % 12]
        for i in range(2)
        for j in range(12)
    ]
    mesh = fd.Mesh(plex_from_cell_list(2, np.array(cells), points, comm), comm=comm)
    x, _ = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 1, 2 + x, noise=sl.ModalNoise([x]), boundary="neumann")
    return problem, dict(t_end=0.04, record_every=2, observables={})


def diagonal(comm):
    """A jump through quadrature points, which format 1 left to round-off."""
    mesh = fd.SquareMesh(7, 7, 2 * fd.pi, quadrilateral=True, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    problem = sl.Problem(mesh, 1, 1.0, fd.conditional(x + y < 2 * fd.pi, 1, 0), boundary="neumann")
    return problem, dict(t_end=0.04, record_every=2, observables={})


def halves(comm):
    """Such jumps in the initial value and in observables."""
    mesh = fd.SquareMesh(7, 7, 2 * fd.pi, quadrilateral=True, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    half = fd.conditional(x + y < 2 * fd.pi, 1, 0)
    problem = sl.Problem(mesh, 1, 1 + half, noise=sl.ModalNoise([half]), boundary="neumann")
    part = half * problem.real * problem.quadrature.dx
    observables = {"below": sl.DensityIntegral(half), "part": part}
    return problem, {"t_end": 0.04, "record_every": 2, "observables": observables}


#: Each case, and the call of ``Overlap`` at which its checkpoint was cut off.
CASES = {
    "walls": (walls, 9),
    "driven": (driven, 22),
    "polar": (polar, 9),
    "diagonal": (diagonal, 9),
    "halves": (halves, 9),
}


def build(case, comm=fd.COMM_WORLD):
    """The arguments of ``run_ensemble``, but for the number of samples."""
    problem, settings = CASES[case][0](comm)
    settings["observables"]["overlap"] = Overlap()
    return dict(problem=problem, dt=0.01, seed=11, **settings)


def unpack(case, folder):
    with tarfile.open(FOLDER / f"{case}.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def write(case, folder):
    settings = build(case)
    sl.run_ensemble(samples=SAMPLES, **settings).save(folder / "result.h5")
    stepper = sl.MidpointStepper(settings["problem"], 0.01, seed=11, sample=2)
    for _ in range(round(settings["t_end"] / 0.01) - 2):
        stepper.advance()
    stepper.save(folder / "stepper.h5")
    settings = build(case)
    settings["observables"]["overlap"].stop_at = CASES[case][1]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        checkpoint = folder / "checkpoint.h5"
        sl.run_ensemble(samples=SAMPLES, batch_size=2, checkpoint=checkpoint, **settings)
    except KeyboardInterrupt:
        with tarfile.open(FOLDER / f"{case}.tar.xz", "x:xz") as archive:
            for path in sorted(folder.glob("*.h5")):
                archive.add(path, path.name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.AccuracyWarning)
    with tempfile.TemporaryDirectory() as temporary:
        write(sys.argv[1], Path(temporary))
