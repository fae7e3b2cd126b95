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
from ..kernels.layout import BatchState
from ..schemes import Integrator
from ..solvers import Allowance
from ..support.parallel import total
from ..support.types import Array
from .advice import DIVISORS
from .figures import FILLING, SCATTER, STEP_LIMIT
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

    start: Array
    whole: Array
    halves: Array


class StepError:
    """For the first lane of an integrator's states. ``whites`` has each component's white noise.

    Make it before the integrator holds a state.
    """

    def __init__(
        self, integrator: Integrator, whites: Sequence[White], allowance: Allowance
    ) -> None:
        self._integrator, self._whites, self._allowance = integrator, whites, allowance
        self._comm = integrator.problem.mesh.comm
        self._white_shares = self._shares_of_white() if any(whites) else np.zeros(len(whites))

    def _shorter(self, divisor: float) -> Integrator:
        ours = self._integrator
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given once
            return ours.scheme.integrator(ours.problem, ours.dt / divisor, 1, self._allowance)

    @cached_property
    def _half(self) -> Integrator:
        return self._shorter(2)

    def trial(self, state: BatchState) -> Trial | None:
        """None if a step fails, which is the run's own to report. ``state`` stays as it is."""
        start = state.u[..., :1]
        try:
            whole = self._integrator.advance_without_noise(state).u[..., 0].copy()
            half = self._half.state_at(state.samples[:1], 2 * state.step, start)
            for _ in range(2):
                half = self._half.advance_without_noise(half)
        except ConvergenceError:
            return None
        return Trial(start[..., 0].copy(), whole, half.u[..., 0].copy())

    def _charges(self, *states: Array) -> Array:
        """Of each component: (states, components)."""
        count = len(self._whites)
        return total(self._comm, [[np.vdot(v, v) for v in np.split(u, count)] for u in states])

    def _shares_of_white(self) -> Array:
        """The squared distance that a unit of white noise on the initial value adds."""
        integrator = self._integrator
        start = integrator.discrete.initial_state()
        noise = np.tile(white_probes(integrator.discrete.basis, 2), (len(self._whites), 1))
        most = np.full(len(self._whites), 4.0)  # for two states in opposite phase
        if (bare := self.trial(integrator.state_at([0], 0, start[..., None]))) is None:
            return most
        # So faint that the step is linear in it.
        size = self._charges(bare.start, bare.whole).max() or 1e-18
        noise *= 1e-6 * math.sqrt(size / self._charges(noise).sum())
        if (noisy := self.trial(integrator.state_at([0], 0, (start + noise)[..., None]))) is None:
            return most
        added, given = self._charges(noisy.whole - noisy.halves - bare.whole + bare.halves, noise)
        return np.where([white.is_thermal for white in self._whites], most, added / given)

    def figure(self, trial: Trial, t: float, largest_charges: Array) -> float:
        """Of the worst component, beside its largest norm so far."""
        before, after, squares = self._charges(trial.start, trial.whole, trial.whole - trial.halves)
        for index, (white, share) in enumerate(zip(self._whites, self._white_shares)):
            expected = white.at(t)
            # The share comes from one probe, which scatters as much as the sample does.
            doubt = SCATTER * math.sqrt(8 * share) * expected.scatter
            squares[index] -= (share + DRIFT) * expected.charge + doubt
        sizes = np.maximum(largest_charges, after)
        counts = (after <= FILLING * before) & (sizes > _NOTHING * sizes.max())
        return math.sqrt(np.max(squares[counts] / sizes[counts], initial=0.0))

    def passing_divisor(self, trial: Trial, step: int, largest_charges: Array) -> float:
        """The first divisor of dt that is well within the limit, from the same state; or inf."""
        for divisor in DIVISORS[(DIVISORS > 1) & (DIVISORS * _SHORTEST <= 1)]:
            shorter = self._shorter(divisor)
            measure = StepError(shorter, self._whites, self._allowance)
            state = shorter.state_at([0], round(divisor) * step, trial.start[..., None])
            with suppress(ConvergenceError):
                # A part that decays quickly must first forget what the long steps made of it.
                for _ in range(_SETTLING_STEPS):
                    state = shorter.advance_without_noise(state)
                found = measure.trial(state)
                if found and measure.figure(found, state.t, largest_charges) < _AIM:
                    return float(divisor)
        return math.inf
