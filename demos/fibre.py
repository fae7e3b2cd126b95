"""Amplifier noise shifts a soliton's frequency, and so its arrival time: the Gordon-Haus jitter."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=1024)
parser.add_argument("--length", type=float, default=12.0, help="in dispersion lengths")
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# The mesh is the retarded time τ, and the problem's time is the distance z along the fibre.
mesh = PeriodicIntervalMesh(64, 32.0)
tau, z = SpatialCoordinate(mesh)[0] - 16, Constant(0.0)
loss, spacing, emission = 0.5, 0.4, 2e-5
gain = loss * (1 - cos(2 * pi * z / spacing))  # it makes up for the loss between two pumps
# i u_z + ½ u_ττ + |u|²u = i(gain - loss) u + noise
problem = sl.Problem(
    mesh,
    degree=3,
    initial=1 / cosh(tau),
    dispersion=-0.5,
    nonlinearity=-1.0,
    damping=loss - gain,
    forcing=sl.WhiteNoise(emission),
    time=z,
)
# The window keeps the noise far from the pulse out of its position. The pulse's energy is 2.
arrival = sl.DensityIntegral(tau * exp(-((tau / 6) ** 8)) / 2)
result = sl.run_ensemble(
    problem,
    spacing / 16,
    args.length,
    args.samples,
    seed=1,
    record_every=16,
    scheme="splitting",
    observables={"arrival": arrival},
    keep_samples=True,
)

# The cubic term is that of Gordon and Haus (1986); the linear one is the noise's direct push.
distance, variance = result.times, result.variance["arrival"]
predicted = emission * (distance**3 / 9 + np.pi**2 * distance / 12)
relative_stderr = np.sqrt(2 / (result.samples - 1))
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"Variance of the arrival time: {variance[-1]:.5f} ± {variance[-1] * relative_stderr:.5f} "
    f"(Gordon-Haus: {predicted[-1]:.5f})"
)

if COMM_WORLD.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(distance, result.sample_values["arrival"][:40].T, linewidth=0.7)
    left.set(xlabel="z", ylabel="arrival time", title="Some pulses")
    right.loglog(distance[1:], variance[1:], ".", label=f"{result.samples} pulses")
    right.loglog(distance[1:], predicted[1:], "k--", label="Gordon-Haus")
    right.set(xlabel="z", ylabel="variance", title="Timing jitter")
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "fibre.png", dpi=100)
    print(f"Figure: {args.output / 'fibre.png'}")
