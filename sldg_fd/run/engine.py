"""Steps the members' queues, and sees to progress, checkpoints, signals and errors."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from ..storage.checkpoint import Checkpoint, check_arguments
from ..support.parallel import raise_everywhere, total
from ..support.progress import ProgressBar, shows_progress
from ..support.types import Array, PathLike
from .interrupts import Interrupts
from .queue import SampleQueue
from .ranks import Ranks

_REPORT_SECONDS = 0.1


class Engine:
    """All ranks use the engine together. Get it from ``started``."""

    def __init__(
        self,
        ranks: Ranks,
        file: Checkpoint | None,
        seconds: float,
        signals: Interrupts,
        bar: Callable[[], ProgressBar],
    ) -> None:
        self.ranks, self.file = ranks, file
        self._interval = math.inf if file is None else seconds
        self._next_save = time.monotonic() + self._interval
        self._signals, self._bar = signals, bar
        #: The samples that are wanted in all, from each queue that counts towards the progress.
        self.goals = dict[SampleQueue[Any], int]()

    def run(
        self,
        queue: SampleQueue[Any],
        samples: int,
        write: Callable[[Checkpoint], None],
        deadline: float = math.inf,
    ) -> bool:
        """Step until ``queue`` has so many samples, or else to ``deadline``; False in that case.

        It saves by ``write`` when that is due, and before an error or a signal ends it.
        """

        def status() -> list[float]:
            now, signals = time.monotonic(), len(self._signals.received)
            if self.file is not None and self.ranks.space.size > 1:
                signals = int(total(self.ranks.space, signals))
            done = 0.0 if is_hidden else sum(each.worth() for each in self.goals)
            return [done, signals or now >= self._next_save, now > deadline]

        queue.fill_to(samples)
        bar = self._bar()
        bar.total, is_hidden = sum(self.goals.values()), self.ranks.world.bcast(bar.disable)
        for done, due, late in self._work(queue.step, status, lambda: self._write(write)):
            bar.update(done - bar.n)
            if late:
                return False
            if due:
                self.save(write)
        return True

    def save(self, write: Callable[[Checkpoint], None]) -> None:
        """It also ends the run if a signal has come."""
        self._write(write)
        self._signals.leave_if_received(self.ranks.world)

    def _write(self, write: Callable[[Checkpoint], None]) -> None:
        if self.file is not None:
            write(self.file)
        self._next_save = time.monotonic() + self._interval

    def _work(
        self,
        step: Callable[[], bool],
        report: Callable[[], list[float]],
        on_error: Callable[[], None],
    ) -> Iterator[Array]:
        """Let each member ``step`` until that gives False; yield sums of ``report`` over leaders.

        All ranks see the same sequence of sums, each time between two steps, so they can act
        on one together. Members do not wait for each other to exchange them. An error that
        ``step`` raises on the ranks of one member is raised on all, after ``on_error``.
        """
        ranks = self.ranks
        failure, busy, request, posted = None, True, None, 0.0
        while True:
            if busy:
                try:
                    busy = step()
                except Exception as error:
                    failure, busy = error, False
            ready = ranks.members == 1
            posts = request is None and (not busy or time.monotonic() > posted + _REPORT_SECONDS)
            # The ranks of a mesh report together, and their clocks differ.
            if ready or posts or ranks.space.size > 1:
                status = np.array([busy, failure is not None, *report()], dtype=float)
            if not ready and ranks.is_leader:
                if posts:
                    sent, sums, posted = status, np.empty_like(status), time.monotonic()
                    request = ranks.across.Iallreduce(sent, sums)
                if request is not None and (request.Test() if busy else request.Wait()):
                    ready, status, request = True, sums, None
            if ranks.space.size > 1:
                ready, *rest = total(ranks.space, np.append(ready, status) * ranks.is_leader)
                status = np.array(rest)
            if ready:
                if status[1]:
                    try:
                        raise_everywhere(ranks.world, failure)
                    except Exception:
                        on_error()
                        raise
                yield status[2:]
                if not status[0]:
                    return


@contextmanager
def started(
    ranks: Ranks,
    label: str,
    progress: bool | None,
    checkpoint: PathLike | None = None,
    seconds: float = math.inf,
    kind: str = "checkpoint",
) -> Iterator[Engine]:
    """It holds the signals and the checkpoint's lock until the block ends.

    The progress bar is on one rank, and by default only in a terminal or a notebook.
    """
    check_arguments(checkpoint, seconds)
    layout = "{l_bar}{bar}| {n:.0f}/{total:.0f} samples [{elapsed}<{remaining}]"
    with Interrupts(checkpoint is not None) as signals, ExitStack() as held:
        file = None
        if checkpoint is not None:
            file = held.enter_context(Checkpoint(checkpoint, kind, ranks.world))
        wanted = shows_progress(progress)
        bar = partial(ProgressBar, wanted, ranks.world, desc=label, total=0, bar_format=layout)
        yield Engine(ranks, file, seconds, signals, cache(lambda: held.enter_context(bar())))
