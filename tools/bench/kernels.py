"""Where a step's time goes, and how near each kernel comes to the machine's limits."""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from mpi4py import MPI

from sldg_fd.kernels.compiler import Kernels
from sldg_fd.kernels.layout import aligned_zeros
from sldg_fd.noise.synthesis import TableSum
from sldg_fd.space import discretise

from ..markdown import table
from .workloads import HEXAHEDRA, LINE, QUADRILATERALS, TRIANGLES, best_of, ensemble_run, seconds


def machine_limits():
    source, out = Path(__file__).with_name("limits.c"), np.zeros(9)
    kernels = Kernels(source, MPI.COMM_SELF, 8, header=source.with_suffix(".h"))
    (least,) = best_of(5, lambda: kernels.multiply_adds(10**7, out))
    found = [f"{out[8] / least / 1e9:.0f} GFLOP/s in double precision"]
    for megabytes in (0.5, 8, 512):
        x, y = (aligned_zeros(int(megabytes * 2**20 / 128), 8) + 1 for _ in range(2))
        (least,) = best_of(10, lambda x=x, y=y: kernels.stream(len(x), x, y))
        found.append(f"{3 * x.nbytes / least / 1e9:.0f} GB/s on {megabytes:g} MB")
    return ", ".join(found)


def counts(problem, batch, scheme):
    """Each kernel's floating-point operations and least bytes moved, for one call."""
    basis, points = discretise(problem).basis, problem.quadrature.size
    n, nb = basis.size, basis.block
    packed, entries = n * (nb + 1) / 2, discretise(problem).space.stiffness.getInfo()["nz_used"]
    coupling, product = entries * 2 / 3, 4 * (entries + n * nb)
    per_sample = {
        "multiplier_blocks": (points * nb * (nb + 2), 8 * (points + packed), 8 * points),
        "solve_chain": (n * (4 * nb**2 / 3 + 24 * nb + 60), 8 * packed + 32 * n + 6 * 32 * n, 0),
        "shifted": (product, 8 * packed + 32 * n, 12 * entries),
        "residual": (product, 4 * packed + 24 * n, 8 * entries),
        "begin_sweep": (2 * coupling + 8 * n * nb, 16 * n, 4 * coupling + 8 * packed),
        "end_sweep": (2 * coupling + 8 * n * nb, 32 * n, 4 * coupling + 8 * packed),
        "extrapolate": (16 * n, 48 * n, 0),
        # With a series of about 8 terms.
        "turn": (points * nb * (nb + 2) + 8 * 4 * n * (nb + 1), 8 * points + 32 * n, 0),
    }
    if isinstance(
        noise := discretise(problem).components[0].coefficients().noises["noise"], TableSum
    ):
        table = noise.table.size
        per_sample["table_product"] = 2 * table, 8 * points, 8 * table
    if scheme == "splitting":
        order = discretise(problem).space.trace_basis.dissection
        per_sample["solve"] = order.operations + 8 * n * nb, 32 * n + 96 * n, 32 * order.entries
    return {k: (batch * f, batch * b + shared) for k, (f, b, shared) in per_sample.items()}


def profile(workload, scheme):
    """The seconds, calls and batch size of each kernel in a real run, and the run's seconds."""
    spent, original = defaultdict(lambda: [0.0, 0, 0]), Kernels.bound

    def timed(kernels, name, *first):
        function = original(kernels, name, *first)

        def call(*arguments):
            started = time.perf_counter()
            function(*arguments)
            spent[name][0] += time.perf_counter() - started
            spent[name][1] += 1
            spent[name][2] = kernels.lanes

        return call

    Kernels.bound = timed
    try:
        problem = workload.problem()
        ensemble_run(problem, 1, workload.samples, scheme=scheme)()
        spent.clear()
        return (
            problem,
            spent,
            seconds(ensemble_run(problem, workload.steps, workload.samples, scheme=scheme)),
        )
    finally:
        Kernels.bound = original


def report():
    rows = []
    runs = [(workload, "midpoint") for workload in (LINE, QUADRILATERALS, HEXAHEDRA)]
    for workload, scheme in runs + [(LINE, "splitting"), (TRIANGLES, "splitting")]:
        problem, spent, whole = profile(workload, scheme)
        label, listed = f"{scheme}; {workload}", 0.0
        for name, (elapsed, calls, batch) in sorted(spent.items(), key=lambda item: -item[1][0]):
            if elapsed > 0.04 * whole:
                work = counts(problem, batch, scheme).get(name)
                rates = [f"{calls * w / elapsed / 1e9:.0f}" for w in work] if work else ["", ""]
                rows.append([label, f"`{name}`", f"{elapsed / whole:.0%}", *rates])
                label, listed = "", listed + elapsed
        rows.append(
            [
                "",
                "the rest: PETSc's vectors, Python, draws, set-up",
                f"{1 - listed / whole:.0%}",
                "",
                "",
            ]
        )
    header = ["workload", "kernel", "share of the run", "GFLOP/s", "GB/s"]
    return f"One core's measured limits: {machine_limits()}.\n\n{table(header, rows)}"
