"""What white noise adds to the monitor's readings. It fills all modes on purpose."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ..discrete import Discretisation
from ..noise import WhiteNoise
from ..problem import Problem
from ..support.parallel import largest
from ..support.types import Array

#: States of pure white noise that are stepped once, to see how that reads.
PROBES = 8
#: Interactions move the noise between modes a little. This share of it is allowed for that.
_DRIFT = 0.02


class WhiteShare(NamedTuple):
    """The charges that white noise is expected to have brought."""

    charge: float = 0.0
    #: At most, in motion that the step does not resolve, and in the highest degree.
    lost: float = 0.0
    top: float = 0.0
    #: One sample's standard deviation of any of these.
    scatter: float = 0.0


class White:
    def __init__(self, problem: Problem, discrete: Discretisation) -> None:
        self._start, self._rate = (
            noise.variance * noise.count if isinstance(noise, WhiteNoise) else 0.0
            for noise in (problem.initial_noise, problem.forcing)
        )
        self._modes, self._discrete = problem.unknowns, discrete
        self._is_driven = any(
            problem.clock.drives(term.inputs) for term in problem.terms if term.keyword == "damping"
        )
        self._damping: tuple[object, float, bool] = None, 0.0, True
        #: The shares of pure white noise that read as lost, and as in the highest degree.
        self.shares = 1.0, 1.0

    def __bool__(self) -> bool:
        return bool(self._start or self._rate)

    def _least_damping(self) -> tuple[float, bool]:
        """A lower bound on γ, and whether that is γ itself."""
        if (rates := self._discrete.coefficients.latest.damping) is not self._damping[0]:
            least, is_exact, comm = 0.0, False, self._discrete.operators.comm
            if isinstance(rates, np.ndarray):
                least, most = -largest(comm, -rates), largest(comm, rates)
                is_exact = least == most and not self._is_driven
            self._damping = rates, least if is_exact else min(least, 0.0), is_exact
        return self._damping[1:]

    def at(self, t: float) -> WhiteShare:
        if not self:
            return WhiteShare()
        rate, is_exact = self._least_damping()
        exponent = min(-2 * rate * t, 100)
        charge = self._start * math.exp(exponent) + self._rate * t * float(exprel(exponent))
        doubt = _DRIFT + 2 / math.sqrt(PROBES * self._modes)
        lost, top = (min(share + doubt, 1.0) if is_exact else 1.0 for share in self.shares)
        return WhiteShare(charge, lost * charge, top * charge, charge / math.sqrt(self._modes))


def as_states(columns: Array) -> Array:
    """Pairs of real columns as faint complex states, on which any step is linear."""
    return 1e-15 * columns.reshape(len(columns), 2, PROBES)
