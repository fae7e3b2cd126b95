"""A trapped condensate with vacuum noise sloshes at the trap's frequency: Kohn's theorem."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from scipy.optimize import curve_fit

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=256)
parser.add_argument("--t-end", type=float, default=12.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

atoms, coupling, shift = 20_000, 0.005, 1.0
mesh = IntervalMesh(80, -10, 10)
(x,) = SpatialCoordinate(mesh)
# i ψ_t = -½ψ'' + Vψ + g|ψ|²ψ, as printed.
equation = dict(dispersion=-0.5, nonlinearity=coupling, boundary="dirichlet")

# The gas is prepared in a trap that lies to one side, and released into one at the origin.
displaced = sl.Problem(mesh, 3, exp(-(x**2) / 20), (x - shift) ** 2 / 2, **equation)
ground = sl.ground_state(displaced, charge=atoms)
thomas_fermi = (3 * coupling * atoms / 2**2.5) ** (2 / 3)

# The truncated Wigner method: half a quantum in each mode, up to a few chemical potentials.
vacuum = dict(initial_noise=sl.WhiteNoise(0.5), cutoff=3 * thomas_fermi)
problem = sl.Problem(mesh, 3, ground, x**2 / 2, **vacuum, **equation)
result = sl.run_ensemble(
    problem,
    0.005,
    args.t_end,
    args.samples,
    seed=1,
    record_every=20,
    observables={"centre": sl.DensityIntegral(x / atoms)},
    field_times=np.arange(0, args.t_end, 0.2),
)
# Kohn's theorem: whatever the interactions, the centre swings at the trap's own frequency.
times, centre = result.times, result.mean["centre"]
(amplitude, frequency), _ = curve_fit(lambda t, a, w: a * np.cos(w * t), times, centre, (1, 1.1))
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"Chemical potential {ground.chemical_potential:.3f} (Thomas-Fermi: {thomas_fermi:.3f})\n"
    f"The centre swings by {amplitude:.4f} at the frequency {frequency:.5f} (Kohn: {shift:g} and 1)"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
sl.plot.space_time(result, ax=left)
sl.plot.observable(result, "centre", ax=right, marker=".", linestyle="none", label="samples' mean")
if COMM_WORLD.rank == 0:
    right.plot(times, shift * np.cos(times), "k", linewidth=0.8, label="Kohn's theorem")
    right.set_ylim(-1.1, 1.6)
    right.legend(ncols=2, loc="upper center", fontsize="small")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "condensate.png", dpi=100)
    print(f"Figure: {args.output / 'condensate.png'}")
