"""The monitor's figures, their limits, and how they add up over samples."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..mesh.features import FIELD_LIMIT
from ..support.types import Array

#: Periods of a run in which the phase is averaged over the samples.
PERIODS = 64
#: At this phase per step, the midpoint rule makes everything respond 6% too slowly.
PHASE_LIMIT = 0.5
DRIVE_LIMIT = 0.1
NOISE_SHARE_LIMIT = 0.04
ENERGY_LIMIT = 0.05
STEP_LIMIT = 0.02
POTENTIAL_LIMIT = 0.05
JUMP_LIMIT = 1e-3
#: A nonlinearity that compresses a wave amplifies errors. It divides the highest degree's limit by
#: up to the first of these, but leaves it the second times above the initial value's share.
FOCUSING_FACTOR, COMPRESSION = 20.0, 10.0
#: In standard deviations: how far white noise may stray before it counts as signal.
SCATTER = 5.0
#: A wave whose charge grows by this factor at once is only being filled, and has no size yet.
FILLING = 4.0
#: A figure below this counts as 0.
_ROUNDOFF = 1e-12

OF_THE_MESH = (
    "top_degree_share",
    "noise_share",
    "missed_potential",
    "missed_field",
    "initial_jumps",
)
_ALWAYS = ("phase", "noise_phase", "missed_drive", "top_degree_share", "noise_share", "step_error")
_LABELS = {
    "phase": "phase per step",
    "noise_phase": "phase per step of the noise's waves",
    "missed_drive": "relative error in the drive's impulse",
    "step_error": "relative error of one step",
    "energy_error": "relative drift of the energy",
    "top_degree_share": "share of charge in the highest degree",
    "noise_share": "share of the noise beyond the mesh",
    "missed_potential": "phase that the quadrature of the potential misjudges",
    "missed_field": "share of a field that the quadrature misjudges",
    "initial_jumps": "share of the initial value in jumps between cells",
}
#: The entries of ``Readings.totals``, after the number of samples.
TOTALS = "lost", "missed_potential"


def top_share_limit(degree: int) -> float:
    """A wave with this share of its charge in the highest degree has an error of about 2%."""
    return float(0.045 / degree**1.5) if degree else 0.01


def phase_of(lost: Array | float, kept: Array | float) -> Array:
    """The θ = ω dt for which lost : kept is θ²/4 : 1, as the midpoint rule divides a response."""
    return np.asarray(2 * np.sqrt(np.maximum(lost, 0) / np.maximum(kept, 1e-300)))


def lost_at(phase: Array | float) -> Array:
    """The inverse of ``phase_of``, as a share."""
    return np.asarray(np.square(phase) / (4 + np.square(phase)))


@dataclass(frozen=True, repr=False)
class Resolution:
    """The monitor's largest figures of a run. They are NaN where nothing was measured."""

    degree: int
    #: The angle by which the solution turns in a step, in radians.
    phase: float
    #: The same for the waves that the noise excites.
    noise_phase: float
    #: The relative error with which the steps integrate a term that depends on time.
    missed_drive: float
    #: The share of any sample's charge that lies in the highest polynomial degree.
    top_degree_share: float
    #: The share of the noise's variance that the mesh cannot hold, weighted by its heating.
    noise_share: float
    #: The limit on both phases, which depends on the scheme.
    phase_limit: float
    #: The relative L² distance between one step and two half steps, on the first sample.
    step_error: float = math.nan
    #: The drift of the energy relative to its size, if the equation conserves it.
    energy_error: float = 0.0
    #: The phase, in radians, that the quadrature's error in the potential adds up to.
    missed_potential: float = 0.0
    #: The largest share of any other field that the quadrature misjudges.
    missed_field: float = 0.0
    #: About the squared relative L² error that the initial value's jumps across facets cause.
    initial_jumps: float = 0.0
    #: By how much a nonlinearity lowers the limit on ``top_degree_share``.
    strictness: float = 1.0
    #: The figures of a stored run that only an earlier release measured, each with its limit.
    retired: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)

    def __getattr__(self, name: str) -> float:
        if name not in vars(self).get("retired", {}):
            raise AttributeError(f"Resolution has no {name}; its figures are {list(_LABELS)}.")
        return self.retired[name][0]

    @property
    def limits(self) -> dict[str, float]:
        """The limit of each figure that applies to the run, by its name."""
        top = top_share_limit(self.degree) / self.strictness
        limits = [self.phase_limit, self.phase_limit, DRIVE_LIMIT, STEP_LIMIT, ENERGY_LIMIT]
        limits += [top, NOISE_SHARE_LIMIT, POTENTIAL_LIMIT, FIELD_LIMIT, JUMP_LIMIT]
        found = {n: v for n, v in zip(_LABELS, limits) if n in _ALWAYS or getattr(self, n) > 0}
        return found | {name: limit for name, (_, limit) in self.retired.items()}

    @property
    def exceeded(self) -> list[str]:
        """The names of the figures above their limits."""
        return [name for name, limit in self.limits.items() if getattr(self, name) > limit]

    def describe(self, name: str) -> str:
        label = _LABELS.get(name, name.replace("_", " "))
        return f"{label} {getattr(self, name):.2g} (limit {self.limits[name]:.2g})"

    def __repr__(self) -> str:
        if math.isnan(self.phase):
            return "Resolution: not measured."
        usual = "phase", "step_error", "top_degree_share"
        shown = [n for n in self.limits if n in (*usual, *self.exceeded) and getattr(self, n) >= 0]
        heading = "NOT resolved" if self.exceeded else "Resolution"
        return f"{heading}: {'; '.join(map(self.describe, shown))}."


@dataclass(frozen=True)
class Readings:
    """What the monitor has seen. Sums and maxima, so that no order of samples matters."""

    #: For each period, sums over the readings of all samples, each beside its largest charge: of
    #: "lost" and "kept" of ``phase_of``, of the highest degree, and of the scatter of white noise.
    motion: Array = field(default_factory=lambda: np.zeros((4, PERIODS)))
    #: The largest value of each figure that was measured. ``passing_divisor`` is that of dt at
    #: which the step's error was seen to be small, and ``first_excess`` is minus the first step at
    #: which it was too large.
    largest: dict[str, float] = field(default_factory=dict)
    #: The number of finished samples, and the sum over them of each one's own largest figures.
    totals: Array = field(default_factory=lambda: np.zeros(1 + len(TOTALS)))
    #: As in ``Resolution``.
    retired: dict[str, Array] = field(default_factory=dict)

    def __add__(self, other: Readings) -> Readings:
        largest = _larger(self.largest, other.largest)
        retired = {n: np.maximum(v, self.retired.get(n, v)) for n, v in other.retired.items()}
        sums = self.motion + other.motion, largest, self.totals + other.totals
        return Readings(*sums, self.retired | retired)

    def squeezed(self, share: float) -> Readings:
        """As those of the first ``share`` of a longer run, which no sample has finished."""
        periods = (np.arange(PERIODS) * share).astype(int)
        motion = np.array([np.bincount(periods, row, PERIODS) for row in self.motion], dtype=float)
        return Readings(motion, self.largest, retired=self.retired)

    def worse_with(self, other: Readings) -> Readings:
        """As ``+``, for more of one path: the larger phase counts, and not the average."""
        worse = max(other, self, key=lambda readings: readings._averages()[0])
        return replace(worse, largest=_larger(self.largest, other.largest), totals=other.totals)

    def _averages(self) -> tuple[float, float]:
        """The mean phase and the mean share in the highest degree, each in its worst period."""
        lost, kept, top, scatter = self.motion
        doubt = SCATTER * scatter / math.sqrt(max(self.totals[0], 1))
        signal = np.maximum(lost + kept, 0) + doubt
        phases = phase_of(lost - doubt, np.maximum(signal - lost + doubt, doubt))
        return float(phases.max()), float(((top - doubt) / np.maximum(signal, 1e-300)).max())

    def figures(self, degree: int) -> Resolution:
        most = defaultdict(lambda: math.nan, self.largest)
        means = dict(zip(TOTALS, (self.totals[1:] / max(self.totals[0], 1)).tolist()))
        (phase, top), lost = self._averages(), means["lost"]
        phase = max(phase, float(phase_of(lost, 1 - lost)), np.fmax(most["initial_phase"], 0))
        return Resolution(
            degree,
            most["phase_scale"] * float(phase),
            most["noise_phase"],
            most["missed_drive"],
            max(most["top_degree_share"], top),
            most["noise_share"],
            most["phase_scale"] * PHASE_LIMIT,
            initial_jumps=float(np.fmax(most["initial_jumps"], 0)),
            strictness=float(np.fmax(most["strictness"], 1)),
            step_error=most["step_error"],
            energy_error=float(np.fmax(most["energy_error"], 0)),
            missed_potential=means["missed_potential"],
            missed_field=float(np.fmax(most["missed_field"], 0)),
            retired={name: (float(v), float(limit)) for name, (v, limit) in self.retired.items()},
        )

    def most(self, name: str) -> float:
        """An entry of ``largest``, or NaN if that figure was not measured."""
        return self.largest.get(name, math.nan)


def readings_with(**largest: float) -> Readings:
    known = {name: float(value) for name, value in largest.items() if not math.isnan(value)}
    return Readings(
        largest={name: 0.0 if abs(value) < _ROUNDOFF else value for name, value in known.items()}
    )


def _larger(ours: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    return ours | {name: max(value, ours.get(name, value)) for name, value in theirs.items()}
