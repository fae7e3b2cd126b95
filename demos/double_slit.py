"""A packet passes two slits in a Gmsh mesh. The fringes wash out as the noise grows."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mesh", default=str(Path(__file__).parent / "meshes" / "double_slit.msh"))
parser.add_argument("--degree", type=int, default=3)
parser.add_argument("--samples", type=int, default=256)
parser.add_argument("--dt", type=float, default=1 / 24)
parser.add_argument("--variances", type=float, nargs="+", default=[0.0, 1.0, 6.0])
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# i du = Δu dt + u ∘ dW in a room that a screen with two slits divides. It is meshed with triangles.
mesh = Mesh(args.mesh)
x, y = SpatialCoordinate(mesh)
wavenumber, slit_distance = 4.0, 2.0
envelope = exp(-((x + 3) ** 2) / 2 - y**2 / 8)
# With this equation's signs, exp(-ikx) travels towards positive x.
packet = envelope * cos(wavenumber * x), -envelope * sin(wavenumber * x)


def detector(angle):
    """The charge beyond the slits in two narrow wedges, at ±angle from the axis."""
    wedge = exp(-(((abs(atan2(y, x)) - Constant(angle)) / 0.06) ** 2))
    return sl.DensityIntegral(conditional(x > 2, wedge, 0) / Constant(2 if angle else 1))


# Young's formula says where the first dark fringe lies.
first_dark_fringe = np.arcsin(np.pi / (wavenumber * slit_distance))
detectors = {"bright": detector(0.0), "dark": detector(first_dark_fringe)}

count = len(args.variances)
figure, (*axes, across) = plt.subplots(1, count + 1, figsize=(10, 3.7), layout="constrained")
# The density is also recorded along an arc behind the slits.
angles = np.linspace(-1.2, 1.2, 121)
arc = 5 * np.c_[np.cos(angles), np.sin(angles)]
detectors["arc"] = sl.PointValues(arc)
results, visibilities, fringes = [], [], []
for variance, ax in zip(args.variances, axes):
    noise = None
    if variance:
        noise = sl.CorrelatedNoise(
            mesh, "gaussian", correlation_length=1.2, variance=variance, keep=0.95
        )
    problem = sl.Problem(mesh, args.degree, packet, noise=noise, boundary={1: "dirichlet"})
    samples = args.samples if variance else 1
    result = sl.run_ensemble(
        problem, args.dt, 1.0, samples, 1, 50, observables=detectors, scheme="splitting"
    )
    bright, dark = result.mean["bright"][-1], result.mean["dark"][-1]
    results.append(result)
    visibilities.append((bright - dark) / (bright + dark))
    PETSc.Sys.Print(f"variance {variance:g}: fringe visibility {visibilities[-1]:.2f}, {noise}")
    fringes.append(
        abs(result.mean["arc"][-1]) ** 2 + (result.variance["arc"][-1] if variance else 0)
    )
    sl.plot.density(result, ax=ax, cmap="magma", vmin=0, vmax=fringes[0].max(), colorbar=False)
    ax.plot(*arc.T, "w:")
    ax.set(title=f"noise variance {variance:g}", xlim=(0, 8.5), ylim=(-6.5, 6.5))
    across.plot(fringes[-1], angles, label=f"variance {variance:g}")

dark_side = (angles > 0) & (angles < 0.6)
darkest = angles[dark_side][fringes[0][dark_side].argmin()]
PETSc.Sys.Print(
    f"The first dark fringe is at the angle {darkest:.2f} (Young: {first_dark_fringe:.2f})"
)

if COMM_WORLD.rank == 0:
    across.set(xlabel="mean density on the arc", ylabel="angle", ylim=(-1.2, 1.9))
    across.legend(fontsize="small")
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "double_slit.png", dpi=100)
    print(f"Figure: {args.output / 'double_slit.png'}")
