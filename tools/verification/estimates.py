"""``estimate_error`` and ``tune`` beside true errors."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np

import sldg_fd as sl
from sldg_fd.equation import equation_of
from sldg_fd.schemes import chosen_scheme
from sldg_fd.studies.convergence import _Sampling, _study

from ..markdown import table


@dataclass(frozen=True)
class Case:
    #: From a factor on the number of cells along each axis.
    problem: Callable
    t_end: float
    #: The pairs of a degree and a number of steps at which to estimate.
    choices: tuple
    tolerance: float
    #: As ``temporal_convergence`` takes it. Without one, the truth is a far finer run.
    exact: Callable | None = None
    scheme: str = "auto"

    def true_error(self, problem, dt, scheme):
        reference = self.exact or (self.problem(2).replace(degree=problem.degree + 3), dt / 16)
        method, samples = (
            chosen_scheme(scheme, problems=[problem]),
            16 if equation_of(problem).is_random else 1,
        )
        sampling = _Sampling(self.t_end, samples, 5, method, None, False, None, 60)
        study = _study("dt", [dt], 2, [(problem, dt)], reference, sampling)
        return study.errors[0] / study.solution_norm


@cache
def soliton(factor):
    mesh = sl.box((-16, 16), cells=48 * factor)
    return sl.Problem(mesh, 3, lambda x: 3 / np.cosh(x), dispersion=-0.5, nonlinearity=-1)


@cache
def barrier(factor):
    mesh = sl.box((-8, 8), cells=32 * factor, periodic=False)
    terms = {"potential": lambda x: 6.0 * (abs(x) < 0.5), "boundary": "dirichlet"}
    return sl.Problem(mesh, 3, lambda x: np.exp(3j * x - (x + 4) ** 2), dispersion=-0.5, **terms)


@cache
def condensate(factor):
    noise = sl.FourierNoise.power_law((12, 12), amplitude_decay=2, total_variance=0.25, modes=8)
    return sl.Problem(
        sl.box((-6, 6), (-6, 6), cells=6 * factor),
        3,
        lambda x, y: np.exp(-((x - 0.5) ** 2 + y**2) / 2),
        lambda x, y: (x**2 + y**2) / 2,
        noise,
        dispersion=-0.5,
        nonlinearity=5,
    )


def standing_waves(x, t, _=None):
    first = fd.sin(x[0]) * fd.sin(2 * x[1]) * complex(np.exp(5j * t))
    return first + fd.sin(3 * x[0]) * fd.sin(x[1]) * complex(np.exp(10j * t))


@cache
def triangles(factor):
    mesh = fd.SquareMesh(6 * factor, 6 * factor, np.pi)
    return sl.Problem(mesh, 2, standing_waves(fd.SpatialCoordinate(mesh), 0), boundary="dirichlet")


def dephased(x, t, beta):
    return fd.exp(1j * (2 * x[0] + 4 * t - 0.5 * beta[0]))


@cache
def plane_wave(factor):
    mesh = sl.box((0, 2 * np.pi), cells=8 * factor)
    return sl.Problem(mesh, 2, lambda x: np.exp(2j * x), noise=sl.ModalNoise([0.5]))


def domain_wall(x, t, _=None):
    turn = complex(np.exp(-1j * t))
    return {name: turn * (1 + sign * fd.tanh(x[0])) / 2 for name, sign in (("u", 1), ("v", -1))}


@cache
def mixture(factor):
    mesh = sl.box((-12, 12), cells=12 * factor, periodic=False)
    starts = domain_wall(fd.SpatialCoordinate(mesh), 0).items()
    parts = {n: sl.Problem(mesh, 3, u, dispersion=-0.5, boundary="neumann") for n, u in starts}
    return sl.System(parts, interaction=[[1, 3], [3, 1]])


def after_a_period(x, t, _):
    return 3 / fd.cosh(x[0]) * complex(np.exp(0.5j * t))


CASES = {
    "third-order soliton": Case(
        soliton, np.pi / 2, ((3, 400), (7, 100), (9, 800)), 1e-2, after_a_period
    ),
    "square barrier": Case(barrier, 1.5, ((2, 200), (4, 50)), 1e-3),
    "noisy 2D condensate": Case(condensate, 0.5, ((3, 20), (6, 5)), 3e-3),
    "triangles": Case(triangles, 0.5, ((2, 40), (3, 2)), 1e-3, standing_waves),
    "noisy wave, midpoint rule": Case(
        plane_wave, 1.0, ((2, 400), (4, 50)), 1e-4, dephased, "midpoint"
    ),
    "two components": Case(mixture, 2.0, ((2, 100), (6, 10)), 1e-4, domain_wall),
}


def estimated(case, degree, steps):
    """The estimate, and the true error."""
    problem, dt = case.problem(1).replace(degree=degree), case.t_end / steps
    with warnings.catch_warnings(action="ignore", category=sl.AccuracyWarning):
        found = sl.estimate_error(problem, dt, case.t_end, case.scheme)
    return found, case.true_error(problem, dt, case.scheme)


def tuned(case):
    best = sl.tune(case.problem(1), case.t_end, case.tolerance)
    return best, case.true_error(best.problem, best.dt, best.scheme)


def estimates(figure, quick):
    rows, found = [], {}
    for name, case in list(CASES.items())[-1 if quick else 0 :]:
        runs = [(*choice, "", *estimated(case, *choice)) for choice in case.choices]
        best, truth = tuned(case)
        goal = f", from `tune` for {case.tolerance:g}"
        runs.append((best.problem.degree, round(case.t_end / best.dt), goal, best.estimate, truth))
        for degree, steps, origin, estimate, truth in runs:
            errors = [
                "cannot tell" if np.isnan(e) else f"{e:.1e}"
                for e in (estimate.time, estimate.space)
            ]
            found[name, degree, steps] = ratio = estimate.total / truth
            cells = [f"{degree}, {steps}{origin}", *errors, f"{truth:.1e}"]
            rows.append([name, *cells, "" if np.isnan(ratio) else f"{ratio:.2f}"])
    header = ["problem", "degree, steps", "`.time`", "`.space`", "true error", "`.total` over that"]
    return table(header, rows), found
