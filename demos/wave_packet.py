"""A wave packet swings in a well while Fourier noise heats it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=256)
parser.add_argument("--samples", type=int, default=384)
parser.add_argument("--t-end", type=float, default=3.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# The paper's equation, i du - (Δu + Q u) dt = u ∘ dW, by the paper's own midpoint rule.
length, dt, seed = 20.0, 1e-3, 1
mesh = PeriodicIntervalMesh(args.cells, length)
(x,) = SpatialCoordinate(mesh)

# The physicist's potential is -Q, so the well is where Q is largest.
well = -20 * (1 + cos(2 * pi * x / length))
packet = exp(-((x - 7) ** 2) / 2) / pi**0.25
noise = sl.FourierNoise.gaussian(length, correlation_length=1.0, total_variance=0.5, modes=32)
problem = sl.Problem(mesh, degree=2, initial=packet, potential=well, noise=noise)

result = sl.run_ensemble(
    problem, dt, args.t_end, args.samples, seed, record_every=50, keep_samples=True
)

# Two laws are exact: every path keeps its charge, and the mean energy grows in proportion to time.
charges = result.sample_values["charge"]
charge_drift = abs(charges / charges[:, :1] - 1).max()
exact_growth = noise.gradient_variance / 2 * result.times * result.mean["charge"][0]
growth = result.mean["energy"] - result.mean["energy"][0]
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"Largest relative charge drift of any path: {charge_drift:.1e} (exact: 0)")
PETSc.Sys.Print(
    f"Energy growth: {growth[-1]:.4f} ± {result.stderr['energy'][-1]:.4f} "
    f"(exact, G t charge / 2: {exact_growth[-1]:.4f})"
)

# The ensemble's first sample again, this time with its whole history.
stepper = sl.MidpointStepper(problem, dt, seed, sample=0)
times, frames = [0.0], [stepper.density()]
while stepper.t < args.t_end - dt / 2:
    stepper.advance()
    if stepper.step % 10 == 0:
        times.append(stepper.t)
        frames.append(stepper.density())

layout = [["path", "density"], ["path", "energy"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(9, 5.6), layout="constrained")
left, middle, right = axes["path"], axes["density"], axes["energy"]
sl.plot.space_time(frames, times, ax=left, cmap="magma")
sl.plot.density(frames[0], ax=middle, color="0.4", linestyle=":", label="start")
sl.plot.density(frames[-1], ax=middle, color="C1", label="one path")
sl.plot.density(result, ax=middle, color="C0", label=f"mean of {result.samples}")
sl.plot.observable(result, "energy", ax=right, label="mean, with 95% band")
if COMM_WORLD.rank == 0:
    right.plot(result.times, result.mean["energy"][0] + exact_growth, "k--", label="exact law")
    left.set(title="One path swings in the well", xlim=(3, 17))
    middle.set(title=f"Density at t = {args.t_end:g}", ylabel="|u|²", xlim=(3, 17))
    right.set_title("The noise heats it")
    middle.legend()
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "wave_packet.png", dpi=100)
    print(f"Figure: {args.output / 'wave_packet.png'}")
