"""Multilevel against plain Monte Carlo at equal error, on a problem with an exact mean."""

import functools

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..markdown import table
from .ratios import duration
from .workloads import LENGTH, seconds

T_END, DT = 0.25, 0.0625
NOISE = sl.FourierNoise(LENGTH, amplitude=lambda k: 1.0, modes=2)
EXACT = LENGTH / 2 * (1 + NOISE.gradient_variance * T_END)


@functools.cache
def level(index):
    mesh = fd.PeriodicIntervalMesh(4 * 2**index, LENGTH)
    (x,) = fd.SpatialCoordinate(mesh)
    return sl.Problem(mesh, 2, (fd.cos(x), fd.sin(x)), noise=NOISE)


def plain_time(multilevel):
    """Plain Monte Carlo's seconds to the same error, on whichever level makes that least.

    The time per sample is measured, and multiplied by the samples that the error needs.
    """
    best, bias, timed = (np.inf, None, 0), multilevel.bias, 2048
    for index in reversed(range(len(multilevel.levels))):
        if bias >= multilevel.error:
            break
        results, dt = [], DT / 2**index

        def run(samples, index=index, dt=dt, results=results):
            results.append(
                sl.run_ensemble(level(index), dt, T_END, samples, 1, 10**6, progress=False)
            )

        run(256)
        each = seconds(lambda run=run: run(timed)) / timed
        needed = results[-1].variance["energy"][-1] / (multilevel.error**2 - bias**2)
        best = min(best, (each * needed, index, needed))
        bias += abs(multilevel.levels[index].mean)
    return best


def report():
    rows = []
    for tolerance in (1e-2, 2e-3):
        found = []

        def run(tolerance=tolerance, found=found):
            found.append(
                sl.multilevel_mean(level, "energy", DT, T_END, tolerance, 1, progress=False)
            )

        run()  # compiles and assembles, as the plain run's first call does
        ours, result = seconds(run), found[-1]
        plain, index, needed = plain_time(result)
        rows.append(
            [
                f"{tolerance:g}",
                len(result.levels),
                f"{result.mean - EXACT:+.1e}",
                duration(ours),
                f"{duration(plain)} ({needed:,.0f} samples on level {index})",
                f"**{plain / ours:.1f}×**",
            ]
        )
    return table(["tolerance", "levels", "true error", "multilevel", "plain", "speed-up"], rows)
