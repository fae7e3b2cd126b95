"""A stirred condensate cannot turn like a solid, so it fills with a lattice of vortices."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rotation", type=float, default=0.8)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# In the frame that turns with the stirrer, i ψ_t = -½Δψ + ½r²ψ + 100|ψ|²ψ - Ω L_z ψ.
mesh = sl.box((-8, 8), (-8, 8), cells=16, periodic=False)
x, y = SpatialCoordinate(mesh)
problem = sl.Problem(
    mesh,
    degree=5,
    dispersion=-0.5,
    potential=(x**2 + y**2) / 2,
    nonlinearity=100,
    rotation=args.rotation,
    boundary="dirichlet",
)

# Each number of vortices has its own local minimum of the energy. ground_state tries several.
ground = sl.ground_state(problem)
places, signs = sl.vortices(ground)

# Feynman's rule: the vortices mimic a solid's rotation if there are Ω/π of them in a unit of area.
# On a triangular lattice, that fixes the distance between neighbours.
feynman = np.sqrt(2 * np.pi / (np.sqrt(3) * args.rotation))
distances = np.linalg.norm(places[:, None] - places, axis=2)
spacing = distances[distances > 0].min() if len(places) > 1 else np.nan
# The lowest energies that a search on a Fourier grid has found.
fourier = {0.5: 3.868922, 0.65: 3.650614, 0.8: 3.190371}.get(args.rotation, np.nan)
PETSc.Sys.Print(
    f"{len(signs)} vortices, {spacing:.2f} apart (Feynman's rule, for many: {feynman:.2f})\n"
    f"The energy is {ground.hamiltonian:.6f} (Fourier: {fourier:.6f}), and the angular momentum "
    f"{ground.measure('angular_momentum'):.3f}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
sl.plot.density(ground, ax=left, cmap="magma")
sl.plot.phase(ground, ax=right)
if COMM_WORLD.rank == 0:
    right.plot(*places.T, "k+")
    for ax in (left, right):
        ax.set(xlim=(-6, 6), ylim=(-6, 6))
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "vortex_lattice.png", dpi=100)
    print(f"Figure: {args.output / 'vortex_lattice.png'}")
