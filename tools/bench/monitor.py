"""The share of a run that the resolution monitor takes."""

from contextlib import ExitStack
from time import perf_counter
from unittest import mock

import numpy as np

from sldg_fd.resolution import Monitor, Track

from ..markdown import table
from .workloads import LINE, QUADRILATERALS, ensemble_run, seconds

ENTRIES = [
    (Monitor, "__init__"),
    *((Track, name) for name in ("__init__", "_before", "_on_work", "read", "settle")),
]
#: So that every run takes half a second or more.
LONGER = {("midpoint", LINE): 4, ("tensor", QUADRILATERALS): 12}
TERMS = {
    "linear": {},
    "cubic": {"nonlinearity": -1.0},
    "cubic, f dt = 0.1": {"nonlinearity": -100.0},
    "cubic, damped and forced": {"nonlinearity": -1.0, "damping": 0.1, "forced": True},
    "the same, f dt = 0.1": {"nonlinearity": -100.0, "damping": 0.1, "forced": True},
}


def share(workload, scheme, terms):
    """Of a run on a new problem; and the seconds of the monitor's set-up. Medians of three."""
    spent, shares = [], []
    steps, samples = (128, 128) if workload is LINE else (64, 8)
    steps *= LONGER.get((scheme, workload), 1)

    def timing(method):
        def timed(*arguments):
            started, outcome = perf_counter(), method(*arguments)
            spent.append(perf_counter() - started)
            return outcome

        return timed

    with ExitStack() as patches:
        for owner, name in ENTRIES:
            patches.enter_context(mock.patch.object(owner, name, timing(getattr(owner, name))))
        for _ in range(3):
            spent.clear()
            run = ensemble_run(workload.problem(**terms), steps, samples, scheme=scheme)
            whole = seconds(run)
            shares.append((sum(spent) / whole, spent[0]))
    return np.median(shares, axis=0)


def report():
    runs = [(s, w) for w in (LINE, QUADRILATERALS) for s in ("midpoint", "splitting", "tensor")]
    rows = []
    for scheme, workload in runs:
        shares, once = np.transpose([share(workload, scheme, terms) for terms in TERMS.values()])
        cells = [f"{each:.1%}" for each in shares]
        rows.append([f"{scheme}; {workload}", *cells, f"{1e3 * np.median(once):.0f} ms"])
    return table(["the monitor's share of a run with W", *TERMS, "its set-up"], rows)
