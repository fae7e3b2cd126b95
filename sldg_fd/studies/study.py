"""Runs the samplers of one study, and keeps their checkpoint."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from tqdm import tqdm

from ..errors import StorageError
from ..identity import comparison
from ..identity.run import RunIdentity, Subject
from ..noise.brownian import shared_seed
from ..sampling.interrupts import Interrupts
from ..sampling.ranks import Ranks
from ..storage.checkpoint import Checkpoint, check_arguments
from ..storage.identity import differences, identify
from ..storage.legacy import warn_of_mixed_methods
from ..storage.spread import Spread
from ..support.parallel import total
from ..support.types import PathLike, Seed, Tree
from .sampler import Sampler


class Study:
    """``parameters`` is what stored work must agree in, beside the runs of each sampler."""

    def __init__(
        self,
        ranks: Ranks,
        parameters: Tree,
        seed: Seed | None,
        file: Checkpoint | None,
        seconds: float,
        interrupts: Interrupts,
    ) -> None:
        self._ranks, self._file, self._interrupts = ranks, file, interrupts
        self._interval = math.inf if file is None else seconds
        self._next_save, stored = time.monotonic() + self._interval, file and file.read()
        self.seed = shared_seed(
            stored["parameters"]["seed"] if stored and seed is None else seed, ranks.world
        )
        self._parameters = parameters | {"seed": self.seed}
        self._levels: list[tuple[Sampler, Tree]] = []
        self._stored: Tree = stored["levels"] if stored else {}
        if stored and (changed := comparison.differences(self._parameters, stored["parameters"])):
            raise self.refusal(", ".join(changed))

    @property
    def stored_levels(self) -> int:
        """All of these must be added before anything runs, or a save would lose them."""
        return len(self._stored)

    def refusal(self, changed: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._file and self._file.path} belongs to a study with another "
            f"{changed}. Use its settings, or another path; it is unchanged."
        )

    def add(self, sampler: Sampler, **measured: Any) -> None:
        """``measured`` are the members of a ``Subject`` that say what the sampler measures."""
        runs: Tree = {}
        with self._ranks.shared_errors():
            if self._file is not None:
                stored = self._stored.get(str(len(self._levels)))
                if stored and len(stored["runs"]) != len(sampler.steps):
                    raise self.refusal("number of levels")
                for run, (integrator, steps) in enumerate(zip(sampler.integrators, sampler.steps)):
                    parameters = {"dt": integrator.dt, **integrator.parameters}
                    subject = Subject(integrator.problem, parameters, steps)
                    identity = identify(subject if run else replace(subject, **measured))
                    theirs = stored and RunIdentity.from_tree(stored["runs"][str(run)])
                    if changed := theirs and differences(identity, theirs):
                        raise self.refusal(changed)
                    if theirs:
                        warn_of_mixed_methods(identity, theirs)
                    runs[str(run)] = identity.to_tree()
                if stored:
                    sampler.restore(self._file.path, stored)
        self._levels.append((sampler, runs))

    def reach_goals(self, bar: tqdm) -> None:
        samplers = [sampler for sampler, _ in self._levels]
        bar.total = sum(sampler.goal for sampler in samplers)
        for sampler in samplers:
            if len(sampler.done) < sampler.goal:
                self._run(
                    sampler,
                    lambda count: bar.update(count + sum(len(s.done) for s in samplers) - bar.n),
                )

    def _run(self, sampler: Sampler, show: Callable[[float], object]) -> None:
        def status() -> list[float]:
            signals = len(self._interrupts.received)
            if self._file is not None and self._ranks.space.size > 1:
                signals = int(total(self._ranks.space, signals))
            return [sampler.own_count, signals, time.monotonic() >= self._next_save]

        sampler.hand_out()
        work = self._ranks.work(sampler.step, status, on_error=lambda _: self.save())
        for done, signals, due in work:
            show(done)
            if signals or due:
                self.save()
        sampler.gather()

    def save(self) -> None:
        """It also ends the study if a signal has come."""
        if self._file is None:
            return
        levels, spreads = dict[str, Tree](), dict[str, Spread]()
        for index, (sampler, runs) in enumerate(self._levels):
            sampler.gather()
            tree, states = sampler.stored(f"levels/{index}")
            levels[str(index)], spreads = tree | {"runs": runs}, spreads | states
        self._file.write({"parameters": self._parameters, "levels": levels}, spreads)
        self._next_save = time.monotonic() + self._interval
        self._interrupts.leave_if_received(self._ranks.world)


@contextmanager
def study(
    ranks: Ranks, parameters: Tree, seed: Seed | None, checkpoint: PathLike | None, seconds: float
) -> Iterator[Study]:
    """It holds the signals and the checkpoint's lock, and saves when the block ends well."""
    check_arguments(checkpoint, seconds)
    with Interrupts(checkpoint is not None) as interrupts, ExitStack() as cleanup:
        file = None
        if checkpoint is not None:
            file = cleanup.enter_context(Checkpoint(checkpoint, "study's checkpoint", ranks.world))
        yield (opened := Study(ranks, parameters, seed, file, seconds, interrupts))
        opened.save()
