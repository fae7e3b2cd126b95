"""A prepared ensemble: when it saves, when it stops, and what it reports."""

import operator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...errors import ConvergenceError, warn_accuracy
from ...mesh.node_order import SharedOrder
from ...monitor import Readings, warn_if_unresolved
from ...observables import can_jump
from ...run.engine import Engine
from ...run.paused import stored_batches
from ...run.queue import SampleQueue
from ...statistics.complex_values import with_complex
from ...statistics.intervals import UNSEEN
from ...statistics.stopping import milestones, shows_no_variance, targets_met
from ...storage import legacy
from ...storage.checkpoint import Checkpoint
from ...storage.fingerprints.run import Subject
from ...storage.spread import spread_keys
from ...support.firedrake_types import FunctionSpace
from ..continuing.earlier import EarlierWork, Share
from ..fields.functions import Fields
from ..fields.nodal_files import stored_sums
from ..fields.sums import field_names, whole_sums
from ..finished import FinishedSamples
from ..outcome import Outcome
from ..request import Request
from ..result import EnsembleResult
from .batch_runner import BatchRunner


class Job:
    def __init__(
        self,
        request: Request,
        engine: Engine,
        runner: BatchRunner,
        spaces: dict[str, FunctionSpace],
        start: EarlierWork,
        share: Share,
        subject: Subject,
    ) -> None:
        self._recall = legacy.recollection(subject)
        self.request, self._engine, self._runner = request, engine, runner
        self._spaces, self._start = spaces, start
        self._field_keys = (
            field_names(len(request.discrete.equation.names)),
            len(request.schedule.field_steps),
        )
        own = FinishedSamples(fields=share.fields, final_states=(*share.final_states,))
        again = [replace(runner.fresh(seed, ids), first_slot=s) for seed, ids, s in share.restarts]
        paths = start.seed, start.first_sample, start.samples
        self._queue = SampleQueue(
            engine.ranks, runner, *paths, start.finished, own, share.unfinished + again
        )
        engine.goals[self._queue] = request.goal.samples

    def run(self) -> str:
        """Step until there is a reason to stop, save, and give that reason."""
        try:
            reason = self._step_to_goal()
        except ConvergenceError as error:
            error.partial_result = EnsembleResult(self._outcome("failure"))
            raise
        self._engine.save(self.write)
        if self._engine.file is not None and reason != "max_seconds":
            self._engine.file.forget_older_runs()
        return reason

    def report(self, reason: str) -> EnsembleResult:
        outcome = self._outcome(reason)
        result = EnsembleResult(outcome)
        if not result.samples:
            warn_accuracy("No sample finished within max_seconds, so all statistics are NaN.")
        elif outcome.fields.has_gaps:
            warn_accuracy(
                "Not all kept samples have reached the later t_end, so the fields of the earlier "
                "field times are NaN. They come back when the run is completed."
            )
        doubt = " time_step_error does not show all of the error at such a step."
        also = doubt * self.request.schedule.time_step_error
        warn_if_unresolved(self._runner.runs[0].step, outcome.finished.readings, also)
        if reason == "target_stderr":
            for name in self._may_jump() & self.request.goal.target_stderr.keys():
                if shows_no_variance(outcome.moments[name]):
                    warn_accuracy(
                        f'All {result.samples} samples gave the same "{name}", so its standard '
                        f"error of 0 says only that other values are rarer than about {UNSEEN} in "
                        f"{result.samples}. Run more samples, without target_stderr, to find them."
                    )
        return result

    def _may_jump(self) -> set[str]:
        random = self.request.discrete.equation.is_random
        return {
            name for name, kind in self.request.observables.items() if random and can_jump(kind)
        }

    def _step_to_goal(self) -> str:
        goal, queue = self.request.goal, self._queue
        for count in milestones(goal.target_stderr, len(queue.taken), goal.samples):
            in_time = self._engine.run(queue, count, self.write, goal.deadline)
            so_far = queue.total(lambda own: FinishedSamples(own.samples, own.observables))
            if not in_time:
                return "samples" if len(so_far.samples) == goal.samples else "max_seconds"
            moments = with_complex(so_far.observables, self._start.identity.complex_names)
            if targets_met(goal.target_stderr, moments, self._may_jump()):
                return "target_stderr"
        return "samples"

    def _finished(self) -> FinishedSamples:
        """Those of all members, without what lives on the nodes."""
        running = self._queue.running
        seen = FinishedSamples(readings=self._runner.readings(running) if running else Readings())
        return self._queue.total(lambda own: own.without_nodes() + seen)

    @cached_property
    def _orders(self) -> dict[str, SharedOrder]:
        across = self._engine.ranks.across
        return {name: SharedOrder(space, across) for name, space in self._spaces.items()}

    def write(self, checkpoint: Checkpoint) -> None:
        queue, start, orders = self._queue, self._start, self._orders
        with self._engine.ranks.shared_errors():
            unfinished = queue.unfinished()
        counts, spreads = stored_sums(queue.own.fields, *self._field_keys, orders)
        spreads |= {f"node_keys/{name}": spread_keys(order) for name, order in orders.items()}
        tree = start.identity.to_tree() | self._finished().to_tree() | {"field_counts": counts}
        tree |= {"seed": start.seed, "first_sample": start.first_sample, "biased": start.biased}
        groups = {"cohorts": unfinished, "final_states": [*queue.own.final_states]}
        for group, held in groups.items():
            tree[group], states = stored_batches(group, held, lambda name: orders["solution"])
            spreads |= states
        checkpoint.write(tree, spreads)

    def _outcome(self, reason: str) -> Outcome:
        queue, start, ranks = self._queue, self._start, self._engine.ranks
        sums = whole_sums(queue.own.fields, *self._field_keys, self._orders)
        waiting = [*queue.paused, *([queue.running.log] if queue.running else [])]
        ahead = [(b.seed, s, b.first_slot) for b in waiting if b.first_slot for s in b.samples]
        rows = np.array(ranks.combine(ahead, operator.add), np.int64).reshape(-1, 3)
        fields = Fields(self._spaces, sums, queue.own.final_states, rows)
        reason = "failure" if start.biased else reason
        return Outcome(
            start.identity, self._finished(), fields, reason, ranks.ensemble, recall=self._recall
        )
