"""What the rests of the energy's audit hide: random runs, beside an audit of every step."""

from functools import cache
from unittest import mock

import firedrake as fd
import numpy as np

import sldg_fd as sl
from sldg_fd.resolution import audit
from sldg_fd.resolution.energy import EnergyBalance
from sldg_fd.resolution.figures import ENERGY_LIMIT

from ..markdown import table
from .workloads import ensemble_run

RUNS = 120
SIDE = 40.0


@cache
def box(dimension):
    if dimension == 1:
        return fd.PeriodicIntervalMesh(128, SIDE)
    return fd.PeriodicSquareMesh(20, 20, SIDE / 2, quadrilateral=True)


def between(rng, least, most):
    return fd.Constant(np.exp(rng.uniform(np.log(least), np.log(most))))


def pair(rng, x, widest):
    """Two pulses that run towards each other."""
    speed, apart, width = between(rng, 0.5, 4), between(rng, 5, 10), between(rng, 0.99, widest)
    waves = [(1 / fd.cosh((x + s * apart) / width), s * speed * (x + s * apart)) for s in (1, -1)]
    return tuple(sum(size * part(angle) for size, angle in waves) for part in (fd.cos, fd.sin))


def rippled(rng, x):
    return 1 + between(rng, 1e-4, 1e-1) * fd.cos(np.pi * x / 4)


#: From a generator and the position, the initial value and the nonlinearity. Below 0 it focuses.
KINDS = {
    "a soliton or a breather": lambda rng, x: (1 / fd.cosh(x), -between(rng, 0.8, 6)),
    "a flat wave that breaks up": lambda rng, x: (rippled(rng, x), -between(rng, 0.3, 2)),
    "two solitons that collide": lambda rng, x: (pair(rng, x, 1), -between(rng, 0.8, 2.5)),
    "two wide pulses that cross": lambda rng, x: (pair(rng, x, 3), between(rng, 0.3, 3)),
    "a pulse that repels itself": lambda rng, x: (1 / fd.cosh(x), between(rng, 1, 20)),
    "a pulse in 2D": lambda rng, x: (fd.exp(-fd.dot(x, x) / 4), -between(rng, 0.4, 1.6)),
}


def random_run(kind, number):
    """With a noise, and in every other run with a damping and a forcing too."""
    rng = np.random.default_rng([number, list(KINDS).index(kind)])
    mesh = box(2 if "2D" in kind else 1)
    x = fd.SpatialCoordinate(mesh)
    initial, nonlinearity = KINDS[kind](rng, x - fd.Constant([10, 10]) if len(x) > 1 else x[0] - 20)
    waves = [part(np.pi * x[0] / 5) for part in (fd.cos, fd.sin)]
    terms = {"noise": sl.ModalNoise([between(rng, 0.005, 0.1) * wave for wave in waves])}
    if number % 2:
        terms["damping"] = between(rng, 1e-3, 0.05)
        terms["forcing"] = sl.ModalNoise([between(rng, 0.002, 0.05) * wave for wave in waves])
    problem = sl.Problem(mesh, 2, initial, dispersion=-0.5, nonlinearity=nonlinearity, **terms)
    scheme = "tensor" if len(x) > 1 else rng.choice(["tensor", "tensor", "splitting", "midpoint"])
    dt, steps = float(between(rng, 0.04, 0.16)), round(float(between(rng, 100, 1000)))
    return ensemble_run(problem, steps, 1, dt, scheme=str(scheme), clip=False)


def audited(run):
    """The figure, and the number of steps whose work was measured."""
    with mock.patch.object(
        EnergyBalance, "end_step", autospec=True, side_effect=EnergyBalance.end_step
    ) as measured:
        try:
            return run().resolution.energy_error, measured.call_count
        except sl.ConvergenceError:
            return np.nan, 0


def compared(kind, number):
    run = random_run(kind, number)
    with mock.patch.object(audit, "_MOST_UNSEEN", 0.0):
        whole = audited(run)
    return *audited(run), *whole


def row(kind):
    found = np.array([compared(kind, number) for number in range(RUNS)])
    figure, awake, true, steps = found[np.isfinite(found[:, 2])].T
    warns, is_bad, is_clean = figure > ENERGY_LIMIT, true > ENERGY_LIMIT, true < ENERGY_LIMIT / 50
    missed = ", ".join(f"{error:.3f}" for error in true[is_bad & ~warns]) or "none"
    shares = [np.median((awake / steps)[some]) for some in (is_clean, ~is_clean & ~is_bad)]
    off = (figure[~is_bad] - true[~is_bad]).round(3) + 0.0
    verdicts = is_bad.sum(), missed, (warns & ~is_bad).sum(), f"{off.min():.3f} to {off.max():.3f}"
    return [kind, len(true), *verdicts, *(f"{share:.0%}" for share in shares)]


def report():
    header = ["random runs", "count", "beyond the limit", "errors missed", "false alarms"]
    header += ["figure less error, below the limit"]
    header += ["steps measured, error below 0.001", "the same, from 0.001 to the limit"]
    return table(header, [row(kind) for kind in KINDS])
