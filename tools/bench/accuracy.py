"""Error against time, beside split-step Fourier, on shared Brownian paths."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import sldg_fd as sl
from sldg_fd.mesh import spaces
from sldg_fd.noise import BrownianPath
from sldg_fd.schemes import Midpoint, SchemeOptions
from sldg_fd.studies.coupling import run_coupled

from ..markdown import table
from .peers import SplitStep
from .workloads import LENGTH, best_of

FIGURE = None
T_END, SAMPLES, FINEST_STEPS = 0.25, 32, 2**14
NOISE = sl.FourierNoise.power_law(LENGTH, amplitude_decay=3, total_variance=0.25, modes=8)
PROBES = (np.arange(2048) + 0.5) * LENGTH / 2048
STEPS = (2**4, 2**6, 2**8, 2**10)


def barrier(x, where):
    return where(abs(x - np.pi) < np.pi / 4, -40.0, 0.0)


POTENTIALS = {
    "smooth potential": (lambda x: -20 * (1 - fd.cos(x)), lambda x: -20 * (1 - np.cos(x))),
    "square barrier": (lambda x: barrier(x, fd.conditional), lambda x: barrier(x, np.where)),
}


def ldg(potential, cells, steps, degree=3):
    """The solutions at the probes, and the seconds per sample on draws of the run's own step."""
    mesh = fd.PeriodicIntervalMesh(cells, LENGTH)
    (x,) = fd.SpatialCoordinate(mesh)
    envelope = fd.exp(6 * (fd.cos(x) - 1))
    initial = envelope * fd.cos(4 * x), envelope * fd.sin(4 * x)
    problem = sl.Problem(mesh, degree, initial, potential(x), NOISE)
    scheme, dt, samples = Midpoint(SchemeOptions(clip=False)), T_END / steps, list(range(SAMPLES))
    integrator = scheme.integrator(problem, dt, SAMPLES)

    timed = min(steps, 64)

    def run():
        for _ in run_coupled(scheme, integrator, samples, 1, dt, timed * dt):
            pass

    elapsed = best_of(2, run)[0] * steps / timed
    state = integrator.start(samples)
    for normals in draws(steps):
        state = integrator.advance(state, normals)
    nodal = integrator.discrete.operators.to_nodes(state.u).reshape(cells, degree + 1, 2, SAMPLES)
    corners = spaces.cell_vertices(mesh)[:, :, 0]
    cell = np.argsort(corners.min(axis=1))[(PROBES / LENGTH * cells).astype(int)]
    local = (PROBES - corners[cell, 0]) / (corners[cell, 1] - corners[cell, 0])
    basis = spaces.tabulate(problem.space, local[:, None])
    return np.einsum("pi,pics,c->sp", basis, nodal[cell], [1, 1j]), elapsed / SAMPLES


def fourier(potential, points, steps):
    # No point falls on a jump, which is this method's best case.
    x = (np.arange(points) + 0.5) * LENGTH / points
    peer = SplitStep(
        x, LENGTH, np.exp(6 * (np.cos(x) - 1) + 4j * x), potential(x), NOISE, T_END / steps
    )
    rng, shared = np.random.default_rng(0), draws(steps)
    timed = min(steps, 64)
    elapsed = best_of(2, lambda: peer.run(SAMPLES, timed, lambda _: rng.normal(size=(SAMPLES, 8))))
    spectrum = np.fft.fft(peer.run(SAMPLES, steps, lambda step: shared[step].T)) / points
    waves = np.exp(1j * np.outer(np.fft.fftfreq(points, 1 / points), PROBES - x[0]))
    return spectrum @ waves, elapsed[0] * steps / timed / SAMPLES


_finest = []


def draws(steps):
    if not _finest:
        path = BrownianPath(1, range(SAMPLES), NOISE.count)
        _finest.append(np.array([path.normals(step) for step in range(FINEST_STEPS)]))
    grouped = _finest[0].reshape(steps, -1, NOISE.count, SAMPLES)
    return grouped.sum(axis=1) / np.sqrt(grouped.shape[1])


def frontier(runs, reference):
    """The (seconds, relative error) of the runs that no faster run beats."""
    points, scale = [], np.linalg.norm(reference)
    for values, elapsed in sorted(runs, key=lambda run: run[1]):
        error = np.linalg.norm(values - reference) / scale
        if not points or error < 0.9 * points[-1][1]:
            points.append((elapsed, error))
    return np.array(points)


def report():
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
    rows = []
    for ax, (title, (symbolic, numeric)) in zip(axes, POTENTIALS.items()):
        reference, _ = ldg(symbolic, 256, FINEST_STEPS)
        other, _ = fourier(numeric, 1024, FINEST_STEPS // 4)
        gap = np.linalg.norm(other - reference) / np.linalg.norm(reference)
        curves = {
            "LDG, degree 3": [ldg(symbolic, n, s) for n in (16, 32, 64, 128) for s in STEPS],
            "split-step": [fourier(numeric, n, s) for n in (32, 64, 128, 256, 512) for s in STEPS],
        }
        for label, runs in curves.items():
            curve = frontier(runs, reference)
            ax.loglog(*curve.T, "o-", label=label)
            reach = [curve[curve[:, 1] < goal, 0] for goal in (1e-2, 1e-3)]
            times = [f"{1e3 * t[0]:.2g} ms" if len(t) else "not reached" for t in reach]
            rows.append([title, label, *times, f"{gap:.0e}"])
        ax.set(title=title, xlabel="seconds per sample")
        ax.legend()
    axes[0].set_ylabel("relative RMS L² error")
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
    header = [
        "problem",
        "method",
        "time to 1e-2",
        "to 1e-3",
        "reference against a fine split-step run",
    ]
    return table(header, rows)
