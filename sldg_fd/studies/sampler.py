"""Samples of several runs on shared paths, step by step, so that a checkpoint can hold them."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..ensemble.unfinished import shares
from ..mesh.node_order import SharedOrder
from ..noise.drivers import Path
from ..sampling.ranks import Ranks
from ..schemes import BatchState, Integrator, Scheme
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import Batches, SampleSet
from ..storage.spread import NodeReader, Spread, spread_keys, spread_values
from ..support.arguments import count_steps
from ..support.parallel import broadcast, guarded
from ..support.types import Array, PathLike, Tree

#: From the final state of each run to arrays by name, with the samples on the last axis.
Measure = Callable[[list[BatchState]], dict[str, Array]]


@dataclass(frozen=True)
class _Paused:
    samples: list[int]
    #: Of each run that has begun: its step, and its nodal values (nodes, 2, samples).
    steps: list[int]
    values: list[Array]
    seconds: float = 0.0


@dataclass(frozen=True)
class _Running:
    #: The runs take turns, and the last of these is under way.
    states: list[BatchState]
    path: Path
    seconds: float


class Sampler:
    """Paths are drawn at ``finest_dt``, from the sample ``first`` on."""

    def __init__(
        self,
        ranks: Ranks,
        scheme: Scheme,
        integrators: list[Integrator],
        measure: Measure,
        seed: int,
        finest_dt: float,
        t_end: float,
        first: int = 0,
    ) -> None:
        self._ranks, self._scheme, self.integrators = ranks, scheme, integrators
        self._measure, self._seed, self._finest_dt, self._first = measure, seed, finest_dt, first
        self.steps = [count_steps("t_end", t_end, integrator.dt) for integrator in integrators]
        #: The samples wanted in all.
        self.goal = 0
        #: Of what ``measure`` gives, and of the "seconds" of a sample. The same on all ranks.
        self.moments: dict[str, Moments] = {}
        self.done, self.taken = SampleSet(), SampleSet()
        self._own_moments, self._own_done = dict[str, Moments](), SampleSet()
        self._paused = deque[_Paused]()
        self._running: _Running | None = None
        self._fresh: Iterator[list[int]] = iter(())

    def hand_out(self) -> None:
        fresh = self.taken.unused(self._seed, self._first, self.goal - len(self.taken))
        self.taken += SampleSet((self._seed, part.start, part.stop) for part in fresh)
        ranks, lanes = self._ranks, self.integrators[0].lanes
        self._fresh = iter(Batches(fresh, ranks.member, ranks.members, lanes))

    @property
    def own_count(self) -> int:
        """What this member has finished since the last ``gather``."""
        return len(self._own_done)

    def gather(self) -> None:
        moments, done = broadcast(
            self._ranks.world, self._ranks.combine((self._own_moments, self._own_done), _merge)
        )
        self.moments, self.done = _merge((self.moments, self.done), (moments, done))
        self._own_moments, self._own_done = {}, SampleSet()

    def step(self) -> bool:
        """Take one step, if any is left. It counts only if all ranks of the mesh complete it."""
        running, started = self._running, time.perf_counter()
        fresh = [] if running or self._paused else next(self._fresh, None)
        if fresh is None:
            return False
        with guarded(self._ranks.space):
            running = running or self._resume(_Paused(fresh, [], []) if fresh else self._paused[0])
            following = self._advance(running)
            values = self._measure(running.states) if following is None else {}
        if not (self._running or fresh):
            self._paused.popleft()
        seconds, samples = (
            running.seconds + time.perf_counter() - started,
            running.states[0].samples,
        )
        self._running = following and replace(following, seconds=seconds)
        if following is None:
            values["seconds"] = np.full(len(samples), seconds / self.integrators[0].lanes)
            moments = {name: Moments.of(v, with_extremes=True) for name, v in values.items()}
            self._own_moments = merge_named(self._own_moments, moments)
            self._own_done += SampleSet.of(self._seed, samples)
        return True

    def _advance(self, running: _Running) -> _Running | None:
        (*earlier, state), run = running.states, len(running.states) - 1
        if state.step < self.steps[run]:
            state = self.integrators[run].advance(state, running.path.draws(state.step))
            return _Running([*earlier, state], running.path, 0.0)
        if run + 1 == len(self.integrators):
            return None
        return self._with(
            [*running.states, self.integrators[run + 1].start(state.samples, self._seed)]
        )

    def _with(self, states: list[BatchState], seconds: float = 0.0) -> _Running:
        integrator = self.integrators[len(states) - 1]
        coarsening = round(integrator.dt / self._finest_dt)
        path = self._scheme.path(
            integrator.problem, self._seed, states[0].samples, coarsening=coarsening
        )
        return _Running(states, path, seconds)

    def _resume(self, paused: _Paused) -> _Running:
        states = [
            integrator.state_at(paused.samples, step, integrator.discrete.basis.from_nodes(values))
            for integrator, step, values in zip(self.integrators, paused.steps, paused.values)
        ]
        return self._with(
            states or [self.integrators[0].start(paused.samples, self._seed)], paused.seconds
        )

    def _suspend(self, running: _Running) -> _Paused:
        samples, pairs = running.states[0].samples, zip(self.integrators, running.states)
        values = [i.discrete.basis.to_nodes(state.u)[..., : len(samples)] for i, state in pairs]
        return _Paused(samples, [state.step for state in running.states], values, running.seconds)

    @cached_property
    def _orders(self) -> list[SharedOrder]:
        return [SharedOrder(i.problem.space, self._ranks.across) for i in self.integrators]

    def stored(self, group: str) -> tuple[Tree, dict[str, Spread]]:
        """After ``gather``. The names of the datasets begin with ``group``."""
        own = [*([self._suspend(self._running)] if self._running else []), *self._paused]
        headers = [
            {"samples": np.array(p.samples), "steps": np.array(p.steps), "seconds": p.seconds}
            for p in own
        ]
        paused, spreads = dict[str, Tree](), dict[str, Spread]()
        for member, theirs in enumerate(self._ranks.across.allgather(headers)):
            for index, header in enumerate(theirs):
                for run, order in enumerate(self._orders[: len(header["steps"])]):
                    values = [own[index].values[run]] if member == self._ranks.member else []
                    name = f"{group}/paused/{len(paused)}/states/{run}"
                    spreads[name] = spread_values(order, (2, len(header["samples"])), values)
                    spreads[f"{group}/node_keys/{run}"] = spread_keys(order)
                paused[str(len(paused))] = header
        moments = {
            n: {"mean": np.array(m.mean), "m2": np.array(m.m2), "extremes": m.extremes}
            for n, m in self.moments.items()
        }
        tree = {"goal": self.goal, "sample_ranges": self.done.as_array()}
        return tree | {"moments": moments, "paused": paused}, spreads

    def restore(self, path: PathLike, tree: Tree) -> None:
        self.goal, self.done, headers = (
            tree["goal"],
            SampleSet(tree["sample_ranges"]),
            [*tree["paused"].values()],
        )
        self.moments = {name: Moments(len(self.done), **m) for name, m in tree["moments"].items()}
        self.taken = self.done + SampleSet.of(
            self._seed, (s for h in headers for s in h["samples"])
        )
        readers = {
            run: NodeReader(path, keys, self.integrators[int(run)].problem.space)
            for run, keys in tree.get("node_keys", {}).items()
        }
        lanes, sizes = self.integrators[0].lanes, [len(header["samples"]) for header in headers]
        for index, part in shares(sizes, self._ranks.member, self._ranks.members):
            header = headers[index]
            samples, steps = header["samples"][part].tolist(), header["steps"].tolist()
            values = [readers[str(r)](header["states"][str(r)], part) for r in range(len(steps))]
            for chosen in (slice(first, first + lanes) for first in range(0, len(samples), lanes)):
                parts = [v[..., chosen] for v in values]
                self._paused.append(_Paused(samples[chosen], steps, parts, header["seconds"]))


_Sums = tuple[dict[str, Moments], SampleSet]


def _merge(a: _Sums, b: _Sums) -> _Sums:
    return merge_named(a[0], b[0]), a[1] + b[1]
