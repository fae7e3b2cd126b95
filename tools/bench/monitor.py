"""The share of a run that the resolution monitor takes."""

from contextlib import ExitStack
from time import perf_counter
from unittest import mock

import numpy as np

import sldg_fd as sl
from sldg_fd.resolution import Monitor, Track
from sldg_fd.resolution.systems import SystemMonitor, SystemTrack

from ..markdown import table
from .workloads import DT, LINE, QUADRILATERALS, SEED, ensemble_run, seconds

#: For a problem and for a system: the set-up, and then every other way into the monitor.
ENTRIES = [
    [(monitor, "__init__")]
    + [(track, name) for name in ("__init__", "_before", "_on_work", "read", "settle")]
    for monitor, track in [(Monitor, Track), (SystemMonitor, SystemTrack)]
]
STEPPERS = {"midpoint": sl.MidpointStepper, "splitting": sl.SplittingStepper}
STEPPERS["tensor"] = sl.TensorStepper
#: The scheme, the mesh, the samples, the components, and steps for a run of a second or a few.
#: With few samples, the work of the terms is followed in all. One sample goes by a stepper.
RUNS = [
    ("midpoint", LINE, 256, 1, 768),
    ("splitting", LINE, 256, 1, 128),
    ("tensor", LINE, 256, 1, 128),
    ("midpoint", QUADRILATERALS, 32, 1, 64),
    ("splitting", QUADRILATERALS, 32, 1, 64),
    ("tensor", QUADRILATERALS, 32, 1, 512),
    ("splitting", LINE, 64, 1, 768),
    ("tensor", QUADRILATERALS, 8, 1, 1024),
    ("tensor", QUADRILATERALS, 8, 2, 512),
    ("midpoint", LINE, 1, 1, 8192),
    ("splitting", LINE, 1, 1, 4096),
    ("tensor", QUADRILATERALS, 1, 1, 2048),
]
TERMS = {
    "linear": {},
    "cubic": {"nonlinearity": -1.0},
    "cubic, f dt = 0.1": {"nonlinearity": -100.0},
    "cubic, damped and forced": {"nonlinearity": -1.0, "damping": 0.1, "forced": True},
    "the same, f dt = 0.1": {"nonlinearity": -100.0, "damping": 0.1, "forced": True},
}


def run_of(scheme, workload, samples, components, steps, terms):
    problem = workload.problem(**terms)
    if components > 1:
        problem = sl.System(dict.fromkeys("uv", problem), interaction=[[0, 1], [1, 0]])
    if samples > 1:
        return ensemble_run(problem, steps, samples, scheme=scheme)

    def walk():
        stepper = STEPPERS[scheme](problem, DT, SEED)
        for _ in range(steps):
            stepper.advance()

    return walk


def share(run, entries):
    """Of a run on a new problem; and the seconds of the monitor's set-up."""
    spent = []

    def timing(method):
        def timed(*arguments):
            started, outcome = perf_counter(), method(*arguments)
            spent.append(perf_counter() - started)
            return outcome

        return timed

    with ExitStack() as patches:
        for owner, name in entries:
            patches.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name))))
        whole = seconds(run)
    return sum(spent) / whole, spent[0]


def report(runs=RUNS):
    rows = []
    for scheme, workload, samples, components, steps in runs:
        sizes, entries = (scheme, workload, samples, components, steps), ENTRIES[components - 1]
        found = [[share(run_of(*sizes, t), entries) for _ in range(3)] for t in TERMS.values()]
        shares, once = np.median(found, axis=1).T
        count = f"{samples} samples" if samples > 1 else "a stepper"
        label = f"{scheme}; {workload}; {count}{' of two components' * (components > 1)}"
        rows.append(
            [label, steps, *(f"{s:.1%}" for s in shares), f"{1e3 * np.median(once):.0f} ms"]
        )
    return table(["the monitor's share of a run with W", "steps", *TERMS, "its set-up"], rows)
