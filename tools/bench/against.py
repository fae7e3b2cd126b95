"""Time this checkout beside a git revision: ``python -m tools.bench.against REVISION [WORDS]``.

Each version lives in a process of its own, and the two take turns. WORDS select cases.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from ..markdown import table

CHECKOUT = Path(__file__).parents[2]
ROUNDS = 15


def cases():
    """By name, a function that prepares what is timed."""
    import firedrake as fd

    import sldg_fd as sl

    from .workloads import DT, HEXAHEDRA, LINE, QUADRILATERALS, TRIANGLES, ensemble_run, trapped

    found = {}
    terms = {
        "W": {},
        "cubic": {"nonlinearity": 2.0},
        "driven": {"driven": True},
        "damped and forced": {"damping": 0.1, "forced": True},
        "white forcing": {"forcing": sl.WhiteNoise(1e-6)},
        "a power, and two-body loss": {"nonlinearity": lambda d: d**1.3, "damping": lambda d: d},
    }
    for scheme, fewer in (("midpoint", 1), ("splitting", 3)):

        def run(workload, steps, samples, every=1, scheme=scheme, fewer=fewer, **options):
            problem = workload.problem(**options)
            return ensemble_run(problem, steps // fewer, samples, scheme=scheme, record_every=every)

        def walk(scheme=scheme):
            kind = sl.MidpointStepper if scheme == "midpoint" else sl.SplittingStepper
            stepper = kind(LINE.problem(), DT, 1)
            return lambda: [stepper.advance() for _ in range(1000)]

        for name, options in terms.items():
            found[f"{scheme}, 1D, {name}"] = lambda r=run, o=options: r(LINE, 300, 64, **o)
        for workload in (QUADRILATERALS, TRIANGLES, HEXAHEDRA):
            found[f"{scheme}, {workload}"] = lambda r=run, w=workload: r(w, 18, 8)
        found[f"{scheme}, one path"] = walk
    for workload in (LINE, QUADRILATERALS, HEXAHEDRA) * hasattr(sl, "Tensor"):
        found[f"tensor, {workload}, cubic"] = lambda w=workload: ensemble_run(
            w.problem(nonlinearity=2.0), 100, 64 if w is LINE else 8, scheme="tensor"
        )
    for workload in (LINE, QUADRILATERALS, TRIANGLES, HEXAHEDRA):
        found[f"set-up, {workload}"] = lambda w=workload: lambda: ensemble_run(w.problem(), 1, 8)()

    def study():
        problem = LINE.problem(fd.COMM_SELF)
        return lambda: sl.temporal_convergence(problem, [0.004, 0.002], 0.032, 128, 1)

    found["a convergence study"] = study
    found["a ground state"] = lambda: lambda: sl.ground_state(trapped(2, 32, 2))

    def ground_state(dimension, cells, degree, **changes):
        problem = trapped(dimension, cells, degree).replace(**changes)
        return lambda: sl.ground_state(problem)

    found["a ground state, 1D"] = lambda: ground_state(1, 200, 3)
    found["a ground state, 3D"] = lambda: ground_state(3, 6, 4)

    def one_path(**options):
        return ensemble_run(LINE.problem(**options), 1000, 1, scheme="tensor")

    found["tensor, one path, cubic"] = lambda: one_path(nonlinearity=2.0)
    found["tensor, one path, driven"] = lambda: one_path(driven=True)

    def system(scheme, steps, samples):
        parts = dict.fromkeys("uv", LINE.problem(nonlinearity=2.0))
        both = sl.System(parts, coupling=[[0, 1], [1, 0]], interaction=[[0, 1], [1, 0]])
        return ensemble_run(both, steps, samples, scheme=scheme)

    found["tensor, a system"] = lambda: system("tensor", 100, 64)
    found["tensor, a system, one path"] = lambda: system("tensor", 500, 1)
    found["splitting, a system"] = lambda: system("splitting", 20, 64)
    return found


def serve():
    from .workloads import seconds

    known, ready = cases(), (None, None)
    print(json.dumps(list(known)), flush=True)
    for name in map(str.rstrip, sys.stdin):
        if ready[0] != name:
            ready = name, known[name]()
            ready[1]()  # compiles
        print(seconds(ready[1]), flush=True)


def server(package):
    paths = os.pathsep.join(map(str, [package, CHECKOUT]))
    command = [sys.executable, "-P", "-c", "from tools.bench.against import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def one_round(before, after, name):
    """Each goes first once, so that neither gains from its place, or from a drift of the host."""
    first, second, third, fourth = (ask(p, name) for p in (before, after, after, before))
    return (first + fourth) / 2, (second + third) / 2


def compare(revision, *words):
    archive = subprocess.check_output(["git", "archive", revision, "sldg_fd"], cwd=CHECKOUT)
    with tempfile.TemporaryDirectory() as folder:
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")
        with server(folder) as before, server(CHECKOUT) as after:
            names, rows = [json.loads(p.stdout.readline()) for p in (before, after)][0], []
            for name in (n for n in names if not words or any(word in n for word in words)):
                times = np.array([one_round(before, after, name) for _ in range(ROUNDS)])
                ratios = times[:, 1] / times[:, 0]
                spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
                rows.append([name, f"{times[:, 0].min():.3f}", f"{np.median(ratios):.2f}", spread])
    print(table(["case", f"seconds at {revision}", "now, over that", "range"], rows))


if __name__ == "__main__":
    compare(*sys.argv[1:])
