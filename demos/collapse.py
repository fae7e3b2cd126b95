"""A chirped quintic soliton collapses at a known time. Noise shifts or averts it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=192)
parser.add_argument("--variances", type=float, nargs="+", default=[0.25, 1.0, 4.0])
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i du = (Δu + 3|u|⁴u) dt + u ∘ dW, the weakest power that can collapse in 1D.
mesh = PeriodicIntervalMesh(192, 16.0)
x = SpatialCoordinate(mesh)[0] - 8
focus, bound, dt = 0.5, 5.0, 1e-3
# The pseudo-conformal image of the soliton: its peak density is 1 / (1 - t / focus).
initial = exp(1j * x**2 / (4 * focus)) / sqrt(cosh(2 * x))
exact_time = focus * (1 - 1 / bound)


def run(variance, samples):
    """A sample stops once its peak passes the bound, so a collapse is an outcome and no error."""
    noise = sl.FourierNoise.gaussian(
        mesh, correlation_length=0.5, total_variance=variance, modes=32
    )
    problem = sl.Problem(mesh, 3, initial, noise=noise, nonlinearity=lambda density: 3 * density**2)
    return sl.run_ensemble(
        problem, dt, 0.6, samples, 1, record_every=2, scheme="splitting", stop_when={"peak": bound}
    )


quiet, noisy = run(0.0, 1), [run(variance, args.samples) for variance in args.variances]
PETSc.Sys.Print(
    f"Without noise the peak reaches {bound:g} at t = {quiet.stopping_times[0]:.3f} "
    f"(exact: {exact_time:.3f})"
)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
sl.plot.observable(quiet, "peak", ax=left, label="without noise, frozen at the bound")
for variance, result in zip(args.variances, noisy):
    times = result.stopping_times[np.isfinite(result.stopping_times)]
    PETSc.Sys.Print(
        f"variance {variance:g}: {result.survival[-1]:.0%} escape; the others stop at "
        f"t = {times.mean():.3f}, spread {times.std():.3f}"
    )
    sl.plot.survival(result, ax=right, label=f"noise variance {variance:g}")

if COMM_WORLD.rank == 0:
    early = quiet.times[quiet.times <= exact_time]
    left.plot(early, 1 / (1 - early / focus), "k--", label="exact")
    right.axvline(exact_time, color="k", linestyle="--", linewidth=0.8, label="without noise")
    left.set_ylim(0.5, 6.5)
    left.legend(loc="upper left"), right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "collapse.png", dpi=100)
    print(f"Figure: {args.output / 'collapse.png'}")
