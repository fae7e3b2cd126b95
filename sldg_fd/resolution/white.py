"""What white noise adds to the monitor's readings. It fills all modes on purpose."""

import math
from typing import NamedTuple

from scipy.special import exprel

from ..cells.flows import Decay, DensityDecay
from ..discrete import Discretisation
from ..noise import Noise, WhiteNoise
from ..problem import Problem
from ..support.types import Array

#: States of pure white noise that are stepped once, to see how that reads.
PROBES = 8
#: Interactions move the noise between modes a little. This share of it is allowed for that.
DRIFT = 0.02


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
            sum(_white_charge(d.modes) for d in drivers if d.is_complex)
            for drivers in (problem.initial_drivers, problem.drivers)
        )
        self._modes, self._comm = problem.unknowns, problem.mesh.comm
        self._coefficients = discrete.coefficients
        self._is_driven = discrete.coefficients.is_driven(Decay)
        #: The shares of pure white noise that read as lost, and as in the highest degree.
        self.shares = 1.0, 1.0

    def __bool__(self) -> bool:
        return bool(self._start or self._rate)

    def _least_damping(self) -> tuple[float, bool]:
        """A lower bound on γ, and whether that is γ itself."""
        effects = self._coefficients.latest
        least, most = decay.extremes(self._comm) if (decay := effects.the(Decay)) else (0.0, 0.0)
        is_exact = least == most and not self._is_driven and not effects.the(DensityDecay)
        return least if is_exact else min(least, 0.0), is_exact

    def at(self, t: float) -> WhiteShare:
        if not self:
            return WhiteShare()
        rate, is_exact = self._least_damping()
        exponent = min(-2 * rate * t, 100)
        charge = self._start * math.exp(exponent) + self._rate * t * float(exprel(exponent))
        doubt = DRIFT + 2 / math.sqrt(PROBES * self._modes)
        lost, top = (min(share + doubt, 1.0) if is_exact else 1.0 for share in self.shares)
        return WhiteShare(charge, lost * charge, top * charge, charge / math.sqrt(self._modes))


def _white_charge(noise: Noise) -> float:
    return noise.variance * noise.count if isinstance(noise, WhiteNoise) else 0.0


def as_states(columns: Array) -> Array:
    """Pairs of real columns as faint complex states, on which any step is linear."""
    return 1e-15 * columns.reshape(len(columns), 2, PROBES)
