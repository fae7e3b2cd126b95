"""``run_ensemble``: from checked arguments to a result."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..errors import ConvergenceError, warn_accuracy
from ..mesh.node_order import NodeOrder
from ..noise.brownian import checked_index, shared_seed
from ..observables import density_space, parse_observables
from ..problem import Problem, check_problem
from ..schemes.memory import plan_batch
from ..statistics.stopping import checked_targets
from ..storage.fingerprint import fingerprint
from ..support.arguments import positive_number, real_number, whole_number
from ..support.firedrake_types import Ensemble
from ..support.parallel import shared_errors, total
from ..support.types import Clip, PathLike, SolverParameters
from .campaign import Campaign
from .checkpoint import Checkpoint
from .cohort import CohortRunner
from .interrupts import SIGNALS, Interrupts
from .loop import Loop
from .plan import Origin, Plan
from .result import EnsembleResult
from .resume import blank_progress, check_continuation, earlier_work
from .team import Team


def run_ensemble(
    problem: Problem,
    dt: float,
    t_end: float,
    samples: int,
    seed: int | None = None,
    record_every: int = 1,
    *,
    observables: Any = (),
    field_times: Any = None,
    keep_samples: bool = False,
    time_step_error: bool = False,
    clip: Clip = True,
    first_sample: int | None = None,
    target_stderr: Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    extend: EnsembleResult | None = None,
    ensemble: Ensemble | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60,
    progress: bool | None = None,
    solver_parameters: SolverParameters | None = None,
    options_prefix: str | None = None,
    batch_size: int | None = None,
    memory_budget: float | None = None,
) -> EnsembleResult:
    """Run ``samples`` paths from time 0 to ``t_end``, and return their statistics on all ranks.

    Args:
        seed: selects the paths. If omitted, it comes from earlier work or is drawn once.
        record_every: the steps between records. The start and the end are always recorded.
        observables: what to record beside charge and energy: "momentum", and a dict of your own.
        field_times: when to take statistics of the fields, beside ``t_end``.
        keep_samples: keep every sample's observables too.
        time_step_error: repeat the paths at dt/2, to estimate the error that dt causes.
        clip: True for the paper's bound on the normal draws, a number, or False for none.
        first_sample: the index of the first path; 0 by default.
        target_stderr: stop early, once these observables are this accurate at all times.
        max_seconds: stop after this wall time, with the samples finished by then.
        extend: a finished result to add to. ``samples`` is then the new total.
        ensemble: a ``firedrake.Ensemble``, whose members share the samples.
        checkpoint: a file to save to every ``checkpoint_seconds``, and to resume from.
        progress: show a progress bar; by default only in a terminal or a notebook.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
        batch_size: the samples stepped at once; by default from ``memory_budget``.
        memory_budget: the bytes that one rank may use; by default most of what is free.
    """
    started = time.monotonic()
    team = Team([check_problem(problem).mesh], ensemble)
    with team.shared_errors():
        plan = Plan.checked(
            problem, dt, t_end, record_every, field_times, clip, keep_samples, time_step_error
        )
        samples = whole_number("samples", samples, 1)
        wanted = parse_observables(problem, ["charge", "energy"])
        wanted |= parse_observables(problem, () if observables is None else observables)
        targets = checked_targets(target_stderr, wanted)
        budget = math.inf if max_seconds is None else positive_number("max_seconds", max_seconds)
        if real_number("checkpoint_seconds", checkpoint_seconds) < 0:
            raise ValueError(f"checkpoint_seconds must not be negative: {checkpoint_seconds}.")
        if checkpoint is not None and not isinstance(checkpoint, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be a file's path, not {type(checkpoint).__name__}.")
        if extend is not None and not isinstance(extend, EnsembleResult):
            raise TypeError("extend must be a result, from run_ensemble or load_result.")

    with ExitStack() as cleanup:
        cleanup.callback(problem.set_time, 0.0)
        interrupts = cleanup.enter_context(Interrupts(checkpoint is not None))
        file = None
        with team.shared_errors():
            if checkpoint is not None and team.world.rank == 0:
                file = Checkpoint(checkpoint)
                cleanup.callback(file.close)
        earlier = earlier_work(team, file, extend)
        if earlier is not None and earlier.seed >= 0:
            seed = earlier.seed if seed is None else seed
            first_sample = earlier.first_sample if first_sample is None else first_sample
        seed = shared_seed(seed, team.world)
        first = checked_index("first_sample", 0 if first_sample is None else first_sample)

        repeats = 1 + plan.time_step_error
        size = plan_batch(
            [problem] * repeats,
            -(-samples // team.members),
            comm=team.world,
            batch_size=batch_size,
            memory_budget=memory_budget,
            snapshots=len(plan.field_steps),
            record_bytes=40 * plan.records * len(wanted) * repeats,
        )
        with team.shared_errors():
            runner = CohortRunner(
                problem,
                plan,
                wanted,
                seed,
                size,
                solver_parameters=solver_parameters,
                options_prefix=options_prefix,
            )
            origin = _origin(problem, plan, wanted, runner)
        _check_members_agree(team, origin, samples, first)

        spaces = {"solution": problem.space, "density": density_space(problem)}
        orders = {name: NodeOrder(space) for name, space in spaces.items()}
        if earlier is None:
            start = blank_progress(team, origin, seed, first, orders, runner.blank_tally())
        else:
            check_continuation(earlier, checkpoint, origin, seed, first, samples, extend)
            start, start.seed, start.first_sample = earlier, seed, first
        with team.shared_errors():
            campaign = Campaign(team, runner, size, orders, start)

        def save() -> None:
            if checkpoint is not None:
                state = campaign.progress()
                with shared_errors(team.world):
                    if file is not None:
                        file.write(state)

        def result(reason: str) -> EnsembleResult:
            tally = campaign.finished().distributed(orders)
            return EnsembleResult(origin, tally, spaces, reason, team.ensemble)

        finished = len(start.tally.samples)
        bar = cleanup.enter_context(team.progress_bar(progress, "ensemble", samples, finished))
        interval = math.inf if checkpoint is None else checkpoint_seconds
        loop = Loop(team, campaign, plan, interrupts, started + budget, interval, save)
        try:
            reason = loop.run(targets, samples, lambda done: bar.update(finished + done - bar.n))
        except Exception as error:
            if not loop.saving:
                save()
            if isinstance(error, ConvergenceError):
                error.partial_result = result("failure")
            raise
        save()
        # A signal may also arrive during the last step or the last save.
        caught = total(team.world, [number in interrupts.received for number in SIGNALS])
        if not caught.any():
            outcome = result(reason)
            if not outcome.samples:
                warn_accuracy("No sample finished within max_seconds, so all statistics are NaN.")
            return outcome
    interrupts.leave(SIGNALS[int(np.argmax(caught > 0))])


def _origin(problem: Problem, plan: Plan, wanted: dict[str, Any], runner: CohortRunner) -> Origin:
    marks = fingerprint(problem, plan.dt, plan.steps)
    for name, value in runner.at_start.items():
        if not isinstance(wanted[name], str):
            scale = np.abs(value).max(initial=0.0) + runner.at_start["charge"]
            marks[f"definition of {name}"] = np.append(value, scale)[None]
    return Origin(plan.parameters(problem, list(wanted)), marks)


def _check_members_agree(team: Team, origin: Origin, *counts: int) -> None:
    theirs, their_counts = team.world.bcast((origin, counts))
    with team.shared_errors():
        if changed := origin.differences(theirs) or "samples" * (counts != their_counts):
            raise ValueError(
                f"The ranks were given different runs: they differ in {changed}. Build the same "
                "problem, and pass the same arguments, on all ranks."
            )
