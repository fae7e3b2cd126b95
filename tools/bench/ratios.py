"""The cost of a step beside the peers, and what the optional features add to it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

import sldg_fd as sl

from ..markdown import table
from .jobs import launch
from .peers import Careful, PeerFailed, SplitStep, Textbook, check_against_package, modes_at
from .workloads import (
    DT,
    HEXAHEDRA,
    LINE,
    QUADRILATERALS,
    TRIANGLES,
    best_of,
    ensemble_run,
    one_batch,
    over,
    seconds,
)


def duration(span):
    scale, unit = (1e6, "µs") if span < 1e-3 else (1e3, "ms") if span < 1 else (1, "s")
    return f"{span * scale:.3g} {unit}"


def best_careful(problem):
    matrices, times = Careful.eliminate(problem, DT), []
    for method in Careful.methods(problem):
        with suppress(PeerFailed):
            peer = partial(Careful, problem, matrices, method=method)
            times.append((check_against_package(problem, DT, peer, 1), method))
    return min(times)


def split_step_run(problem, workload, batch):
    x = np.arange(768) * workload.length / 768
    initial, rng = np.exp(np.cos(x) - 1 + 1j * x), np.random.default_rng(0)
    peer = SplitStep(workload.length, initial, np.cos(x), modes_at(problem.noise, x[None]), DT)
    return lambda: peer.run(
        batch, workload.steps, lambda _: rng.normal(size=(batch, problem.modes))
    )


def peers():
    rows, stiff = [], replace(QUADRILATERALS, length=1.0, samples=16, steps=8)
    for workload in (LINE, QUADRILATERALS, TRIANGLES, HEXAHEDRA, stiff):
        ensemble_run(workload.problem(), 1, workload.samples)()  # compiles
        set_up = seconds(lambda w=workload: ensemble_run(w.problem(), 0, 8)())
        problem, batches = workload.problem(), (8, 32, 256) if workload is LINE else ()
        ours, *fourier = best_of(
            5,
            ensemble_run(problem, workload.steps, workload.samples),
            *(split_step_run(problem, workload, batch) for batch in batches),
        )
        ours /= workload.steps * workload.samples

        def beside(time, ours=ours):
            return f"{duration(time)}, **{time / ours:,.{0 if time > 100 * ours else 1}f}×**"

        careful, method = best_careful(problem)
        row = [
            f"{workload}, {workload.samples} samples",
            duration(ours),
            duration(set_up),
            "",
            "",
            "",
        ]
        if workload in (LINE, QUADRILATERALS):
            steps = 20 if workload is LINE else 2
            row[3] = beside(
                check_against_package(problem, DT, partial(Textbook, problem, DT), steps)
            )
        row[4] = f"{beside(careful)} ({' '.join(method)})"
        if batches:
            row[5] = beside(min(np.array(fourier) / batches) / workload.steps)
        rows.append(row)
    return table(["workload", "sldg_fd", "set-up", "textbook", "careful", "split-step"], rows)


def sweep():
    """The mean over 19 Python floats in a potential, which no cache has seen."""
    mesh, values = LINE.mesh(), np.random.default_rng().uniform(1, 2, 20).tolist()
    (x,) = fd.SpatialCoordinate(mesh)

    def run(value):
        return seconds(lambda: ensemble_run(sl.Problem(mesh, 2, 1.0, value * fd.cos(x)), 1, 8)())

    return np.mean([run(value) for value in values][1:])


def extras():
    rows = []
    for scheme, workload in [
        *(("midpoint", workload) for workload in (LINE, QUADRILATERALS, HEXAHEDRA)),
        *(("splitting", workload) for workload in (LINE, QUADRILATERALS)),
    ]:
        steps, samples, repeats = one_batch(workload, scheme)
        run = partial(ensemble_run, steps=steps, samples=samples, scheme=scheme)
        problem = workload.problem()
        recorded = over(min(repeats**2, 81), run(problem, record_every=1), run(problem))
        driven = over(repeats, run(workload.problem(driven=True)), run(problem))
        cost = f"recording at every step {recorded - 1:+.0%}, driven {driven:.2f}×"
        rows.append([f"{scheme}; {workload}", cost])
    start = min(launch("first_step")["seconds"] for _ in range(3))
    rows.append([f"from the imports to the first step, warm caches; {LINE}", duration(start)])
    rows.append([f"each further value of a sweep, up to the first step; {LINE}", duration(sweep())])
    return table(["what", "cost"], rows)
