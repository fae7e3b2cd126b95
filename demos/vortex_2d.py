"""Noise fills in the dark core of a spreading vortex. Writes VTK for ParaView."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="per side")
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--t-end", type=float, default=0.5)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i du = Δu dt + u ∘ dW. The wave starts as (x + iy) times a Gaussian, so it vanishes in the middle.
mesh = PeriodicSquareMesh(args.cells, args.cells, 12.0, quadrilateral=True)
x, y = SpatialCoordinate(mesh) - Constant((6, 6))
envelope = exp(-(x**2 + y**2) / 2) / sqrt(pi)
noise = sl.FourierNoise.gaussian(mesh, correlation_length=1.5, total_variance=2, max_wavenumber=2)
problem = sl.Problem(mesh, degree=2, initial=(x * envelope, y * envelope), noise=noise)

# Each path keeps its vortex, but the noise moves it to another place, so the mean's hole fills in.
result = sl.run_ensemble(
    problem,
    dt=2e-3,
    t_end=args.t_end,
    samples=args.samples,
    seed=1,
    record_every=25,
    field_times=[0, args.t_end / 2],
)
# The noise brings energy at a rate that is known exactly.
growth = result.mean["energy"][-1] - result.mean["energy"][0]
exact_growth = noise.gradient_variance / 2 * args.t_end * result.mean["charge"][0]
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"Energy growth: {growth:.3f} ± {result.stderr['energy'][-1]:.3f} (exact: {exact_growth:.3f})"
)
result.write_vtk(args.output / "vortex_2d.pvd")
PETSc.Sys.Print(f"Fields: {args.output / 'vortex_2d.pvd'}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
sl.plot.density(result.fields_at(0).mean_density, ax=left, cmap="magma")
sl.plot.density(result, ax=right, cmap="magma")
if COMM_WORLD.rank == 0:
    left.set_title("The start")
    right.set_title(f"The mean of {result.samples} paths at t = {args.t_end:g}")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "vortex_2d.png", dpi=100)
    print(f"Figure: {args.output / 'vortex_2d.png'}")
