"""A wave that its own gravity holds together, and that a noise heats: Schrödinger and Newton."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from scipy.integrate import solve_bvp

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--t-end", type=float, default=20.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i ψ_t = -½Δψ + φψ and Δφ = 4π|ψ|², with a mass of 1.
side = 48.0
mesh = PeriodicBoxMesh(4, 4, 4, side, side, side, hexahedral=True)
r = SpatialCoordinate(mesh) - Constant([side / 2] * 3)


def gravity(kx, ky, kz):
    """The transform of -1/r, cut off at half the box so that the periodic images do not pull."""
    k = np.sqrt(kx**2 + ky**2 + kz**2)
    return -2 * np.pi * (side / 2 * np.sinc(k * side / (4 * np.pi))) ** 2


equation = dict(dispersion=-0.5, long_range=sl.Convolution(gravity))
soliton = sl.ground_state(sl.Problem(mesh, 7, exp(-dot(r, r) / 30), **equation))


def radial(s, y, energy):
    """The same state in free space, for rψ, rφ, their slopes, and the mass inside the radius."""
    wave, slope, well, pull, _ = y
    return [slope, 2 * (well / s - energy[0]) * wave, pull, wave**2 / s, wave**2]


radii = np.linspace(1e-6, 40, 400)
guess = 0.2 * radii * np.exp(-(radii**2) / 30)
free = solve_bvp(
    radial,
    lambda a, b, _: [a[0], a[2], a[4], b[0], b[3], b[4] - 1],
    radii,
    np.array([guess, 0 * guess, -np.tanh(radii / 3), 0 * guess, np.tanh(radii / 5)]),
    p=[-0.15],
    tol=1e-8,
    max_nodes=20_000,
)

noise = sl.FourierNoise.gaussian(mesh, correlation_length=10, total_variance=0.02, modes=6)
problem = sl.Problem(mesh, 7, soliton, noise=noise, **equation)
distances = np.linspace(0.3, 14, 24)
# Nothing holds it in one place, so its profile is taken from wherever its centre has come to rest.
centre = [assemble(x * soliton.real**2 * dx(degree=15)) for x in SpatialCoordinate(mesh)]
line = sl.PointValues(centre + np.outer(distances, [1, 0, 0]))
profile = abs(sl.TensorStepper(problem, 0.5, seed=1).measure(line)) ** 2
result = sl.run_ensemble(
    problem, 0.5, args.t_end, args.samples, 1, 2, scheme="auto", observables="hamiltonian"
)
heating = result.mean["hamiltonian"] - soliton.hamiltonian
exact_heating = noise.gradient_variance * result.times / 2
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"The soliton's level is {soliton.chemical_potential:.5f} (radial equation: {free.p[0]:.5f})\n"
    f"The noise brings the energy {heating[-1]:.4f} ± {result.stderr['hamiltonian'][-1]:.4f} "
    f"(exactly: {exact_heating[-1]:.4f})"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
sl.plot.observable(result, "hamiltonian", ax=right, label="samples' mean")
if COMM_WORLD.rank == 0:
    left.plot(distances, profile, "o", label="ground_state")
    left.plot(
        radii[1:140],
        (free.sol(radii)[0] / radii)[1:140] ** 2 / (4 * np.pi),
        "k",
        lw=0.8,
        label="radial equation",
    )
    left.set(xlabel="radius", ylabel="density")
    right.plot(result.times, soliton.hamiltonian + exact_heating, "k", lw=0.8, label="exact")
    left.legend(), right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "gravitating_soliton.png", dpi=100)
    print(f"Figure: {args.output / 'gravitating_soliton.png'}")
