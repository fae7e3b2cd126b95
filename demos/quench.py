"""A hot 2D gas is quenched through condensation, and its vortices are counted as they vanish."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from scipy.optimize import brentq

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=8)
parser.add_argument("--t-end", type=float, default=50.0)
parser.add_argument("--cells", type=int, default=16)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# The stochastic Gross–Pitaevskii equation: dψ = -iHψ dt - γ(H - μ)ψ dt + √(2γT) dB, with
# H = -½Δ + g|ψ|². It describes the modes whose kinetic energy is below a cut-off.
g, rate, temperature, cutoff, side = 0.02, 0.2, 1.0, 4.0, 2.0 * args.cells
mesh = sl.box((0, side), (0, side), cells=args.cells)

# The box starts empty, and the bath fills it with a thermal gas. At t = 15 the chemical potential
# jumps from -1 to 1. Patches then condense, each with its own phase, and trap vortices.
jump = 15.0
bath = sl.Bath(rate, temperature, lambda t: np.where(t < jump, -1.0, 1.0), cutoff)
problem = sl.Problem(mesh, degree=5, dispersion=-0.5, nonlinearity=g, bath=bath)


def count(real, imag):
    return len(sl.vortices((real, imag), threshold=0).signs)


result = sl.run_ensemble(
    problem,
    0.05,
    args.t_end,
    args.samples,
    1,
    20,
    scheme="auto",
    observables={"vortices": count},
    keep_states=True,
)

# Before the jump the field is nearly Gaussian, with T/(k²/2 + 2gn + 1) atoms in each mode. Berry
# and Dennis showed that such a field has ⟨k²⟩/4π vortices in a unit of area.
waves = 2 * np.pi / side * np.arange(-side, side)
squares = np.add.outer(waves**2, waves**2)
squares = squares[squares / 2 < cutoff]


def atoms(density):
    return temperature / (squares / 2 + 2 * g * density + 1)


thermal = atoms(brentq(lambda density: atoms(density).sum() / side**2 - density, 0, 10))
predicted = side**2 * np.average(squares, weights=thermal) / (4 * np.pi)
counts = result.mean["vortices"]
before = counts[(result.times >= 8) & (result.times < jump)].mean()
PETSc.Sys.Print(
    f"{result}\nThe thermal gas has {before:.1f} vortices (Berry and Dennis: {predicted:.1f}); "
    f"{counts[-1]:.1f} are left at t = {args.t_end:g}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
sl.plot.phase(result.state(0), ax=left)
places, signs = sl.vortices(result.state(0))
sl.plot.observable(result, "vortices", ax=right, label="samples' mean")
if COMM_WORLD.rank == 0:
    left.plot(*places[signs > 0].T, "k+", *places[signs < 0].T, "ko", mfc="none")
    left.set_title(f"one sample at t = {args.t_end:g}")
    right.hlines(predicted, 0, jump, "k", ls="--", label="Berry and Dennis")
    right.set(yscale="log", ylim=(1, 2 * predicted))
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "quench.png", dpi=100)
    print(f"Figure: {args.output / 'quench.png'}")
