"""What white noise adds to the monitor's readings. It fills all modes on purpose."""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy.special import exprel

from ..flows.cutoff import cutoff_in
from ..flows.loss import Decay
from ..flows.thermal import Thermal
from ..noise import Noise, WhiteNoise
from ..space import BoxSpace, DiscreteComponent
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
    """The step resolves the energies below ``slow``."""

    def __init__(self, component: DiscreteComponent, slow: float) -> None:
        equation = component.equation
        bath = component.coefficients.latest.the(Thermal)
        own = bath.noises if bath else {}
        #: For a temperature of 1, the charge in a bath's fast and short waves, and their number.
        self._thermal = _thermal_waves(component, bath, slow) if bath and own else None
        self.is_thermal, self._temperature = self._thermal is not None, 0.0
        self._modes, self._comm = equation.unknowns, equation.mesh.comm
        cutoff = cutoff_in(component.coefficients.latest)
        if cutoff < math.inf:
            self._modes = int(cast("BoxSpace", component.space).waves_below(cutoff)[1].sum())
        self._start, self._rate = (
            self._modes
            / equation.unknowns
            * sum(_white_charge(d.modes) for d in drivers if d.is_complex and d not in own)
            for drivers in (equation.initial_drivers, equation.drivers)
        )
        self._coefficients = component.coefficients
        flows = component.coefficients.latest.flows
        #: Whether the noise's charge follows from one constant rate of damping.
        self._is_plain = not component.coefficients.is_driven(Decay) and all(
            f.keeps_charge or isinstance(f, Decay) or (f.is_additive and f.is_balanced)
            for f in flows
        )
        #: The shares of pure white noise that read as lost, and as in the highest degree.
        self.shares = 1.0, 1.0

    def __bool__(self) -> bool:
        return bool(self._start or self._rate or self._thermal)

    def _least_damping(self) -> tuple[float, bool]:
        """A lower bound on γ, and whether that is γ itself."""
        decay = self._coefficients.latest.the(Decay)
        least, most = decay.extremes(self._comm) if decay else (0.0, 0.0)
        is_exact = least == most and self._is_plain
        return least if is_exact else min(least, 0.0), is_exact

    def at(self, t: float) -> WhiteShare:
        if not self:
            return WhiteShare()
        rate, is_exact = self._least_damping()
        exponent = min(-2 * rate * t, 100)
        charge = self._start * math.exp(exponent) + self._rate * t * float(exprel(exponent))
        doubt = DRIFT + 2 / math.sqrt(PROBES * self._modes)
        lost, top = (min(share + doubt, 1.0) if is_exact else 1.0 for share in self.shares)
        scatter = charge / math.sqrt(self._modes)
        bath = self._coefficients.latest.the(Thermal)
        if self._thermal and bath:
            self._temperature = max(self._temperature, bath.reservoir.temperature)
            heat = self._temperature * self._thermal[0]
            charge, scatter = charge + heat, scatter + heat / math.sqrt(self._thermal[1])
        return WhiteShare(charge, lost * charge, top * charge, scatter)


def _thermal_waves(component: DiscreteComponent, bath: Thermal, slow: float) -> tuple[float, float]:
    """An upper bound, from Weyl's law for the number of waves below an energy."""
    equation = component.equation
    dimension, size = equation.dimension, component.space.dispersion_size
    volume = float(equation.quadrature.integrate(np.ones(equation.quadrature.size)))
    edges = np.geomspace(0.5, equation.unknowns, 200)
    numbers, counts = np.sqrt(edges[1:] * edges[:-1]), np.diff(edges)
    ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
    energies = size * (2 * np.pi * (numbers / (ball * volume)) ** (1 / dimension)) ** 2
    is_fast = (energies > slow) | (numbers > equation.unknowns / 4**dimension) | (not size)
    counts *= is_fast & (energies < cutoff_in(component.coefficients.latest))
    gaps = energies + abs(min(bath.reservoir.chemical_potential, 0)) * (not size)
    return float(counts @ (1 / (gaps + 1e-30))), max(counts.sum(), 1.0)


def _white_charge(noise: Noise) -> float:
    return noise.variance * noise.count if isinstance(noise, WhiteNoise) else 0.0


def as_states(columns: Array) -> Array:
    """Pairs of real columns as faint complex states, on which any step is linear."""
    return 1e-15 * columns.reshape(len(columns), 2, PROBES)
