"""A prepared ensemble: when it saves, when it stops, and what it reports."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ...errors import ConvergenceError, warn_accuracy
from ...observables import can_jump
from ...resolution import Monitor, warn_if_unresolved
from ...sampling.interrupts import Interrupts
from ...sampling.ranks import Ranks
from ...statistics.complex_values import with_complex
from ...statistics.intervals import UNSEEN
from ...statistics.stopping import milestones, shows_no_variance, targets_met
from ...storage.checkpoint import Checkpoint
from ...support.parallel import total
from ..request import Request
from ..result import EnsembleResult
from .sample_queue import SampleQueue


@dataclass(frozen=True)
class Job:
    request: Request
    ranks: Ranks
    queue: SampleQueue
    monitor: Monitor
    file: Checkpoint | None
    interrupts: Interrupts

    def run(self, progress: bool | None) -> str:
        """Step until there is a reason to stop, save, and give that reason."""
        samples, earlier = self.request.goal.samples, len(self.queue.start.finished.samples)
        with self.ranks.progress_bar(progress, "ensemble", samples, earlier) as bar:
            reason = self._step_to_goal(lambda done: bar.update(earlier + done - bar.n))
        self._save()
        if self.file is not None and reason != "max_seconds":
            self.file.forget_older_runs()
        # A signal may also arrive during the last step or the last save.
        self.interrupts.leave_if_received(self.ranks.world)
        return reason

    def report(self, reason: str) -> EnsembleResult:
        result = self._result(reason)
        if not result.samples:
            warn_accuracy("No sample finished within max_seconds, so all statistics are NaN.")
        elif result.fields.has_gaps:
            warn_accuracy(
                "Not all kept samples have reached the later t_end, so the fields of the earlier "
                "field times are NaN. They come back when the run is completed."
            )
        doubt = " time_step_error does not show all of the error at such a step."
        also = doubt * self.request.schedule.time_step_error
        warn_if_unresolved(self.monitor.integrator, result.finished.readings, also)
        if reason == "target_stderr":
            for name in self._may_jump() & self.request.goal.target_stderr.keys():
                if shows_no_variance(result.moments[name]):
                    warn_accuracy(
                        f'All {result.samples} samples gave the same "{name}", so its standard '
                        f"error of 0 says only that other values are rarer than about {UNSEEN} in "
                        f"{result.samples}. Run more samples, without target_stderr, to find them."
                    )
        return result

    def _may_jump(self) -> set[str]:
        random = self.request.problem.is_random
        return {
            name for name, kind in self.request.observables.items() if random and can_jump(kind)
        }

    def _step_to_goal(self, show: Callable[[float], object]) -> str:
        goal, queue, continuation = self.request.goal, self.queue, self.request.continuation
        interval = math.inf if continuation.checkpoint is None else continuation.checkpoint_seconds
        next_save = time.monotonic() + interval

        def status() -> list[float]:
            now, signals = time.monotonic(), len(self.interrupts.received)
            if continuation.checkpoint is not None and self.ranks.space.size > 1:
                signals = int(total(self.ranks.space, signals))
            return [queue.samples_worth(), signals, now > goal.deadline, now >= next_save]

        for count in milestones(goal.target_stderr, len(queue.taken), goal.samples):
            queue.fill_to(count)
            for done, signals, late, due in self.ranks.work(queue.step, status, self._after_error):
                show(done)
                if signals or late:
                    queue.settle()
                    complete = queue.observables()["charge"].count == goal.samples
                    return "samples" if complete else "max_seconds"
                if due:
                    self._save()
                    next_save = time.monotonic() + interval
            queue.settle()
            moments = with_complex(queue.observables(), queue.start.identity.complex_names)
            if targets_met(goal.target_stderr, moments, self._may_jump()):
                return "target_stderr"
        return "samples"

    def _after_error(self, error: Exception) -> None:
        self.queue.settle()
        self._save()
        if isinstance(error, ConvergenceError):
            error.partial_result = self._result("failure")

    def _save(self) -> None:
        if self.file is not None:
            self.queue.save(self.file)

    def _result(self, reason: str) -> EnsembleResult:
        start, finished = self.queue.start, self.queue.finished()
        fields, reason = self.queue.fields(), "failure" if start.biased else reason
        return EnsembleResult(start.identity, finished, fields, reason, self.ranks.ensemble)
