"""What a second component costs, the time to a vortex lattice, and a quench beside Fourier."""

import itertools
from functools import partial

import firedrake as fd
import numpy as np
from scipy.special import exprel

import sldg_fd as sl

from ..markdown import table
from .ratios import duration
from .workloads import LINE, TRIANGLES, Workload, ensemble_run, over, seconds


def components():
    rows = []
    for scheme, workload, steps, samples in [
        ("tensor", Workload("interval", 64, 7, 16, 0, 0), 200, 64),
        ("tensor", Workload("quadrilateral", 12, 6, 16, 0, 0), 100, 16),
        ("tensor", Workload("hexahedron", 5, 6, 16, 0, 0), 64, 8),
        ("splitting", LINE, 100, 64),
        ("splitting", TRIANGLES, 8, 8),
    ]:
        mesh, cubic = workload.mesh(), [[2, 1], [1, 2]]
        one = ensemble_run(
            workload.problem(mesh=mesh, nonlinearity=2), steps, samples, scheme=scheme
        )
        pair, cells = dict.fromkeys("uv", workload.problem(mesh=mesh)), []
        for terms in ({}, {"coupling": [[0, 1], [1, 0]]}):
            system = sl.System(pair, interaction=cubic, **terms)
            two = ensemble_run(system, steps, samples, scheme=scheme)
            one(), two()  # compiles
            ratios = [over(2, two, one) for _ in range(3)]
            cells.append(f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
        rows.append([f"{scheme}; {workload}", *cells])
    return table(["two components over one", "with `interaction`", "and `coupling` too"], rows)


def rotation():
    def search(omega):
        mesh = sl.box((-8, 8), (-8, 8), cells=16, periodic=False)
        x = fd.SpatialCoordinate(mesh)
        terms = {"dispersion": -0.5, "nonlinearity": 100, "boundary": "dirichlet"}
        problem = sl.Problem(mesh, 5, None, fd.dot(x, x) / 2, rotation=omega, **terms)
        found.append(sl.ground_state(problem))

    found, rows = [], []
    search(0.1)  # compiles
    for omega in (0.5, 0.65, 0.8):
        time = seconds(lambda omega=omega: search(omega))
        count = len(sl.vortices(found[-1]).signs)
        rows.append([omega, count, f"{found[-1].hamiltonian:.6f}", duration(time)])
    return table(["Ω", "vortices", "Hamiltonian", "time, with all starts"], rows)


STRENGTH, RATE, TEMPERATURE, CUTOFF, SIDE, JUMP, END = 0.02, 0.2, 1.0, 4.0, 32, 5.0, 25.0


def fourier_quench(dt, samples, points=60):
    """Strang's splitting, with the linear part and its noise exact. No cubic term is aliased."""
    waves, rng = 2 * np.pi * np.fft.fftfreq(points, SIDE / points), np.random.default_rng(1)
    energies = np.add.outer(waves**2, waves**2) / 2
    energies = energies[kept := energies < CUTOFF]
    halves = {}
    for mu in (-1, 1):
        rate = RATE * (energies - mu)
        variance = RATE * TEMPERATURE * dt * exprel(-rate * dt) / SIDE**2
        halves[mu] = np.exp(-(rate + 1j * energies) * dt / 2), np.sqrt(variance / 2)
    modes, grid = (
        np.zeros((samples, len(energies)), complex),
        np.zeros((samples, *kept.shape), complex),
    )
    for step in range(round(END / dt)):
        factor, spread = halves[-1 if (step + 0.5) * dt < JUMP else 1]
        noise = spread * rng.normal(size=(2, samples, 2 * len(energies))).view(complex)
        grid[:, kept] = factor * modes + noise[0]
        u = np.fft.ifft2(grid, norm="forward")
        loss = 2 * RATE * STRENGTH * dt * (u.real**2 + u.imag**2)
        u *= np.exp(-(RATE + 1j) / (2 * RATE) * np.log1p(loss))
        modes = factor * np.fft.fft2(u, norm="forward")[:, kept] + noise[1]
    return SIDE**2 * (abs(modes) ** 2).sum(axis=1)


def quench():
    t, samples, rows = fd.Constant(0.0), 16, []
    bath = sl.Bath(RATE, TEMPERATURE, fd.conditional(t < JUMP, -1.0, 1.0), CUTOFF)
    for cells, dt in itertools.product((10, 12), (0.2, 0.05)):
        mesh = sl.box((0, SIDE), (0, SIDE), cells=cells)
        problem = sl.Problem(mesh, 5, dispersion=-0.5, nonlinearity=STRENGTH, bath=bath, time=t)
        options = {"scheme": "tensor", "keep_samples": True}
        ours = ensemble_run(problem, round(END / dt), samples, dt, **options)
        charges = ours().sample_values["charge"][:, -1], fourier_quench(dt, samples)
        runs = ours, partial(fourier_quench, dt, samples)
        times = np.array([[seconds(run) / samples for run in runs] for _ in range(5)])
        least, usual, most = np.percentile(times[:, 0] / times[:, 1], [0, 50, 100])
        means = [f"{c.mean():.0f} ± {c.std(ddof=1) / samples**0.5:.0f}" for c in charges]
        ratio = f"**{usual:.1f}×** ({least:.1f} to {most:.1f})"
        rows.append([f"{6 * cells}²", dt, *map(duration, np.median(times, axis=0)), ratio, *means])
    header = ["our nodes", "Δt", "a sample here", "by Fourier", "ours over Fourier's"]
    return table([*header, "atoms here", "by Fourier"], rows)
