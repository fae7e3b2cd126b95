"""A beam loses its coherence in turbulence, as the Markov approximation's formula says."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=512)
parser.add_argument("--distance", type=float, default=1.0, help="in Rayleigh lengths")
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

side, dz = 14.0, 1 / 16
mesh = RectangleMesh(16, 16, side / 2, side / 2, -side / 2, -side / 2, quadrilateral=True)
x, y = SpatialCoordinate(mesh)
# Von Kármán's spectrum: Kolmogorov's law between an outer and an inner scale.
air = sl.FourierNoise(
    mesh,
    variance=lambda k: (k**2 + 1) ** (-11 / 6) * np.exp(-((k / 2.5) ** 2)),
    max_wavenumber=4,
    total_variance=1.5,
)
# The paraxial equation i u_z = -½Δu + u ∘ dW/dz, in a box whose walls swallow what reaches them.
problem = sl.Problem(
    mesh,
    degree=3,
    initial=lambda x, y: np.exp(-(x**2 + y**2) / 2),
    noise=air,
    dispersion=-0.5,
    damping=sl.absorbing_layer(mesh, width=3, speed=4),
    boundary="dirichlet",
)
# The coherence says how well the wave at x keeps in step with that on the axis.
offsets = np.linspace(0, 3, 16)
wanted = {"coherence": sl.Coherence(np.c_[offsets, 0 * offsets], origin=(0, 0))}
settings = dict(seed=1, record_every=16, scheme="splitting")
result = sl.run_ensemble(problem, dz, args.distance, args.samples, observables=wanted, **settings)


def markov(offset, turbulence=1.0):
    """E u(x) conj(u(0)), by the characteristics of the second moment's equation (Tatarskii)."""
    grid = np.linspace(-7, 7, 57)
    kappa, z = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2), args.distance
    rho, along = np.array([offset, 0]), z * kappa @ air.wavevectors.T / 2
    # The structure function, averaged over the straight line from ρ to ρ - κz.
    averaged = 1 - np.cos(air.wavevectors @ rho - along) * np.sinc(along / np.pi)
    free = 1j * kappa @ rho / 2 - (kappa**2 + (rho - kappa * z) ** 2).sum(axis=1) / 4
    terms = np.exp(free - turbulence * z * averaged @ air.amplitudes**2)
    return terms.sum() * (grid[1] - grid[0]) ** 2 / (4 * np.pi)


predicted = np.array([markov(offset) for offset in offsets])
found, stderr = result.mean["coherence"][-1], result.stderr["coherence"][-1]
PETSc.Sys.Print(result)
PETSc.Sys.Print(
    f"Mean intensity on the axis: {found[0].real:.3f} ± {stderr[0]:.3f} (Markov: "
    f"{predicted[0].real:.3f}; in vacuum: {markov(0, 0).real:.3f}). The coherence is within "
    f"{(abs(found - predicted) / stderr).max():.1f} standard errors of the formula everywhere."
)

one = sl.run_ensemble(problem, dz, args.distance, 4, keep_states=True, **settings)
beams = [sl.on_grid(one.state(sample), 140) for sample in range(4)]
if COMM_WORLD.rank == 0:
    figure, axes = plt.subplot_mosaic("abee;cdee", figsize=(9, 4.3), layout="constrained")
    for name, ((xs, ys), u) in zip("abcd", beams):
        axes[name].pcolormesh(xs, ys, abs(u.T) ** 2, cmap="magma", vmin=0, vmax=0.8)
        axes[name].set(
            xlim=(-3, 3), ylim=(-3, 3), aspect="equal", xticks=[-2, 0, 2], yticks=[-2, 0, 2]
        )
    axes["a"].set_title("The intensity of four paths", loc="left", fontsize="medium")
    right = axes["e"]
    right.plot(offsets, [abs(markov(s, 0)) for s in offsets], "k:", label="in vacuum")
    right.plot(offsets, abs(predicted), "k", linewidth=0.8, label="Markov approximation")
    right.errorbar(offsets, abs(found), 2 * stderr, fmt=".", label=f"{result.samples} paths")
    right.set(xlabel="distance x from the axis", ylabel="coherence |E u(x) conj(u(0))|")
    right.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "turbulence.png", dpi=100)
    print(f"Figure: {args.output / 'turbulence.png'}")
