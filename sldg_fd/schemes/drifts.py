"""The drifts of one component: the flow of its kinetic operator, and of the effects it holds."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from ..cells.kernels import CellKernels
from ..flows.additive import Feed
from ..flows.base import DispersionValues, Effect, Interval, LocalFlow, Portion
from ..kernels.layout import StateLayout
from ..solvers import Allowance, Solver
from ..space import DiscreteComponent, MeshSpace
from ..space.coefficients import Effects, are_same
from ..support.types import Array, Tree
from .base import Stage
from .checks import ChargeCheck
from .composition import Composition
from .kicks import Layering
from .source import SharedSource


class DriftSetting(NamedTuple):
    """What the drifts of one component are made for."""

    component: DiscreteComponent
    cells: CellKernels
    check: ChargeCheck
    composition: Composition
    dt: float
    allowance: Allowance


class Drifts(ABC):
    """It gives the stages of each drift of a step, and leaves the other flows to the kicks."""

    solver: Solver | None = None
    #: As in ``Step``. By default it is about where the splitting's own error begins to count.
    phase_scale = 6.0
    #: For slow waves, the last stage is (conj(root) + x) / (root - x), where its drift is exp(x).
    last_root: complex = 2.0
    has_sharp_kicks = False

    def __init__(self, setting: DriftSetting, holds: tuple[type[Effect], ...]) -> None:
        self.component, self.cells, self._check, self.composition, self.dt, self._allowance = (
            setting
        )
        self.space, self.holds = self.component.space, holds
        #: For each drift, the stages whose product it is.
        self.stages: Sequence[Sequence[Stage]] = []
        #: What the stages were made for.
        self._held, self._angle = list[object](), math.nan
        #: The source at each kick, if the drifts hold one.
        self._sources = list[SharedSource | None]()

    @property
    def method(self) -> str:
        return "none" if self.solver is None else self.solver.method

    def follow(self, at_kicks: Sequence[Effects], angle: float, start: Callable[[], Array]) -> None:
        """Take the effects that the terms have at each kick, and the angle of the cap.

        ``start`` gives the state from whose energy the cap counts.
        """
        effects = at_kicks[0]
        held = [
            each for each in effects if isinstance(each, self.holds) and not isinstance(each, Feed)
        ]
        if angle != self._angle or not are_same(held, self._held):
            self._prepare(effects, angle, start)
            self._held, self._angle, self._sources = [*held], angle, []
        sources, last = list[SharedSource | None](), next(reversed(self._sources), None)
        for each in at_kicks:
            last = SharedSource.of(each, self.space, last) if Feed in self.holds else None
            sources.append(last)
        if not are_same(sources, self._sources):
            self._sources = sources
            self._take_source(self._source_lines())

    def _source_lines(self) -> Array | None:
        """What the source adds in each drift: as at its start, and then the change over it."""
        given = [source.in_the_drifts for source in self._sources if source is not None]
        if not given:
            return None
        first, slope = self.composition.line_through(given)
        shares = np.array(self.composition.drifts)
        starts = first + slope * (np.cumsum(shares) - shares)
        return self.dt * np.concatenate([starts * shares, slope * shares**2], axis=2)

    def left_to_kick(self, kick: int, effects: Effects, layering: Layering) -> list[LocalFlow]:
        flows = [flow for flow in effects.flows if not isinstance(flow, self.holds)]
        source = self._sources[kick]
        return flows if source is None else [source.fed(flow) for flow in flows]

    @abstractmethod
    def _prepare(self, effects: Effects, angle: float, start: Callable[[], Array]) -> None:
        """Make ``stages`` for the effects that it holds."""

    def _take_source(self, lines: Array | None) -> None:  # noqa: B027
        """Drifts that hold a source take it here."""

    def begin(self, interval: Interval) -> None:  # noqa: B027
        """Drifts that depend on the time learn it here, before each step."""

    def check(self, u: Array) -> None:
        self._check.verify(self.solver)


class Drift(ABC):
    """Your own way to apply the kinetic operator, for ``Splitting(drift=...)``."""

    #: The kinds of effect that it applies. The kicks take all other local flows.
    holds: ClassVar[tuple[type[Effect], ...]] = (DispersionValues,)

    @property
    @abstractmethod
    def order(self) -> float:
        """The order of its own error, which is infinite if it is exact."""

    @property
    @abstractmethod
    def parameters(self) -> Tree:
        """Numbers or strings by name, which tell it from other drifts. Files hold them."""

    @abstractmethod
    def over(self, length: float, space: MeshSpace, effects: Effects) -> Callable[[Any], Any]:
        """The map that moves a batch for that length of time. It must keep the charge.

        The map takes and gives complex coefficients, with a row for each of this rank's unknowns
        and a column for each sample. It is asked for again when an effect in ``holds`` changes.
        """

    @property
    def __essentials__(self) -> Tree:
        return self.parameters


def held_by(drift: Drift) -> tuple[type[Effect], ...]:
    """A map that keeps the charge cannot add a source, so the kicks take that."""
    return tuple(kind for kind in drift.holds if kind is not Feed)


class OwnDrifts(Drifts):
    """The drifts that a user's ``Drift`` makes."""

    def __init__(self, setting: DriftSetting, drift: Drift) -> None:
        super().__init__(setting, held_by(drift))
        self._drift = drift

    def _prepare(self, effects: Effects, angle: float, start: Callable[[], Array]) -> None:
        shares, space = self.composition.drifts, cast("MeshSpace", self.space)
        distinct = dict.fromkeys(filter(None, shares))
        maps = {share: self._drift.over(share * self.dt, space, effects) for share in distinct}
        self.stages = [[_OwnStage(maps[share], self._check)] if share else [] for share in shares]


class _OwnStage(Stage):
    def __init__(self, apply: Callable[[Any], Any], check: ChargeCheck) -> None:
        self._apply, self._check = apply, check

    def move(self, portion: Portion, u: Array, out: Array) -> None:
        out[...] = StateLayout.from_complex(self._apply(StateLayout.as_complex(u)))
        before, after = StateLayout.charges(u), StateLayout.charges(out)
        self._check.add(np.array([before, after - before]))
