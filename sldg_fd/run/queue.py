"""One member's share of the samples: those waiting, the batch that runs, and those finished."""

import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, Protocol, Self, TypeVar

from ..statistics.samples import SampleSet, batches
from ..support.parallel import broadcast, guarded
from .batches import BatchLoop, RunningBatch
from .paused import PausedBatch
from .ranks import Ranks


class Sums(Protocol):
    """What finished samples have added up to."""

    @property
    def samples(self) -> SampleSet: ...
    def __add__(self, other: Self) -> Self: ...


S = TypeVar("S", bound=Sums)


class SampleQueue(Generic[S]):
    """It hands out the samples of ``seed``, from ``first`` on, that are not yet ``taken``.

    All ranks have the same ``earlier`` sums. ``own`` and ``paused`` are this member's.
    """

    def __init__(
        self,
        ranks: Ranks,
        task: BatchLoop[S],
        seed: int,
        first: int,
        taken: SampleSet,
        earlier: S,
        own: S,
        paused: Iterable[PausedBatch] = (),
    ) -> None:
        self._ranks, self._task = ranks, task
        self._seed, self._first = seed, first
        self.taken, self.earlier, self.own = taken, earlier, own
        self.paused = deque(
            batch.select(slice(start, start + task.lanes))
            for batch in paused
            for start in range(0, len(batch.samples), task.lanes)
        )
        self.running: RunningBatch | None = None
        self._fresh: Iterator[list[int]] = iter(())

    def fill_to(self, samples: int) -> None:
        """Hand out new samples, up to a total of ``samples`` over all members."""
        fresh = self.taken.unused(self._seed, self._first, samples - len(self.taken))
        self.taken += SampleSet((self._seed, part.start, part.stop) for part in fresh)
        # Equal shares. Lending batches to a quicker member saved 2% of a run on two cores.
        self._fresh = batches(fresh, self._ranks.member, self._ranks.members, self._task.lanes)

    def step(self) -> bool:
        """Take one step, if any is left. It counts only if all ranks of the mesh complete it."""
        running, own, task = self.running, self.own, self._task
        fresh = [] if running or self.paused else next(self._fresh, None)
        if fresh is None:
            return False
        with guarded(self._ranks.space):
            running = running or task.resume(
                task.fresh(self._seed, fresh) if fresh else self.paused[0]
            )
            outcome = task.advance(running)
            if isinstance(outcome, RunningBatch):
                running = outcome
            else:
                running, own = None, own + outcome
        if not (self.running or fresh):
            self.paused.popleft()
        self.running, self.own = running, own
        return True

    def worth(self) -> float:
        """This member's work so far, in samples. The first member counts the earlier ones too."""
        done = len(self.own.samples) + len(self.earlier.samples) * (self._ranks.member == 0)
        under_way = self._task.worth(self.running) if self.running else 0.0
        return done + under_way + sum(map(self._task.worth, self.paused))

    def unfinished(self) -> list[PausedBatch]:
        """This member's samples that are on their way, as a file holds them."""
        running = [self._task.suspend(self.running)] if self.running else []
        return [*running, *self.paused]

    def total(self, own: Callable[[S], S] = lambda sums: sums) -> S:
        """Give all ranks the earlier sums, plus what ``own`` makes of each member's."""
        combined = self._ranks.combine(own(self.own), operator.add)
        return self.earlier + broadcast(self._ranks.space, combined)
