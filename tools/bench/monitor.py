"""The share of a run that the resolution monitor takes: what the same run saves without it.

Two processes share one core, and run with and without it at the same time. So both see the host in
the same mood, and their times on the processor differ by the monitor alone.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue
from unittest import mock

import numpy as np

import sldg_fd as sl
from sldg_fd.monitor import Monitor, Observer

from ..markdown import table
from .workloads import DT, LINE, QUADRILATERALS, SEED, ensemble_run

STEPPERS = {
    "midpoint": sl.MidpointStepper,
    "splitting": sl.SplittingStepper,
    "tensor": sl.TensorStepper,
}
ROUNDS = 2
#: The scheme, the mesh, the samples, the components, and the steps. One sample goes by a stepper.
RUNS = [
    ("midpoint", LINE, 256, 1, 768),
    ("splitting", LINE, 256, 1, 128),
    ("midpoint", QUADRILATERALS, 32, 1, 64),
    ("splitting", QUADRILATERALS, 32, 1, 16),
    ("tensor", QUADRILATERALS, 32, 1, 512),
    ("tensor", QUADRILATERALS, 8, 2, 512),
    ("tensor", QUADRILATERALS, 8, 1, 16),
    ("midpoint", LINE, 1, 1, 8192),
    ("splitting", LINE, 1, 1, 4096),
    ("tensor", QUADRILATERALS, 1, 1, 2048),
]
TERMS = {"linear": {}, "driven": {"driven": True}, "cubic": {"nonlinearity": -1.0}}


class NoMonitor(Monitor):
    def __init__(self, integrator, *_):
        self.components = integrator.discrete.components


class NoTrack(Observer):
    def __init__(self, *_, **__):
        pass

    def take(self):
        return None


STAND_INS = {
    "run.stepper.Monitor": NoMonitor,
    "run.stepper.Track": NoTrack,
    "ensemble.running.batch_runner.Monitor": NoMonitor,
    "ensemble.running.batch_runner.Monitored": NoTrack,
}


def run_of(scheme, workload, samples, components, steps, terms):
    problem = workload.problem(**terms)
    if components > 1:
        problem = sl.System(dict.fromkeys("uv", problem), interaction=[[0, 1], [1, 0]])
    if samples > 1:
        return ensemble_run(problem, steps, samples, scheme=scheme)

    def walk():
        one = STEPPERS[scheme](problem, DT, SEED)
        for _ in range(steps):
            one.advance()

    return walk


def serve(core):
    """For each line of input, the processor's seconds for a run on a new problem."""
    os.sched_setaffinity(0, {core})
    for row, terms, steps, is_watched in map(json.loads, sys.stdin):
        run = run_of(*RUNS[row][:-1], steps, TERMS[terms])
        with ExitStack() as patches:
            for target, stand_in in () if is_watched else STAND_INS.items():
                patches.enter_context(mock.patch(f"sldg_fd.{target}", stand_in))
            started = time.process_time()
            run()
            print(time.process_time() - started, flush=True)


def both_times(servers, *case):
    """With the monitor and without. Each server takes each part once, since their speeds differ."""
    times = np.zeros(2)
    for order in (servers, servers[::-1]):
        for server, is_watched in zip(order, (True, False)):
            print(json.dumps([*case, is_watched]), file=server.stdin, flush=True)
        times += [float(server.stdout.readline()) for server in order]
    return times / 2


def share(servers, row, terms):
    both_times(servers, row, terms, 2)  # compiles
    times = np.array([both_times(servers, row, terms, RUNS[row][-1]) for _ in range(ROUNDS)])
    return 1 - times[:, 1].sum() / times[:, 0].sum()


def server(core):
    command = [sys.executable, "-c", f"from tools.bench.monitor import serve; serve({core})"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=dict(os.environ), **pipes)


def set_up(servers, row):
    """In seconds, with the first reading."""
    return np.median([both_times(servers, row, "cubic", 1) @ [1, -1] for _ in range(5)])


def table_row(row, core):
    scheme, workload, samples, components, steps = RUNS[row]
    count = f"{samples} samples" if samples > 1 else "a stepper"
    label = f"{scheme}; {workload}; {count}{' of two components' * (components > 1)}"
    with server(core) as first, server(core) as second:
        shares = [f"{share([first, second], row, terms):.1%}" for terms in TERMS]
        found = [label, steps, *shares, f"{1e3 * set_up([first, second], row):.0f} ms"]
    print(*found, sep=" | ", file=sys.stderr, flush=True)
    return found


def report():
    """Two rows at a time, each on a core of its own."""
    free = SimpleQueue()
    for core in sorted(os.sched_getaffinity(0))[:2]:
        free.put(core)

    def on_a_free_core(row):
        core = free.get()
        try:
            return table_row(row, core)
        finally:
            free.put(core)

    with ThreadPoolExecutor(free.qsize()) as pool:
        rows = list(pool.map(on_a_free_core, range(len(RUNS))))
    return table(["the monitor's share of a run with W", "steps", *TERMS, "its set-up"], rows)
