"""Weak noise kicks a soliton's momentum, so the variance of its position grows like t³."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=160)
parser.add_argument("--samples", type=int, default=512)
parser.add_argument("--t-end", type=float, default=6.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i du = (Δu + 2|u|²u) dt + u ∘ dW. Without the noise, the soliton sech x would stand still.
length, dt = 40.0, 5e-3
mesh = PeriodicIntervalMesh(args.cells, length)
x = SpatialCoordinate(mesh)[0] - length / 2
noise = sl.FourierNoise.gaussian(length, correlation_length=2.0, total_variance=0.02, modes=24)
problem = sl.Problem(mesh, degree=2, initial=1 / cosh(x), noise=noise, nonlinearity=2.0)

result = sl.run_ensemble(
    problem,
    dt,
    args.t_end,
    args.samples,
    seed=1,
    record_every=20,
    observables={"position": sl.DensityIntegral(x / 2)},  # the soliton's charge is 2
    keep_samples=True,
)

# The position moves at -2 momentum / charge, and mode g kicks the momentum by -∫|u|² g' dβ.
# While the shape stays sech², whose Fourier transform is πk / sinh(πk/2), that gives:
k = noise.wavevectors[:, 0]
kicks = np.sum((noise.amplitudes * k * np.pi * k / np.sinh(np.pi * k / 2)) ** 2)
predicted = kicks * result.times**3 / 3
variance = result.variance["position"]
relative_stderr = np.sqrt(2 / (result.samples - 1))
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"Variance of the position: {variance[-1]:.4f} ± {variance[-1] * relative_stderr:.4f} "
    f"(rigid soliton: {predicted[-1]:.4f})"
)

if COMM_WORLD.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(result.times, result.sample_values["position"][:40].T, linewidth=0.7)
    left.set(xlabel="t", ylabel="position", title="Some paths")
    right.loglog(result.times[1:], variance[1:], ".", label=f"{result.samples} samples")
    right.loglog(result.times[1:], predicted[1:], "k--", label="rigid soliton, ∝ t³")
    right.set(xlabel="t", ylabel="variance", title="Variance of the position")
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "soliton.png", dpi=110)
    print(f"Figure: {args.output / 'soliton.png'}")
