"""Noise destroys the mean field of a 3D wave, but not its charge. Writes VTK for ParaView."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="per side")
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--t-end", type=float, default=0.4)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i du = Δu dt + u ∘ dW in a periodic cube, from a plane wave.
n = args.cells
mesh = PeriodicBoxMesh(n, n, n, 2 * pi, 2 * pi, 2 * pi, hexahedral=True)
x, y, z = SpatialCoordinate(mesh)
noise = sl.FourierNoise.power_law(mesh, amplitude_decay=3, total_variance=2, max_wavenumber=1.8)
problem = sl.Problem(mesh, degree=2, initial=(cos(x + y + z), sin(x + y + z)), noise=noise)

result = sl.run_ensemble(
    problem, dt=4e-3, t_end=args.t_end, samples=args.samples, seed=1, record_every=10
)

# The phases of the paths drift apart, so their mean fades, at half the noise's variance.
real, imag = result.mean_field
coherent_share = assemble((real**2 + imag**2) * dx) / result.mean["charge"][0]
# A mean over finitely many samples keeps a little of the incoherent part.
exact_share = exp(-noise.total_variance * args.t_end)
expected_share = exact_share + (1 - exact_share) / result.samples
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"|E u|² / charge: {coherent_share:.3f} (expected: {expected_share:.3f})")
result.write_vtk(args.output / "dephasing_3d.pvd")
PETSc.Sys.Print(f"Fields: {args.output / 'dephasing_3d.pvd'}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
sl.plot.density(real, slice="z", ax=left, cmap="RdBu", vmin=-1, vmax=1)
sl.plot.density(result, slice="z", ax=right, cmap="RdBu", vmin=0, vmax=2)
if COMM_WORLD.rank == 0:
    left.set_title(f"Re E u fades from 1 to {exact_share**0.5:.2f}")
    right.set_title("The mean density stays near 1")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "dephasing_3d.png", dpi=100)
    print(f"Figure: {args.output / 'dephasing_3d.png'}")
