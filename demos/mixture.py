"""Two gases that repel each other more than themselves separate, starting from a little noise."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=16)
parser.add_argument("--t-end", type=float, default=12.0)
parser.add_argument("--waves", type=int, default=8)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i u_t = -½Δu + (|u|² + 2|v|²)u, and the same for v. Both start with the density 1.
# Bogoliubov's theory says that a ripple in |u|² - |v|² grows at the rate √(ε(2 - ε)), where
# ε = k²/2. It is quickest at k = √2, with the rate 1, so the box holds some of those waves.
k = np.sqrt(2)
side = args.waves * 2 * np.pi / k
mesh = sl.box((0, side), (0, side), cells=2 * args.waves)
ripples = sl.FourierNoise.gaussian(
    mesh, correlation_length=1, total_variance=1e-6, max_wavenumber=2.5
)
gas = sl.Problem(mesh, degree=6, initial=1.0, dispersion=-0.5, initial_noise=ripples)
# One problem serves for both components. Each gets a noise of its own.
mixture = sl.System({"u": gas, "v": gas}, interaction=[[1, 2], [2, 1]])

quickest = {"ripple": sl.Spectrum([[k, 0]])}
result = sl.run_ensemble(
    mixture,
    0.025,
    args.t_end,
    args.samples,
    1,
    10,
    scheme="auto",
    observables=quickest,
    keep_states=True,
)

# The spectrum is the square of the ripple's amplitude, so its logarithm rises at twice the rate.
power = result.component("u").mean["ripple"][:, 0]
growing = (result.times >= 3) & (result.times <= 5)
rate = np.polyfit(result.times[growing], np.log(power[growing]), 1)[0] / 2
PETSc.Sys.Print(f"{result}\nThe quickest ripple grows at the rate {rate:.3f} (Bogoliubov: 1)")

# The mean over the samples stays uniform, so the picture shows a single one.
(xs, ys), u = sl.on_grid(result.state(0)["u"], 200)
_, v = sl.on_grid(result.state(0)["v"], 200)
if COMM_WORLD.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
    picture = left.pcolormesh(xs, ys, (abs(u) ** 2 - abs(v) ** 2).T, cmap="RdBu", vmin=-3, vmax=3)
    figure.colorbar(picture, label="|u|² - |v|²")
    left.set(xlabel="x", ylabel="y", aspect="equal", title=f"one sample at t = {args.t_end:g}")
    right.semilogy(result.times, power, "o", ms=3, label="samples' mean")
    early = result.times[result.times <= 8]
    right.plot(early, power[growing][0] * np.exp(2 * (early - 3)), "k", lw=0.8, label="Bogoliubov")
    right.set(xlabel="t", ylabel="power in the ripple with k = √2")
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "mixture.png", dpi=100)
    print(f"Figure: {args.output / 'mixture.png'}")
