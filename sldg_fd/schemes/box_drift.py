"""The three drifts of a step on a box: axis by axis where that will do, and else in its modes."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import cast

import numpy as np

from ..flows.additive import Feed
from ..flows.base import Pace
from ..space import Discretisation
from ..space.axes import AxisKinetic
from ..space.held_potential import held_potential
from ..space.line_maps import Move
from ..support.types import Array
from .axis_drift import axis_flows
from .base import cutoff_in
from .cap import own_energy
from .kicks import DRIFTS, LONG, SHORT
from .mode_drift import ModeDrift


def has_modes(discrete: Discretisation) -> bool:
    """Whether the box's modes are products of those of its axes, and can be afforded."""
    flows = axis_flows(discrete)
    return bool(flows) and all(flow.has_modes for flow in flows)


def holds_a_source(discrete: Discretisation) -> bool:
    """Below a cut-off a source has no jump, and the kicks project it."""
    effects = discrete.coefficients()
    return bool(effects.the(Feed)) and has_modes(discrete) and not cutoff_in(effects)


def cap_origins(discrete: Discretisation, u: Array) -> list[float]:
    """For each axis, the energy from which the cap counts: as a rule, that of the state u."""
    effects, flows = discrete.coefficients.latest, axis_flows(discrete)
    if effects.the(Feed):  # a pumped wave turns with its source
        return [0.0] * len(flows)
    if effects.potential is not None and not held_potential(discrete).held:
        # A potential in the kicks can bring a fast wave to rest.
        return [flow.modes[0].min() if flow.has_modes else 0.0 for flow in flows]
    return [own_energy(discrete.basis, u, f.times(u), otherwise=f.potential.min()) for f in flows]


class BoxDrift:
    """For the present potential. No wave turns by more than ``cap`` beyond the ``origins``."""

    def __init__(
        self, discrete: Discretisation, dt: float, lanes: int, cap: float, origins: Sequence[float]
    ) -> None:
        self._flows = flows = axis_flows(discrete)
        self._dt, self._lanes = dt, lanes
        self._passes = _passes(len(flows), commute=discrete.kinetic.gauge is None)
        is_paced = discrete.coefficients.latest.the(Pace) is not None
        ceiling = sum(origins) + cap / dt
        if is_paced:  # its energies change, so every mode is transformed
            ceiling = math.inf
        elif cap < math.inf and has_modes(discrete) and _fastest(discrete) <= ceiling:
            cap = ceiling = math.inf
        self._cap = cap
        self._modes = ModeDrift(cast("AxisKinetic", discrete.kinetic), flows, sum(origins), ceiling)
        self._source: Array | None = None
        #: The length and the top of each drift in the present step.
        self._drifts = list[tuple[float, float]]()

        is_short = all(flow.is_exact for flow in flows)
        # The cap of a single axis is that of the sum.
        caps_a_sum = cap < math.inf and not (len(flows) == 1 and is_short)
        # A source's response belongs to the exact drift, and not to Padé's.
        must_be_exact = holds_a_source(discrete) and not is_short
        self._is_in_modes = has_modes(discrete) and (is_paced or caps_a_sum or must_be_exact)

        @cache
        def move(axis: int, share: float) -> Move:
            # Where several axes have no common modes, equal shares of the cap bound their sum.
            return flows[axis].over(share * dt, lanes, origins[axis], share * cap / len(flows))

        passes = [] if self._is_in_modes else self._passes
        self._moves = [[move(axis, share) for axis, share in drift] for drift in passes]

    @property
    def method(self) -> str:
        if self._is_in_modes:
            return "in the modes of the box"
        ways = ", ".join(dict.fromkeys(flow.method for flow in self._flows))
        return f"axis by axis ({ways or 'at rest'})"

    def begin_step(self, paces: Sequence[float], source: Array | None) -> None:
        """With the dispersion's factor in each drift, and a source as ``ModeDrift`` takes it."""
        drifts = [
            (pace * share * self._dt, share * self._cap) for pace, share in zip(paces, DRIFTS)
        ]
        if source is not None and (source is not self._source or drifts != self._drifts):
            self._responses = self._modes.responses(drifts, source)
        self._source, self._drifts = source, drifts

    def move(self, index: int, u: Array, out: Array) -> None:
        """``out`` may be u."""
        if self._is_in_modes:
            self._modes.move(*self._drifts[index], u, out)
        elif not self._flows:
            out[...] = u
        else:
            for move in self._moves[index]:
                move(u, out)
                u = out
        if self._source is not None:
            out += self._responses[..., index, None]

    def passage(self, index: int, u: Array) -> Iterator[tuple[Array, Array]]:
        """States inside an uncapped drift, with the times for which they flow along each axis."""
        for axis, share in self._passes[index]:
            flow = self._flows[axis]
            for length, state in flow.passage(share * self._dt, u):
                yield length * np.eye(len(self._flows))[axis], state
            flow.over(share * self._dt, self._lanes)(u, after := np.empty_like(u))
            u = after


def _fastest(discrete: Discretisation) -> float:
    """The highest energy that a wave can have."""
    highest = sum(flow.modes[0].max() for flow in axis_flows(discrete))
    bath = cutoff_in(discrete.coefficients.latest)
    return float(highest if bath is None else min(highest, bath.reservoir.cutoff))


def _passes(axes: int, commute: bool) -> list[list[tuple[int, float]]]:
    """For each drift, its axes with their shares of the step. The whole reads alike backwards."""
    short, long = ([(axis, share) for axis in range(axes)] for share in (SHORT, LONG))
    if commute:
        return [short, long, short]
    halves = [(axis, LONG / 2) for axis in range(1, axes)]
    return [short, [*halves[::-1], long[0], *halves], short[::-1]]
