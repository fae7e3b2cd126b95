"""An ensemble under MPI. Kill it at any time and run it again, on any number of ranks."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="per side")
parser.add_argument("--samples", type=int, default=128)
parser.add_argument("--t-end", type=float, default=0.5)
parser.add_argument("--ranks-per-mesh", type=int, default=1)
parser.add_argument("--checkpoint-seconds", type=float, default=5)
parser.add_argument("--max-seconds", type=float, help="stop in good order after this time")
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()
args.output.mkdir(parents=True, exist_ok=True)

# The ranks form teams. Each team has its own copy of the mesh, and takes a share of the samples.
ensemble = Ensemble(COMM_WORLD, args.ranks_per_mesh)
mesh = PeriodicSquareMesh(args.cells, args.cells, 2 * pi, quadrilateral=True, comm=ensemble.comm)
x, y = SpatialCoordinate(mesh)
noise = sl.FourierNoise.power_law(mesh, amplitude_decay=3, total_variance=0.5, modes=12)
problem = sl.Problem(mesh, degree=2, initial=(cos(x), sin(x)), potential=cos(y), noise=noise)

# The checkpoint holds the finished samples and the unfinished ones. The same call resumes from it.
result = sl.run_ensemble(
    problem,
    dt=2e-3,
    t_end=args.t_end,
    samples=args.samples,
    seed=1,
    record_every=25,
    ensemble=ensemble,
    checkpoint=args.output / "restartable.checkpoint.h5",
    checkpoint_seconds=args.checkpoint_seconds,
    max_seconds=args.max_seconds,
)
exact_growth = noise.gradient_variance / 2 * args.t_end * result.mean["charge"][0]
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"Exact mean energy at the end: {result.mean['energy'][0] + exact_growth:.4f}")
result.save(args.output / "restartable.h5")

# All ranks call a plot, and only the first gets the axes back.
if ax := sl.plot.observable(result, "energy", label="mean, with 95% band"):
    ax.plot(
        [0, args.t_end],
        [result.mean["energy"][0] + g for g in (0, exact_growth)],
        "k--",
        label="exact law",
    )
    ax.legend()
    ax.figure.set_size_inches(6, 3.6)
    plt.savefig(args.output / "restartable_mpi.png", dpi=100)
