"""A pulse that circles in a pumped ring resonator, whose spectrum is a comb of frequencies."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from scipy.optimize import root

import sldg_fd as sl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=16)
parser.add_argument("--t-end", type=float, default=20.0)
parser.add_argument("--output", type=Path, default=Path("output"))
args, _ = parser.parse_known_args()

# The Lugiato–Lefever equation: ψ_t = -(1 + iα)ψ + iψ_xx + i|ψ|²ψ + F. The pump F makes up for the
# loss, and is off the ring's resonance by α. A weak white noise stands for that of the vacuum.
detuning, pump, length = 10.0, 3.5, 16.0
mesh = sl.box((-length / 2, length / 2), cells=48)


def rough_pulse(x):
    turn = np.arccos(np.sqrt(8 * detuning) / (np.pi * pump))
    soliton = np.sqrt(2 * detuning) * np.exp(1j * turn) / np.cosh(np.sqrt(detuning) * x)
    return soliton + pump / (1 + 1j * detuning)


problem = sl.Problem(
    mesh,
    degree=7,
    initial=rough_pulse,
    dispersion=-1,
    potential=detuning,
    nonlinearity=-1,
    damping=1,
    source=pump,
    forcing=sl.WhiteNoise(1e-8),
)

# Each mode of the ring is one line of the comb. The pulse soon forgets its rough start.
lines = np.arange(-80, 81)
wanted = {"comb": sl.Spectrum(2 * np.pi / length * lines)}
result = sl.run_ensemble(
    problem, 0.002, args.t_end, args.samples, 1, 500, scheme="auto", observables=wanted
)

# An independent answer: the steady pulse, by Newton's method on a Fourier grid.
(xs,), power = sl.on_grid(result, 384)
squares = (2 * np.pi * np.fft.fftfreq(len(xs), length / len(xs))) ** 2


def change(parts):
    u = parts.view(complex)
    linear = np.fft.ifft((-1 - 1j * (detuning + squares)) * np.fft.fft(u))
    return (linear + 1j * abs(u) ** 2 * u + pump).view(float)


steady = root(change, rough_pulse(xs).view(float), method="lm").x.view(complex)
peak, exact_peak = power.max(), abs(steady).max() ** 2
PETSc.Sys.Print(f"{result}\nThe pulse's peak power is {peak:.3f} (Newton: {exact_peak:.3f})")

if COMM_WORLD.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    left.plot(xs, power, lw=3, label="samples' mean")
    left.plot(xs, abs(steady) ** 2, "k", lw=0.8, label="Newton")
    left.set(xlabel="place on the ring", ylabel="power |ψ|²", xlim=(-4, 4))
    comb, exact = result.mean["comb"][-1], abs(np.fft.fft(steady)[lines]) ** 2
    right.vlines(lines, -120, 10 * np.log10(comb / comb.max()), lw=0.8)
    right.plot(lines, 10 * np.log10(exact / exact.max()), "k", lw=0.8)
    right.set(xlabel="line, counted from the pump", ylabel="power (dB)", ylim=(-110, 5))
    left.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "comb.png", dpi=100)
    print(f"Figure: {args.output / 'comb.png'}")
