"""What the terms and observables of the wider equation cost, and the time to a ground state."""

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..markdown import table
from .ratios import duration
from .workloads import LINE, QUADRILATERALS, ensemble_run, one_batch, over, seconds, trapped

CUBIC = {"nonlinearity": 2.0}
#: By title: the options of the problem, and those of the problem that it is compared with.
TERMS = {
    "a damping field": (lambda x: {"damping": fd.sin(x[0]) ** 2}, {}),
    "a forcing with the modes of W": (lambda x: {"forced": True}, {}),
    "a white forcing": (lambda x: {"forcing": sl.WhiteNoise(1e-6)}, {}),
    "a dispersion field": (lambda x: {"dispersion": -1 - fd.sin(x[0]) / 4}, {}),
    "the cubic term": (lambda x: CUBIC, {}),
    "two-body loss, beside cubic": (lambda x: CUBIC | {"damping": lambda d: d / 4}, CUBIC),
    "cubic-quintic, beside cubic": (lambda x: {"nonlinearity": lambda d: 2 * d - d**2}, CUBIC),
    "saturation, beside cubic": (lambda x: {"nonlinearity": lambda d: 2 * d / (1 + d)}, CUBIC),
    "the power 1.3, beside cubic": (lambda x: {"nonlinearity": lambda d: 2 * d**1.3}, CUBIC),
}


def observables(dimension):
    points = np.linspace(0.5, 5.5, 16)[:, None] * np.ones(dimension)
    return {
        '`"peak"`': "peak",
        "`Overlap`": sl.Overlap(1j),
        "`Coherence` at 16 points": sl.Coherence(points, points[0]),
        "`Spectrum` at 16 wavevectors": sl.Spectrum(points),
    }


def distorted(mesh):
    """Without a symmetry."""
    x = mesh.coordinates.dat.data
    x += 0.1 * (np.sin(x + 1) - np.sin(1)) + 0.05 * np.sin(2 * x)
    return mesh


def costs():
    columns, header = [], ["time over that without it"]
    for workload in (LINE, QUADRILATERALS):
        mesh = workload.mesh()
        x, made = fd.SpatialCoordinate(mesh), {}

        def problem(options, workload=workload, mesh=mesh, made=made):
            if (key := tuple(options.items())) not in made:
                made[key] = workload.problem(mesh=mesh, **options)
            return made[key]

        pairs = [(problem(options(x)), problem(base)) for options, base in TERMS.values()]
        uneven = distorted(workload.mesh())
        pairs.append(tuple(workload.problem(mesh=uneven, forced=on) for on in (True, False)))
        for scheme in ("midpoint", "splitting"):
            steps, samples, repeats = one_batch(workload, scheme)

            def run(problem, steps=steps, samples=samples, scheme=scheme, **options):
                return ensemble_run(problem, steps, samples, scheme=scheme, **options)

            wanted, plain = observables(len(x)), problem({})
            runs = [(run(ours), run(base)) for ours, base in pairs]
            for observable in wanted.values():
                own = run(plain, record_every=1, observables={"own": observable})
                runs.append((own, run(plain, record_every=1)))
            ratios = [over(repeats, *pair) for pair in runs]
            columns.append([f"{ratio:.2f}" for ratio in ratios])
            header.append(f"{scheme}; {workload}")
    titles = [*TERMS, "a forcing with the modes of W, on a distorted mesh"]
    titles += [f"{title}, at every step" for title in wanted]
    return table(header, zip(titles, *columns))


def ground_states():
    rows = []
    for dimension, cells, degree in [(1, 33_334, 2), (2, 106, 2), (3, 24, 1), (3, 5, 7)]:
        sl.ground_state(trapped(dimension, min(cells, 8), degree))  # compiles
        found = []
        time = seconds(
            lambda f=found, d=dimension, n=cells, k=degree: f.append(
                sl.ground_state(trapped(d, n, k))
            )
        )
        unknowns = found[0].real.function_space().dim()
        rows.append(
            [
                f"{dimension}D, degree {degree}",
                f"{unknowns:,}",
                f"{found[0].residual:.0e}",
                duration(time),
            ]
        )
    return table(
        ["a condensate in a trap", "unknowns", "residual", "time, with mesh and assembly"], rows
    )
