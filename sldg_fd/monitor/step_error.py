"""The error of a step, measured: the distance between one step and two of half the length."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..cells.sources import white_probes
from ..errors import AccuracyWarning, ConvergenceError
from ..flows.base import Interval
from ..kernels.layout import BatchState
from ..schemes import Integrator
from ..solvers import Allowance
from ..support.parallel import total
from ..support.types import Array
from .advice import DIVISORS
from .figures import FILLING, SCATTER, STEP_LIMIT, Readings, readings_with
from .white import DRIFT, White

#: A step that is advised has been seen to stay below this, which leaves room for later states.
_AIM = STEP_LIMIT / 4
#: The search for that step ends at this share of dt.
_SHORTEST = 1e-6
_SETTLING_STEPS = 3
#: Of the largest component's charge. Below it, a component holds only round-off.
_NOTHING = 1e-20


class Trial(NamedTuple):
    """One sample's state, and where one step and two half steps take it: (unknowns, 2)."""

    interval: Interval
    start: Array
    whole: Array
    halves: Array


class StepError:
    """It measures on the first lane of a batch. ``whites`` has each component's white noise.

    Make it before the integrator holds a state.
    """

    def __init__(
        self, integrator: Integrator, dt: float, whites: Sequence[White], allowance: Allowance
    ) -> None:
        self._integrator, self._whites, self._allowance = integrator, whites, allowance
        self._comm = integrator.equation.mesh.comm
        self.white_shares = self._shares_of_white(integrator, dt)

    @cached_property
    def _alone(self) -> Integrator:
        """It takes the shorter steps, of one sample."""
        ours = self._integrator
        return Integrator(ours.scheme, ours.discrete, 1, self._allowance)

    def _prepare(self, dt: float) -> None:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given once
            self._alone.step(dt)

    def trial(
        self,
        state: BatchState,
        interval: Interval,
        by: Integrator | None = None,
        end: BatchState | None = None,
    ) -> Trial | None:
        """It is None if a step fails, which the run itself reports. ``state`` stays as it is.

        ``end`` is the state after the whole step without noise, if that is known.
        """
        start = state.u[..., :1].copy()
        self._prepare(interval.dt / 2)
        try:
            end = end or (by or self._integrator).advance_without_noise(state, interval)
            whole = end.u[..., 0].copy()
            half = self._alone.state_at(state.samples[:1], state.step, state.t, start)
            for each in interval.halves:
                half = self._alone.advance_without_noise(half, each)
        except ConvergenceError:
            return None
        return Trial(interval, start[..., 0], whole, half.u[..., 0].copy())

    def _charges(self, *states: Array) -> Array:
        """The charge of each component of some states, as (states, components)."""
        count = len(self._whites)
        return total(self._comm, [[np.vdot(v, v) for v in np.split(u, count)] for u in states])

    def _shares_of_white(self, integrator: Integrator, dt: float) -> Array:
        """The squared distance that a unit of white noise on the initial value adds."""
        if not any(self._whites):
            return np.zeros(len(self._whites))

        def trial_from(u: Array) -> Trial | None:
            state = integrator.state_at([0], 0, 0.0, u[..., None])
            return self.trial(state, Interval(0, dt), integrator)

        with integrator.equation.clock.at(0.0):
            start = integrator.discrete.initial_state()
        noise = np.tile(white_probes(integrator.discrete.basis, 2), (len(self._whites), 1))
        most = np.full(len(self._whites), 4.0)  # for two states in opposite phase
        bare = trial_from(start)
        if bare is None:
            return most
        # So faint that the step is linear in it.
        size = self._charges(bare.start, bare.whole).max() or 1e-18
        noise *= 1e-6 * math.sqrt(size / self._charges(noise).sum())
        noisy = trial_from(start + noise)
        if noisy is None:
            return most
        added, given = self._charges(noisy.whole - noisy.halves - bare.whole + bare.halves, noise)
        return np.where([white.is_thermal for white in self._whites], most, added / given)

    def figure(self, trial: Trial, white_shares: Array, largest_charges: Array) -> float:
        """The error of the worst component, beside its largest norm so far."""
        before, after, squares = self._charges(trial.start, trial.whole, trial.whole - trial.halves)
        for index, (white, share) in enumerate(zip(self._whites, white_shares)):
            expected = white.at(trial.interval.at(0))
            # The share comes from one probe, which scatters as much as the sample does.
            doubt = SCATTER * math.sqrt(8 * share) * expected.scatter
            squares[index] -= (share + DRIFT) * expected.charge + doubt
        sizes = np.maximum(largest_charges, after)
        counts = (after <= FILLING * before) & (sizes > _NOTHING * sizes.max())
        return math.sqrt(np.max(squares[counts] / sizes[counts], initial=0.0))

    def passing_divisor(self, trial: Trial, largest_charges: Array) -> float:
        """The first divisor of dt that is well within the limit, from the same state; or inf."""
        alone, (number, whole_dt) = self._alone, trial.interval
        for divisor in DIVISORS[(DIVISORS > 1) & (DIVISORS * _SHORTEST <= 1)]:
            dt, first = whole_dt / divisor, round(divisor) * number
            self._prepare(dt)
            white_shares = self._shares_of_white(alone, dt)
            state = alone.state_at([0], first, first * dt, trial.start[..., None])
            with suppress(ConvergenceError):
                # A part that decays quickly must first forget what the long steps made of it.
                for _ in range(_SETTLING_STEPS):
                    state = alone.advance_without_noise(state, Interval(state.step, dt))
                found = self.trial(state, Interval(state.step, dt), alone)
                if found and self.figure(found, white_shares, largest_charges) < _AIM:
                    return float(divisor)
        return math.inf


class StepErrorWatch:
    """Follows the first sample of a batch. ``charges`` has the largest of each component."""

    def __init__(self, measure: StepError, charges: Array) -> None:
        self._measure, self._charges = measure, charges
        #: An error above this calls for a new search for a step that passes.
        self._unanswered = STEP_LIMIT

    def read(self, trial: Trial) -> Readings:
        error = self._measure.figure(trial, self._measure.white_shares, self._charges)
        if error <= self._unanswered:
            return readings_with(step_error=error)
        self._unanswered = 2 * error  # the step that is found has room for that
        divisor = self._measure.passing_divisor(trial, self._charges)
        first_excess = -trial.interval.number - 1
        return readings_with(step_error=error, passing_divisor=divisor, first_excess=first_excess)
