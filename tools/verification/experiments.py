"""The experiments. Each draws on a figure, and returns its Markdown and its raw results."""

import warnings
from contextlib import contextmanager

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..bench.workloads import LENGTH, Workload
from ..markdown import table
from . import figures
from .estimates import estimates
from .examples import examples
from .reflection import by_a_packet, by_the_stationary_equation

SEED = 1


def smooth_problem(cells, degree, cell="interval", **options):
    mesh = Workload(cell, cells, degree, 0, 0, 0).mesh()
    x = fd.SpatialCoordinate(mesh)
    envelope, phase = 1 + fd.cos(x[0]) / 2, sum(x)
    if "noise" not in options:
        options["noise"] = sl.FourierNoise.power_law(
            [LENGTH] * len(x), amplitude_decay=4, total_variance=0.5, modes=max(4, 2 * len(x))
        )
    initial = envelope * fd.cos(phase), envelope * fd.sin(phase)
    return sl.Problem(mesh, degree, initial, fd.cos(x[0]), **options)


@contextmanager
def outside_the_theory():
    """For experiments whose point is a setting that the package warns about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.AccuracyWarning)
        yield


def order(study):
    lower, upper = study.order_interval
    return f"{study.order:.2f} ({lower:.2f} to {upper:.2f})"


def summary(label, study):
    local = ", ".join(f"{value:.2f}" for value in study.local_orders)
    return [label, f"{study.errors[-1]:.2e}", local, order(study), f"{study.predicted_order:.3g}"]


SUMMARY = ["finest error", "local orders", "fitted order (95%)", "predicted"]


def in_time(figure, quick):
    dts, samples = (2.0 ** -np.arange(8, 11), 32) if quick else (2.0 ** -np.arange(6, 13), 256)
    t_end = 0.125 if quick else 0.5
    noisy = sl.temporal_convergence(smooth_problem(128, 2), dts, t_end, samples, SEED)
    quiet = sl.temporal_convergence(smooth_problem(128, 5, noise=None), dts[:4], t_end, 1)
    left, right = figure.subplots(1, 2)
    noisy.plot(ax=left, label="with noise")
    quiet.plot(ax=right, label="without")
    rows = [summary("with noise, k = 2", noisy), summary("without noise, k = 5", quiet)]
    return table(["128 cells", *SUMMARY], rows), (noisy, quiet)


def second_order(figure, quick):
    def weak(dimension):
        options = {"amplitude_decay": 4, "total_variance": 0.002, "modes": 4}
        return sl.FourierNoise.power_law([LENGTH] * dimension, **options)

    dts, samples = 2.0 ** -np.arange(5 if quick else 4, 8), 32
    problems = {
        "1D, strong noise": smooth_problem(16, 7),
        "2D, weak noise": smooth_problem(6, 7, "quadrilateral", noise=weak(2)),
        "1D, cubic, weak noise": smooth_problem(16, 7, noise=weak(1), nonlinearity=-1.0),
    }
    studies, rows = {}, []
    for label, problem in [*problems.items()][-1 if quick else 0 :]:
        for scheme in ("splitting", "tensor"):
            run = {"scheme": scheme, "reference": dts[-1] / 8}
            studies[label, scheme] = study = sl.temporal_convergence(
                problem, dts, 0.25, samples, SEED, **run
            )
            rows.append([f"{label}; {scheme}", *(f"{e:.1e}" for e in study.errors), order(study)])
    steps = (f"Δt = 2^{np.log2(dt):.0f}" for dt in dts)
    return table(["error", *steps, "fitted order (95%)"], rows), studies


def wider_orders(figure, quick):
    noise = sl.FourierNoise.power_law(LENGTH, amplitude_decay=4, total_variance=0.1, modes=4)
    t, dts, rows, studies = fd.Constant(0.0), 2.0 ** -np.arange(4, 6 if quick else 8), [], {}
    cases = {
        "`source`, of time": {"source": fd.cos(3 * t), "time": t},
        "`diffusion`": {"diffusion": 0.1},
        "a dispersion of time": {"dispersion": fd.cos(3 * t), "time": t},
        "`Coloured` W": {"noise": sl.Coloured(noise, correlation_time=0.5)},
        "`Real` forcing": {"forcing": sl.Real(noise)},
        "`gain_noise`": {"gain_noise": noise},
        "`dispersion_noise`": {"dispersion_noise": 0.1},
        "`Bath` with a cut-off": {"bath": sl.Bath(0.2, 0.1, -2, cutoff=10)},
        "`Real` forcing beside W": {"forcing": sl.Real(noise), "noise": noise},
        "`dispersion_noise` beside W": {"dispersion_noise": 0.3, "noise": noise},
    }
    for label, terms in [*cases.items()][: 1 if quick else None]:
        problem = smooth_problem(16, 7, **{"noise": None, "nonlinearity": -1.0} | terms)
        studies[label] = study = sl.temporal_convergence(
            problem, dts, 0.25, 64, SEED, scheme="auto"
        )
        rows.append(summary(label, study))
    return table(["term", *SUMMARY], rows), studies


def in_space(figure, quick):
    cases = [("interval", k, (8, 16, 32, 64, 128), 512) for k in (1, 2, 3)]
    cases += [(cell, k, (8, 16, 32), 32) for cell in ("triangle", "quadrilateral") for k in (1, 2)]
    cases += [("tetrahedron", 1, (4, 8, 16), 16), ("hexahedron", 1, (4, 8, 16), 16)]
    if quick:
        cases = [("interval", k, (16, 32, 64), 256) for k in (1, 2, 3)]
    curves, studies = {}, {}
    for cell, degree, sizes, finest in cases:
        levels = [smooth_problem(size, degree, cell) for size in sizes]
        line = cell == "interval"
        richer = degree + (not line)
        dt, t_end, samples = (2e-3, 0.1, 8) if quick or not line else (1e-3, 0.5, 64)
        study = sl.spatial_convergence(
            levels, smooth_problem(finest, richer, cell), dt, t_end, samples, SEED
        )
        studies[f"{cell}, k = {degree}"] = study
        curves[cell, degree] = sizes, study.errors
    figures.in_space(figure, curves)
    return table(["cells", *SUMMARY], [summary(*item) for item in studies.items()]), studies


def small_steps(figure, quick):
    dts = 2.0 ** -np.arange(6, 11 if quick else 17, 2)
    errors, rows = {}, []
    for degree in (1,) if quick else (1, 2):
        *levels, reference = (smooth_problem(cells, degree) for cells in (16, 32, 256))
        studies = [
            sl.spatial_convergence(levels, reference, dt, 0.25, 8 if quick else 32, SEED)
            for dt in dts
        ]
        errors[degree] = np.array([study.errors[-1] for study in studies])
        rows.append([degree, *(f"{error:.2e}" for error in errors[degree])])
    figures.small_steps(figure, dts, errors)
    return table(["k", *(f"Δt = 2^{np.log2(dt):.0f}" for dt in dts)], rows), errors


def against_cost(figure, quick):
    ax, studies = figure.subplots(), {}
    for degree in (1,) if quick else (1, 2):
        steps = 2.0 ** np.arange(5, 9 if quick else 11) * degree**2
        costs = steps ** ((2 * degree + 5) / (2 * degree + 2))
        studies[degree] = sl.cost_convergence(
            lambda cells, k=degree: smooth_problem(cells, k), costs, 0.25, 8 if quick else 32, SEED
        )
        studies[degree].plot(ax=ax, label=f"k = {degree}")
    return table(["k", *SUMMARY], [summary(*item) for item in studies.items()]), studies


def rough_noise(figure, quick):
    rows, found = [], {}
    modes, samples, t_end = (128, 8, 0.0625) if quick else (256, 32, 0.125)
    dts = 2.0 ** -np.arange(7, 10 if quick else 12)
    sizes = (8, 16) if quick else (8, 16, 32, 64)
    for gamma in (1, 5) if quick else (0.5, 1, 2, 3, 4, 5):
        noise = sl.FourierNoise.power_law(
            LENGTH, amplitude_decay=gamma + 0.5, total_variance=1.0, modes=modes
        )
        fine = smooth_problem(2 * modes, 2, noise=noise)
        with outside_the_theory():
            # Enough quadrature points that the coarse meshes do not alias the modes.
            levels = [
                smooth_problem(n, 2, noise=noise, quadrature_degree=modes // 2) for n in sizes
            ]
            timely = sl.temporal_convergence(fine, dts, t_end, samples, SEED)
            spatial = sl.spatial_convergence(levels, fine, dts[-1], t_end, samples, SEED)
        found[gamma] = timely, spatial
        rows.append([gamma, order(timely), order(spatial)])
    orders = {gamma: [(s.order, *s.order_interval) for s in both] for gamma, both in found.items()}
    figures.rough_noise(figure, orders)
    return table(["γ", "order in time (95%)", "order in space, k = 2 (95%)"], rows), found


def lemmas(figure, quick):
    dts, samples = (2.0 ** -np.arange(9, 12), 64) if quick else (2.0 ** -np.arange(6, 13, 2), 1024)
    problem, t_end, parts, studies = smooth_problem(32, 2), 0.0625 if quick else 0.5, [], {}
    for p in (1, 2):
        studies[p] = study = sl.regularity_study(problem, dts, t_end, samples, SEED, p=p)
        header, *rows = study.rows()
        rows.append(["power of Δt", "", "", *(f"{v:.2f}" for v in study.exponents.values())])
        parts.append(f"With p = {p}:\n\n{table(header, rows)}")
    return "\n\n".join(parts), studies


def long_run(figure, quick):
    steps, ax = 2000 if quick else 100_000, figure.subplots()
    arguments = smooth_problem(64, 2), 1e-3, steps, SEED
    checks = [
        check(*arguments, record_every=steps // 200)
        for check in (sl.check_charge, sl.check_symplectic, sl.check_local_balance)
    ]
    for check in checks:
        ax.semilogy(
            check.times, np.where(check.defects > 0, check.defects, np.nan), label=check.name
        )
    ax.set(xlabel="t", ylabel="relative defect")
    ax.legend()
    rows = [[check.name, f"{check.defect:.1e}"] for check in checks]
    return table(["law", f"largest relative defect in {steps:,} steps"], rows), checks


def reflection(figure, quick):
    widths, shares = ((1, 2), (1.0,)) if quick else ((0.5, 1, 2, 4), (0.25, 1.0, 2.0))
    found = [
        [(by_a_packet(w, s), by_the_stationary_equation(w, s)) for w in widths] for s in shares
    ]
    rows = [[f"{s:g}", *(f"{a:.1e} ({b:.1e})" for a, b in row)] for s, row in zip(shares, found)]
    header = ["the waves' speed over `speed`", *(f"width {w:g}" for w in widths)]
    return table(header, rows), found


EXPERIMENTS = {
    "reflection": reflection,
    "time": in_time,
    "second_order": second_order,
    "wider_orders": wider_orders,
    "space": in_space,
    "small_steps": small_steps,
    "cost": against_cost,
    "rough_noise": rough_noise,
    "lemmas": lemmas,
    "long_run": long_run,
    "estimates": estimates,
    "examples": examples,
}
