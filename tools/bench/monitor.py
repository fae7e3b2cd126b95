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
LONGER = {("midpoint", LINE): 2, ("tensor", QUADRILATERALS): 8}
TERMS = {
    "linear": {},
    "cubic": {"nonlinearity": -1.0},
    "cubic, f dt = 0.1": {"nonlinearity": -100.0},
    "cubic, damped and forced": {"nonlinearity": -1.0, "damping": 0.1, "forced": True},
    "the same, f dt = 0.1": {"nonlinearity": -100.0, "damping": 0.1, "forced": True},
}


def share(workload, scheme, samples, terms):
    """Of a run on a new problem; and the seconds of the monitor's set-up. Medians of three."""
    spent, shares = [], []
    steps = (128 if workload is LINE else 64) * LONGER.get((scheme, workload), 1)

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
    schemes = "midpoint", "splitting", "tensor"
    runs = [(w, s, w.samples) for w in (LINE, QUADRILATERALS) for s in schemes]
    # In a run this small, the work of the terms is followed in every sample.
    runs += [(LINE, "splitting", 64), (QUADRILATERALS, "tensor", 8)]
    rows = []
    for workload, scheme, samples in runs:
        found = [share(workload, scheme, samples, terms) for terms in TERMS.values()]
        shares, once = np.transpose(found)
        cells = [f"{each:.1%}" for each in shares]
        label = f"{scheme}; {workload}; {samples} samples"
        rows.append([label, *cells, f"{1e3 * np.median(once):.0f} ms"])
    return table(["the monitor's share of a run with W", *TERMS, "its set-up"], rows)
