"""Noise destroys the mean field of a 3D wave, but not its charge. Writes VTK for ParaView."""

import argparse
from pathlib import Path

from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="per side")
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--t-end", type=float, default=0.4)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

n = args.cells
mesh = PeriodicBoxMesh(n, n, n, 2 * pi, 2 * pi, 2 * pi, hexahedral=True)
x, y, z = SpatialCoordinate(mesh)
noise = sl.FourierNoise.power_law(mesh, amplitude_decay=3, total_variance=2, max_wavenumber=1.8)
problem = sl.Problem(mesh, degree=2, initial=(cos(x + y + z), sin(x + y + z)), noise=noise)

result = sl.run_ensemble(
    problem, dt=4e-3, t_end=args.t_end, samples=args.samples, seed=1, record_every=10
)

real, imag = result.mean_field
coherent_share = assemble((real**2 + imag**2) * dx) / result.mean["charge"][0]
# A mean over finitely many samples keeps a little of the incoherent part.
exact_share = exp(-noise.total_variance * args.t_end)
expected_share = exact_share + (1 - exact_share) / result.samples
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"|E u|² / charge: {coherent_share:.3f} (expected: {expected_share:.3f})")
result.write_vtk(args.output / "dephasing_3d.pvd")
PETSc.Sys.Print(f"Fields: {args.output / 'dephasing_3d.pvd'}")
