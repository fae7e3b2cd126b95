"""A 3D condensate, squeezed out of its ground state, breathes while a noise heats it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from scipy.optimize import curve_fit

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=32)
parser.add_argument("--t-end", type=float, default=6.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

side, squeeze = 12.0, 1.1
mesh = PeriodicBoxMesh(4, 4, 4, side, side, side, hexahedral=True)
r = SpatialCoordinate(mesh) - Constant([side / 2] * 3)
# i ψ_t = -½Δψ + Vψ + g|ψ|²ψ, in the units of the trap, with a charge of 1.
equation = dict(dispersion=-0.5, nonlinearity=200)
ground = sl.ground_state(
    sl.Problem(mesh, 7, exp(-dot(r, r) / 8), squeeze * dot(r, r) / 2, **equation)
)

# A sum rule gives the frequency from the share of the trap's energy that is kinetic.
trap = squeeze * assemble(dot(r, r) / 2 * ground.real**2 * dx(degree=16))
kinetic = 2 * ground.hamiltonian - ground.chemical_potential - trap
sum_rule = np.sqrt(5 - kinetic / trap)

# The trap is then relaxed, so the cloud breathes, and a weak noise shakes it.
noise = sl.FourierNoise.gaussian(mesh, correlation_length=3, total_variance=0.01, modes=6)
problem = sl.Problem(mesh, 7, ground, dot(r, r) / 2, noise, **equation)
observables = ["hamiltonian", {"size": sl.DensityIntegral(dot(r, r))}]
result = sl.run_ensemble(
    problem, 0.05, args.t_end, args.samples, 1, 2, scheme="auto", observables=observables
)


def breathing(t, size, growth, depth, frequency):
    return size + growth * t - depth * np.cos(frequency * t)


times = result.times
fit, _ = curve_fit(breathing, times, result.mean["size"], (4, 0, 0.2, 2.2))
heating = result.mean["hamiltonian"] - result.mean["hamiltonian"][0]
exact_heating = noise.gradient_variance * times / 2
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"It breathes at the frequency {fit[-1]:.3f} (Stringari's sum rule: {sum_rule:.3f})\n"
    f"The noise brings the energy {heating[-1]:.4f} ± {result.stderr['hamiltonian'][-1]:.4f} "
    f"(exactly: {exact_heating[-1]:.4f})"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
sl.plot.observable(result, "size", ax=left, marker=".", linestyle="none", label="samples' mean")
sl.plot.observable(result, "hamiltonian", ax=right, label="samples' mean")
if COMM_WORLD.rank == 0:
    left.plot(
        times,
        breathing(times, *fit[:-1], sum_rule),
        "k",
        lw=0.8,
        label="at the sum rule's frequency",
    )
    left.set(ylabel="mean squared radius")
    left.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    right.plot(times, result.mean["hamiltonian"][0] + exact_heating, "k", lw=0.8, label="exact")
    right.legend(fontsize="small")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "condensate_3d.png", dpi=100)
    print(f"Figure: {args.output / 'condensate_3d.png'}")
