"""From a checked request to a job that is ready to step."""

import sys
from dataclasses import replace
from functools import cache, partial

from ...observables import BatchObservable, plain
from ...run.engine import Engine
from ...run.ranks import Ranks
from ...schemes.integrator import check_start
from ...schemes.memory import ProblemSize, plan_batch
from ...solvers import Allowance
from ...statistics.samples import SampleSet
from ...storage.fingerprints.run import RunIdentity, Subject
from ...storage.identity import differences, identify
from ...support.names import joined
from ..continuing.earlier import EarlierWork, Share
from ..continuing.resume import (
    check_continuation,
    chosen_paths,
    earlier_work,
    keeps_states,
    with_a_later_end,
)
from ..request import Request
from ..schedule import Schedule
from .batch_runner import BatchRunner
from .job import Job

_FEWEST_ON_A_RANK = 20_000


def prepared(request: Request, engine: Engine) -> Job:
    discrete, continuation, schedule = request.discrete, request.continuation, request.schedule
    ranks = engine.ranks
    earlier = earlier_work(ranks, engine.file, continuation.extend, schedule.steps)
    seed, first = chosen_paths(ranks, continuation, earlier, request.goal.samples)
    keep_states = keeps_states(continuation, earlier)
    lanes, allowance = _plan_memory(request, ranks, keep_states, earlier)
    with ranks.shared_errors():
        check_start(discrete)
        _hint_at_an_ensemble(request, ranks)
        runner = BatchRunner(request, keep_states, first, lanes, allowance)
        subject_for = cache(partial(_subject, request, runner, keep_states))
        identity = identify(subject_for(schedule))
    _check_members_agree(ranks, identity, request.goal.samples, first)
    spaces = {"solution": discrete.equation.function_space, "density": discrete.basis.density_space}
    start, share = EarlierWork(identity, seed, first, runner.no_samples(), SampleSet()), Share()
    if earlier is not None:
        with ranks.shared_errors():
            check_continuation(earlier, request, subject_for, seed, first)
        goes_on = schedule.steps > earlier.identity.parameters["steps"]
        share = earlier.load(spaces, keep_states or goes_on)
        if goes_on:
            earlier, share = with_a_later_end(earlier, share, schedule, start.finished)
        biased = earlier.biased or getattr(continuation.extend, "stopped_by", "") == "failure"
        start = replace(start, finished=earlier.finished, samples=earlier.samples, biased=biased)
    return Job(request, engine, runner, spaces, start, share, subject_for(schedule))


def _hint_at_an_ensemble(request: Request, ranks: Ranks) -> None:
    size, unknowns = ranks.space.size, request.discrete.equation.unknowns
    is_wasteful = 1 < size <= request.goal.samples and unknowns < _FEWEST_ON_A_RANK * size
    if is_wasteful and ranks.ensemble is None and ranks.is_leader:
        _say_once(
            "Hint: this mesh is small, so its ranks mostly wait for each other. It is quicker to "
            "give each rank its own samples: make ensemble = Ensemble(COMM_WORLD, 1), build the "
            "mesh with comm=ensemble.comm, and pass ensemble=ensemble."
        )


@cache
def _say_once(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _plan_memory(
    request: Request, ranks: Ranks, keep_states: bool, earlier: EarlierWork | None
) -> tuple[int, Allowance]:
    schedule = request.schedule
    samples = -(-request.goal.samples // ranks.members)
    nodes = ProblemSize.of(request.discrete.equation.components[0]).unknowns
    records = schedule.records * _components(request)
    state_bytes = schedule.repeats * (16 * nodes * len(request.discrete.components) + 8 * records)
    held = 8 * nodes * (0 if earlier is None else earlier.unfinished_values) // ranks.members
    if keep_states or (earlier is not None and earlier.identity.keeps_states):
        held += samples * state_bytes
    held += 24 * request.goal.samples * records * schedule.keep_samples
    return plan_batch(
        request.scheme,
        [request.discrete] * schedule.repeats,
        samples,
        steps=schedule.steps,
        comm=ranks.world,
        batch_size=request.batch_size,
        memory_budget=request.memory_budget,
        snapshots=len(schedule.field_steps),
        record_bytes=40 * records * schedule.repeats,
        held_bytes=held,
        is_monitored=True,
    )


def _components(request: Request) -> int:
    """Those of a user's function are not known before it is called."""
    each = map(plain, request.observables.values())
    return sum(o.size if isinstance(o, BatchObservable) else 1 for o in each)


def _subject(
    request: Request, runner: BatchRunner, keep_states: bool, schedule: Schedule
) -> Subject:
    equation = request.discrete.equation
    parameters = schedule.parameters() | runner.runs[0].step.parameters
    parameters["observables"] = joined(sorted(request.observables))
    parameters |= {"degree": equation.degree, "modes": equation.modes}
    parameters["scheme"] = request.scheme.name
    if keep_states:
        parameters["keep_states"] = True
    if request.bounds:
        parameters["stop_when"] = str(request.bounds)
    if runner.complex:
        parameters["complex"] = joined(sorted(runner.complex))
    label, at_start = "definition of ", runner.at_start
    return Subject(
        request.discrete, parameters, schedule.steps, request.observables, label, at_start
    )


def _check_members_agree(ranks: Ranks, identity: RunIdentity, *counts: int) -> None:
    theirs, their_counts = ranks.world.bcast((identity, counts))
    with ranks.shared_errors():
        if changed := differences(identity, theirs) or "samples" * (counts != their_counts):
            raise ValueError(
                f"The ranks were given different runs: they differ in {changed}. Build the same "
                "problem, and pass the same arguments, on all ranks."
            )
