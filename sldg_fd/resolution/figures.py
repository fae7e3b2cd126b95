"""The monitor's figures, their limits, and how they add up over samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..support.types import Array

#: Periods of a run in which the phase is averaged over the samples.
PERIODS = 64
#: At this phase per step, the midpoint rule makes everything respond 6% too slowly.
PHASE_LIMIT = 0.5
DRIVE_LIMIT = 0.1
NOISE_SHARE_LIMIT = 0.04

IN_TIME = ("phase", "noise_phase", "missed_drive")
IN_SPACE = ("top_degree_share", "noise_share")
_LABELS = {
    "phase": "phase per step",
    "noise_phase": "phase per step of the noise's waves",
    "missed_drive": "relative error in the drive's impulse",
    "top_degree_share": "share of charge in the highest degree",
    "noise_share": "share of the noise beyond the mesh",
}


def top_share_limit(degree: int) -> float:
    """A wave with this share of its charge in the highest degree has an error of about 2%."""
    return float(0.045 / degree**1.5) if degree else 0.01


def phase_of(lost: Array | float, kept: Array | float) -> Array:
    """The θ = ω dt for which lost : kept is θ²/4 : 1, as the midpoint rule divides a response."""
    return np.asarray(2 * np.sqrt(lost / np.maximum(kept, 1e-300)))


@dataclass(frozen=True, repr=False)
class Resolution:
    """The largest figures of a run. They are NaN where nothing was measured."""

    degree: int
    #: ω dt in radians, for the frequencies of the solution.
    phase: float
    #: k² dt in radians, for the wavenumbers k by which the noise heats.
    noise_phase: float
    #: The error in the impulse ∫Q dt of a driven potential, beside that impulse.
    missed_drive: float
    #: Of any sample. For degree 0, the share that degree 1 would hold.
    top_degree_share: float
    #: The share of the noise's variance that the mesh cannot hold, weighted by its heating.
    noise_share: float
    #: The limit on both phases, which depends on the scheme.
    phase_limit: float

    @property
    def limits(self) -> dict[str, float]:
        top = top_share_limit(self.degree)
        return dict(
            zip(_LABELS, (self.phase_limit, self.phase_limit, DRIVE_LIMIT, top, NOISE_SHARE_LIMIT))
        )

    @property
    def exceeded(self) -> list[str]:
        """The names of the figures above their limits."""
        return [name for name, limit in self.limits.items() if getattr(self, name) > limit]

    def describe(self, name: str) -> str:
        return f"{_LABELS[name]} {getattr(self, name):.2g} (limit {self.limits[name]:.2g})"

    def __repr__(self) -> str:
        if math.isnan(self.phase):
            return "Resolution: not measured."
        shown = [n for n in _LABELS if n in ("phase", "top_degree_share", *self.exceeded)]
        heading = "NOT resolved" if self.exceeded else "Resolution"
        return f"{heading}: {'; '.join(map(self.describe, shown))}."


@dataclass(frozen=True)
class Readings:
    """What the monitor has seen. Sums and maxima, so that no order of samples matters."""

    #: For each period, the sums over samples of the shares "lost" and "kept" of ``phase_of``.
    motion: Array = field(default_factory=lambda: np.zeros((2, PERIODS)))
    #: The other four figures of ``Resolution``, what to divide dt by, and the scheme's phase scale.
    largest: Array = field(default_factory=lambda: np.full(6, np.nan))

    def __add__(self, other: Readings) -> Readings:
        return Readings(self.motion + other.motion, np.fmax(self.largest, other.largest))

    def squeezed(self, share: float) -> Readings:
        """As those of the first ``share`` of a longer run."""
        periods = (np.arange(PERIODS) * share).astype(int)
        return Readings(
            np.array([np.bincount(periods, row, PERIODS) for row in self.motion]), self.largest
        )

    def worse_with(self, other: Readings) -> Readings:
        """As ``+``, but the larger phase counts, and not the average."""
        motion = max(other.motion, self.motion, key=lambda sums: phase_of(*sums).max())
        return Readings(motion, np.fmax(self.largest, other.largest))

    def figures(self, degree: int) -> Resolution:
        noise_phase, missed, top, noise_share, _, scale = self.largest.tolist()
        phase = scale * float(phase_of(*self.motion).max())
        return Resolution(degree, phase, noise_phase, missed, top, noise_share, scale * PHASE_LIMIT)

    @property
    def dt_divisor(self) -> float:
        return float(self.largest[4])
