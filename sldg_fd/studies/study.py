"""The levels of a study on the sampling engine, and their checkpoint."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import StorageError
from ..mesh.node_order import SharedOrder
from ..noise.brownian import shared_seed
from ..run.engine import Engine
from ..run.paused import PausedBatch, read_batches, state_name, stored_batches
from ..run.queue import SampleQueue
from ..run.ranks import Ranks
from ..statistics.moments import Moments
from ..statistics.samples import SampleSet
from ..storage.checkpoint import Checkpoint
from ..storage.fingerprints import comparison
from ..storage.fingerprints.run import RunIdentity, Subject
from ..storage.identity import identify, obstacles_to_continuing
from ..storage.spread import NodeReader, Spread, spread_keys
from ..support.types import PathLike, Seed, Tree
from .coupled_runs import Averages, CoupledRuns

CHECKPOINT_KIND = "study's checkpoint"


class Sampler:
    """The samples of one level, from ``first`` on. ``stored`` is its part of the file ``path``."""

    def __init__(
        self,
        ranks: Ranks,
        task: CoupledRuns,
        seed: int,
        first: int,
        path: PathLike,
        stored: Tree | None,
    ) -> None:
        self._ranks = ranks
        self._spaces = {
            state_name(n): run.discrete.equation.function_space for n, run in enumerate(task.runs)
        }
        #: The samples wanted in all, and what those that are finished give on all ranks.
        self.goal, self.averages = 0, Averages()
        begun, paused = list[int](), list[PausedBatch]()
        if stored:
            done = SampleSet(stored["sample_ranges"])
            moments = {name: Moments(len(done), **m) for name, m in stored["moments"].items()}
            self.goal, self.averages = stored["goal"], Averages(done, moments)
            readers = {
                state_name(run): NodeReader(path, keys, self._spaces[state_name(run)])
                for run, keys in stored.get("node_keys", {}).items()
            }
            paused = read_batches(
                stored["paused"], readers.__getitem__, ranks.member, ranks.members
            )
            begun = [sample for header in stored["paused"].values() for sample in header["samples"]]
        taken = self.averages.samples + SampleSet.of(seed, begun)
        self.queue = SampleQueue(ranks, task, seed, first, taken, self.averages, Averages(), paused)

    @cached_property
    def _orders(self) -> dict[str, SharedOrder]:
        return {
            name: SharedOrder(space, self._ranks.across) for name, space in self._spaces.items()
        }

    def stored(self, group: str) -> tuple[Tree, dict[str, Spread]]:
        """The names of the datasets begin with ``group``."""
        averages, own = self.queue.total(), self.queue.unfinished()
        paused, spreads = stored_batches(f"{group}/paused", own, self._orders.__getitem__)
        for run, order in enumerate(self._orders.values() if spreads else ()):
            spreads[f"{group}/node_keys/{run}"] = spread_keys(order)
        moments = {
            name: {"mean": np.array(m.mean), "m2": np.array(m.m2), "extremes": m.extremes}
            for name, m in averages.moments.items()
        }
        tree = {"goal": self.goal, "sample_ranges": averages.samples.as_array()}
        return tree | {"moments": moments, "paused": paused}, spreads


class Study:
    """``parameters`` is what stored work must agree in, beside the runs of each level."""

    def __init__(self, engine: Engine, parameters: Tree, seed: Seed | None) -> None:
        self._engine, self._ranks = engine, engine.ranks
        self._path = "" if engine.file is None else engine.file.path
        stored = engine.file and engine.file.read()
        seed = stored["parameters"]["seed"] if stored and seed is None else seed
        self.seed = shared_seed(seed, self._ranks.world)
        self._parameters = parameters | {"seed": self.seed}
        self._levels: list[tuple[Sampler, Tree]] = []
        #: All of these must be added before anything runs, or a save would lose them.
        self.stored_levels: Tree = stored["levels"] if stored else {}
        if stored and (changed := comparison.differences(self._parameters, stored["parameters"])):
            raise self.refusal(", ".join(changed))

    def refusal(self, changed: str) -> StorageError:
        return StorageError(
            f"The checkpoint {self._path} belongs to a study with another {changed}. Use its "
            "settings, or another path; it is unchanged."
        )

    def add(self, task: CoupledRuns, first: int = 0, **measured: Any) -> Sampler:
        """``measured`` are the members of a ``Subject`` that say what the level measures."""
        runs, stored = dict[str, Tree](), self.stored_levels.get(str(len(self._levels)))
        with self._ranks.shared_errors():
            if stored and len(stored["runs"]) != len(task.runs):
                raise self.refusal("number of levels")
            for run, each in enumerate(task.runs if self._engine.file else ()):
                subject = Subject(
                    each.discrete, {"dt": each.dt, **each.step.parameters}, each.steps
                )
                identity = identify(subject := subject if run else replace(subject, **measured))
                runs[str(run)] = identity.to_tree()
                theirs = stored and RunIdentity.from_tree(stored["runs"][str(run)])
                if changed := theirs and obstacles_to_continuing(subject, identity, theirs):
                    raise self.refusal(changed)
            sampler = Sampler(self._ranks, task, self.seed, first, self._path, stored)
        self._levels.append((sampler, runs))
        return sampler

    def reach_goals(self, deadline: float = math.inf) -> None:
        """Raises TimeoutError if ``time.monotonic`` passes ``deadline`` before that."""
        self._engine.goals = {sampler.queue: sampler.goal for sampler, _ in self._levels}
        for sampler, _ in self._levels:
            if len(sampler.averages.samples) < sampler.goal:
                if not self._engine.run(sampler.queue, sampler.goal, self._write, deadline):
                    raise TimeoutError
                sampler.averages = sampler.queue.total()

    def save(self) -> None:
        self._engine.save(self._write)

    def _write(self, file: Checkpoint) -> None:
        levels, spreads = dict[str, Tree](), dict[str, Spread]()
        for index, (sampler, runs) in enumerate(self._levels):
            tree, states = sampler.stored(f"levels/{index}")
            levels[str(index)] = tree | {"runs": runs}
            spreads |= states
        file.write({"parameters": self._parameters, "levels": levels}, spreads)
