"""From a checked request to a job that is ready to step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ..discrete import discretise
from ..mesh.node_order import NodeOrder
from ..observables import BatchObservable
from ..schemes.memory import plan_batch
from ..solvers import Allowance
from ..storage.identity import RunIdentity
from .batch_runner import BatchRunner
from .checkpoint import Checkpoint
from .interrupts import Interrupts
from .job import Job
from .observable_fingerprints import observable_fingerprints
from .ranks import Ranks
from .request import Request
from .resume import chosen_paths, continued_run, earlier_work, new_run
from .sample_queue import SampleQueue


@contextmanager
def prepared(request: Request, ranks: Ranks) -> Iterator[Job]:
    """The job holds the signals and its checkpoint's lock until the block ends."""
    problem, continuation = request.problem, request.continuation
    with Interrupts(continuation.checkpoint is not None) as interrupts, ExitStack() as cleanup:
        cleanup.callback(problem.set_time, 0.0)
        file = None
        with ranks.shared_errors():
            if continuation.checkpoint is not None and ranks.world.rank == 0:
                file = Checkpoint(continuation.checkpoint)
                cleanup.callback(file.close)
        earlier = earlier_work(ranks, file, continuation.extend)
        seed, first = chosen_paths(ranks, continuation, earlier)

        lanes, allowance = _batch_size(request, ranks)
        with ranks.shared_errors():
            runner = BatchRunner(request, seed, lanes, allowance)
            identity = _identity(request, runner)
        _check_members_agree(ranks, identity, request.goal.samples, first)

        spaces = {"solution": problem.space, "density": discretise(problem).density_space}
        orders = {name: NodeOrder(space) for name, space in spaces.items()}
        if earlier is None:
            start = new_run(ranks, identity, seed, first, orders, runner.no_samples())
        else:
            start = continued_run(earlier, request, identity, seed, first)
        with ranks.shared_errors():
            queue = SampleQueue(ranks, runner, orders, start)
        yield Job(request, ranks, queue, runner.monitor, spaces, file, interrupts)


def _batch_size(request: Request, ranks: Ranks) -> tuple[int, Allowance]:
    schedule = request.schedule
    return plan_batch(
        request.scheme,
        [request.problem] * schedule.repeats,
        -(-request.goal.samples // ranks.members),
        steps=schedule.steps,
        comm=ranks.world,
        batch_size=request.batch_size,
        memory_budget=request.memory_budget,
        snapshots=len(schedule.field_steps),
        record_bytes=40 * schedule.records * _components(request) * schedule.repeats,
    )


def _components(request: Request) -> int:
    """Those of a user's function are not known before it is called."""
    return sum(
        o.size if isinstance(o, BatchObservable) else 1 for o in request.observables.values()
    )


def _identity(request: Request, runner: BatchRunner) -> RunIdentity:
    problem, schedule = request.problem, request.schedule
    parameters = schedule.parameters() | runner.integrators[0].parameters
    parameters["observables"] = "/".join(sorted(request.observables))
    parameters |= {"degree": problem.degree, "modes": problem.modes}
    parameters["scheme"] = request.scheme.name
    if request.bounds:
        parameters["stop_when"] = str(request.bounds)
    if runner.complex:
        parameters["complex"] = "/".join(sorted(runner.complex))
    identity = RunIdentity.of(problem, parameters, schedule.steps)
    for name, value in runner.at_start.items():
        if not isinstance(request.observables[name], str):
            scale = np.abs(value).max(initial=0.0) + runner.at_start["charge"]
            identity.outline[f"definition of {name}"] = np.append(value, scale)[None]
    duration = schedule.dt * max(schedule.steps, 1)
    marks = observable_fingerprints(problem, request.observables, duration)
    identity.fingerprint.update({f"definition of {name}": mark for name, mark in marks.items()})
    return identity


def _check_members_agree(ranks: Ranks, identity: RunIdentity, *counts: int) -> None:
    theirs, their_counts = ranks.world.bcast((identity, counts))
    with ranks.shared_errors():
        if changed := identity.differences(theirs) or "samples" * (counts != their_counts):
            raise ValueError(
                f"The ranks were given different runs: they differ in {changed}. Build the same "
                "problem, and pass the same arguments, on all ranks."
            )
