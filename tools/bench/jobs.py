"""Measurements that need a process of their own, for its memory or its ranks."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import firedrake as fd
import numpy as np
import psutil
from mpi4py import MPI

import sldg_fd as sl
from sldg_fd.ensemble.running.batch_runner import BatchRunner
from sldg_fd.ensemble.running.job import Job
from sldg_fd.schemes import chosen_scheme
from sldg_fd.schemes.memory import estimate_bytes

from .box_cases import CONDENSATE_3D
from .workloads import DT, LINE, Workload, best_of, ensemble_run, seconds

SETTLING_SECONDS = 1.0
#: A virtual machine is not idle while its host takes a greater share of a core away.
TOLERATED_STEAL = 0.02


def launch(job, ranks=1, variables=(), **arguments):
    command = [sys.executable, "-m", "tools.bench.jobs", job, json.dumps(arguments)]
    # An explicit environment leaves out what MPI set in this process, which would stop mpiexec.
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), *command],
        env=dict(os.environ) | dict(variables),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def resident():
    return psutil.Process().memory_info().rss


def peak():
    """Since the start or the last ``forget_peak``."""
    return 1024 * int(re.search("VmHWM:(.*)kB", Path("/proc/self/status").read_text())[1])


def forget_peak():
    Path("/proc/self/clear_refs").write_text("5")


def warm_up(workload, comm=fd.COMM_WORLD, **options):
    small = Workload(workload.cell, 4 if "hedron" in workload.cell else 8, workload.degree, 4, 8, 1)
    ensemble_run(small.problem(comm), 1, 8, **options)()


def first_step():
    started = time.perf_counter()
    ensemble_run(LINE.problem(), 1, LINE.samples)()
    return {"seconds": time.perf_counter() - started}


def timed_run(workload, dt=DT, repeats=3):
    """The seconds of a whole run and of one without steps, and the peak memory."""
    workload = Workload(**workload)
    warm_up(workload)
    idle, problems, meshes, meshing = resident(), [], [], []

    def set_up():
        meshing.append(seconds(lambda: meshes.append(workload.mesh())))
        problems.append(workload.problem(mesh=meshes[0]))
        ensemble_run(problems[0], 0, workload.samples, dt)()

    first = seconds(set_up)
    runs = [ensemble_run(problems[0], n, workload.samples, dt) for n in (workload.steps, 0)]
    whole, empty = best_of(repeats, *runs)
    times = {"set_up": first, "mesh": meshing[0], "whole": whole, "empty": empty}
    return times | {"peak": peak(), "added": peak() - idle}


def condensate_run(cells, degree, steps, samples):
    """In 3D with the tensor scheme: the seconds up to the first step's end, and of a whole run."""
    started, case = time.perf_counter(), CONDENSATE_3D
    idle, problem = resident(), case.problem(cells, degree)
    run = partial(sl.run_ensemble, problem, dt := case.t_end / 10, seed=1, scheme="tensor")
    run(dt, samples)
    set_up = time.perf_counter() - started
    whole = seconds(lambda: run(steps * dt, samples, record_every=steps))
    found = {"unknowns": problem.unknowns, "set_up": set_up, "sample": whole / samples}
    return found | {"peak": peak(), "added": peak() - idle}


def timed_on(ranks, action):
    """The seconds that each of ``ranks`` takes, and the share that the host stole."""
    world, taken, stolen = fd.COMM_WORLD, 0.0, 0.0
    if world.rank in ranks:
        # After a sleep, two virtual cores run slower for about a second.
        awake = time.perf_counter() + SETTLING_SECONDS
        while time.perf_counter() < awake:
            pass
        before = psutil.cpu_times().steal
        taken = seconds(action)
        stolen = (psutil.cpu_times().steal - before) / taken
    arrival = world.Ibarrier()
    while not arrival.Test():  # asleep, so that an idle rank takes nothing from the other
        time.sleep(0.05)
    times, shares = np.transpose(world.allgather((taken, stolen)))
    return times[ranks], shares.max()


def speed_up(workload, scheme, over_space, repeats):
    """In each round, the seconds of one rank alone, of two together, and of each with its job.

    Up to ``repeats`` rounds that the host disturbed are taken again.
    """
    workload, world = Workload(**workload), fd.COMM_WORLD
    members = fd.Ensemble(world, 1)
    own = workload.problem(members.comm)
    run = partial(ensemble_run, steps=workload.steps, samples=workload.samples, scheme=scheme)
    shared = (
        partial(run, workload.problem(world)) if over_space else partial(run, own, ensemble=members)
    )
    run(own, steps=1)(), shared(steps=1)()  # builds the problems' matrices
    rounds = []
    for turn in range(2 * repeats):
        # The cores differ, and so does a place in the order, so both rotate.
        runs = {"one": ([turn % 2], run(own)), "two": ([0, 1], shared())}
        runs["apart"] = [0, 1], run(own)
        found = {name: timed_on(*runs[name]) for name in np.roll([*runs], turn).tolist()}
        rounds.append({name: times.max() for name, (times, _) in found.items()})
        rounds[-1]["stolen"] = max(stolen for _, stolen in found.values())
        if sum(each["stolen"] <= TOLERATED_STEAL for each in rounds) == repeats:
            break
    return sorted(rounds, key=lambda each: each["stolen"])[:repeats]


def against_the_estimate(workload, scheme, saving):
    """The estimate for a run, over the memory that it really adds."""
    workload, method = Workload(**workload), chosen_scheme(scheme)
    with tempfile.TemporaryDirectory() as folder:
        warm_up(workload, scheme=scheme, checkpoint=Path(folder, "small.h5"))
        problem, times = workload.problem(), DT * np.arange(workload.steps + 1)
        assembly, kept, sample = estimate_bytes(method, method.discretise(problem), len(times))
        estimate, before = max(assembly, kept + workload.samples * sample), resident()
        options = {
            "batch_size": workload.samples,
            "memory_budget": 1.01 * estimate,
            "field_times": times,
        }
        if saving:
            options |= {"checkpoint": Path(folder, "run.h5"), "checkpoint_seconds": 0}
        forget_peak()
        ensemble_run(problem, workload.steps, 2 * workload.samples, scheme=scheme, **options)()
    return {"estimate": estimate, "used": peak() - before}


def large_checkpoint(workload, path, stop_at=None, ranks_per_mesh=1):
    """A run with fields at every step, which may stop itself; and what its last save cost."""
    workload, members = Workload(**workload), fd.Ensemble(fd.COMM_WORLD, ranks_per_mesh)
    problem, found = workload.problem(members.comm), {}
    save, advance, prepare = Job.write, BatchRunner.advance, Job.__init__

    def measured_save(*arguments):
        before, started = peak(), time.perf_counter()
        save(*arguments)
        found["save"] = time.perf_counter() - started
        found["growth"] = fd.COMM_WORLD.allreduce(peak() / before - 1, MPI.MAX)

    def stopping_advance(runner, batch):
        if batch.state.step + 1 == stop_at:
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(runner, batch)

    def noted_start(*arguments):
        found["start"] = time.perf_counter() - started
        prepare(*arguments)

    options = {"field_times": DT * np.arange(workload.steps), "ensemble": members}
    options |= {
        "checkpoint": path,
        "checkpoint_seconds": np.inf,
        "batch_size": workload.samples // members.ensemble_comm.size,
    }
    with (
        mock.patch.multiple(Job, write=measured_save, __init__=noted_start),
        mock.patch.object(BatchRunner, "advance", stopping_advance),
        suppress(SystemExit),
    ):
        started = time.perf_counter()
        result = ensemble_run(problem, workload.steps, workload.samples, **options)()
        variance = result.fields_at(DT * (workload.steps // 2)).density_variance
        found["values"] = [result.mean["energy"][-1], fd.assemble(variance * fd.dx)]
    return found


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
