"""A run, and one step of it with its observers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..flows.base import Interval
from ..kernels.layout import BatchState
from ..monitor import Observer
from ..noise.drivers import Draws, Path
from ..schemes import Integrator, Step
from ..schemes.integrator import Watcher
from ..space import Discretisation
from ..support.types import Array


@dataclass(frozen=True)
class Run:
    """One way to step samples from time 0. Runs that share a seed follow one Brownian path."""

    integrator: Integrator
    dt: float
    steps: int = 0
    #: Each step takes so many of the seed's own draws together, or else half of one.
    coarsening: int = 1
    halved: bool = False

    def __post_init__(self) -> None:
        self.integrator.step(self.dt)  # which refuses what it cannot do, before any work

    @property
    def discrete(self) -> Discretisation:
        return self.integrator.discrete

    @property
    def step(self) -> Step:
        return self.integrator.step(self.dt)

    def path(self, seed: int, samples: Sequence[int]) -> Path:
        equation = self.integrator.equation
        return Path(
            equation.drivers,
            seed,
            samples,
            equation.mesh.comm,
            self.integrator.scheme.uses_areas,
            dt=self.dt,
            coarsening=self.coarsening,
            halved=self.halved,
        )

    def start(self, samples: Sequence[int], seed: int) -> BatchState:
        return self.integrator.start(samples, seed, self.dt)

    def state_at(self, samples: Sequence[int], step: int, u: Array) -> BatchState:
        return self.integrator.state_at(samples, step, step * self.dt, u)

    def nodal(self, state: BatchState) -> Array:
        """The nodal values of its samples, as (nodes, parts, samples)."""
        return self.discrete.to_nodes(state.u)[..., : len(state.samples)]

    def advance(
        self,
        state: BatchState,
        draws: Draws,
        observers: Sequence[Observer] = (),
        stopping: Callable[[BatchState], np.ndarray | None] | None = None,
        watchers: Mapping[int, Watcher] | None = None,
    ) -> tuple[BatchState, np.ndarray | None]:
        """The state after one more step, and the samples that ``stopping`` marks in it, if any."""
        interval = Interval(state.step, self.dt)
        for observer in observers:
            observer.before(state, interval)
        new = self.integrator.advance(state, interval, draws, watchers)
        stopped = None if stopping is None else stopping(new)
        for observer in observers:
            observer.after(state, new, stopped is not None)
        return new, stopped
