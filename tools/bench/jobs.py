"""Measurements that need a process of their own, for its memory or its ranks."""

import json
import os
import resource
import subprocess
import sys
import time

import firedrake as fd
import psutil

import sldg_fd as sl

from .workloads import DT, LINE, Workload, best_of, ensemble_run, seconds


def launch(job, ranks=1, **arguments):
    command = [sys.executable, "-m", "tools.bench.jobs", job, json.dumps(arguments)]
    # An explicit environment leaves out what MPI set in this process, which would stop mpiexec.
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), *command],
        env=dict(os.environ),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def first_step():
    started = time.perf_counter()
    ensemble_run(LINE.problem(), 1, LINE.samples)()
    return {"seconds": time.perf_counter() - started}


def timed_run(workload, dt=DT, ranks_per_mesh=1, repeats=3):
    """The seconds of a whole run and of one without steps, and the peak memory."""
    workload, ensemble = Workload(**workload), fd.Ensemble(fd.COMM_WORLD, ranks_per_mesh)
    small = Workload(workload.cell, 8, workload.degree, 4, 8, 1)
    ensemble_run(small.problem(ensemble.comm), 1, 8, ensemble=ensemble)()
    idle, problems = psutil.Process().memory_info().rss, []
    options = {"samples": workload.samples, "dt": dt, "ensemble": ensemble}

    def set_up():
        problems.append(workload.problem(ensemble.comm))
        ensemble_run(problems[0], 0, **options)()

    first = seconds(set_up)
    runs = [ensemble_run(problems[0], steps, **options) for steps in (workload.steps, 0)]
    whole, empty = best_of(repeats, *runs)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"set_up": first, "whole": whole, "empty": empty, "peak": peak, "added": peak - idle}


def cycles(cell, degree, sizes, length):
    counts = []
    for cells in sizes:
        problem = Workload(cell, cells, degree, 4, 1, 1, length).problem()
        stepper = sl.MidpointStepper(problem, DT, seed=1)
        counts.append(max(stepper.advance() or stepper.iterations for _ in range(3)))
    return counts


if __name__ == "__main__":
    outcome = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
