"""What the cap costs the condensates: the time to an error of the step, with it and without."""

from functools import partial

import firedrake as fd
import numpy as np

import sldg_fd as sl
from sldg_fd.run.loop import Run
from sldg_fd.schemes import Integrator

from ..markdown import table
from .box_cases import CONDENSATE_2D, CONDENSATE_3D
from .boxes import GOAL, LADDER, ROUNDS
from .ratios import duration
from .workloads import SEED, seconds

_REFERENCE_STEPS = 360


def on_triangles():
    mesh = fd.PeriodicSquareMesh(14, 14, CONDENSATE_2D.length)
    return CONDENSATE_2D.problem((7, 6), 4).replace(mesh=mesh)


#: The case, its problem, the kind of scheme, and the samples of a timed run.
ROWS = {
    "2D, tensor": (CONDENSATE_2D, partial(CONDENSATE_2D.problem, (7, 6), 8), sl.Tensor, 256),
    "3D, tensor": (CONDENSATE_3D, partial(CONDENSATE_3D.problem, (4, 3, 3), 9), sl.Tensor, 64),
    "2D, splitting on triangles": (CONDENSATE_2D, on_triangles, sl.Splitting, 64),
}


def final_states(case, problem, scheme, steps):
    run = Run(Integrator(scheme, scheme.discretise(problem), case.samples), case.t_end / steps)
    state = run.start(range(case.samples), SEED)
    for draws in case.draws(steps, problem.modes):
        state, _ = run.advance(state, {"noise": draws})
    return state.u


def fewest_steps(case, problem, scheme, exact):
    for steps in LADDER[LADDER.index(6) :]:
        error = np.linalg.norm(final_states(case, problem, scheme, steps) - exact)
        if error <= GOAL * np.linalg.norm(exact):
            return steps


def row(label, case, make, kind, samples):
    problem, runs, counts = make(), [], []
    exact = final_states(case, problem, kind(), _REFERENCE_STEPS)
    for scheme in (kind(cap=None), kind()):
        counts.append(steps := fewest_steps(case, problem, scheme, exact))
        given = problem, case.t_end / steps, case.t_end, samples, SEED, steps
        runs.append(partial(sl.run_ensemble, *given, scheme=scheme))
        runs[-1]()
    times = np.array([[seconds(run) / samples for run in runs] for _ in range(ROUNDS)])
    ways = [f"{n} steps, {duration(t)}" for n, t in zip(counts, np.median(times, axis=0))]
    least, usual, most = np.percentile(times[:, 1] / times[:, 0], [0, 50, 100])
    return [label, *ways, f"**{usual:.1f}×** ({least:.1f} to {most:.1f})"]


def report():
    rows = [row(label, *given) for label, given in ROWS.items()]
    return table(["condensate", "without the cap", "with it", "time with over without"], rows)
