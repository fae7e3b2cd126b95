"""What a term does to u, in the form in which schemes take it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

from ..cells.kernels import CellKernels
from ..cells.operators import Spectral
from ..noise.base import Synthesis
from ..noise.drivers import Draws, Driver
from ..support.types import Array, Comm


class Effect:
    """What a term does with its present values. A scheme applies it, or refuses the term."""

    #: For each of the term's noises that it reads, the modes at the quadrature points.
    noises: Mapping[Driver, Synthesis] = {}

    #: Whether only the tensor scheme can apply it.
    needs_axes = False
    #: If set, it takes the effects of all terms, and gives those that stand in this one's place.
    among: Callable[[Any], Iterable["Effect"]] | None = None

    def joined(self, other: Self) -> Self | None:
        """Give one effect that does the work of both, or None if there is no such effect."""
        return None

    def energy(self, cells: CellKernels, u: Array) -> Array | float:
        """This rank's share of its part in the energy, for each lane."""
        return 0.0


class Interval(NamedTuple):
    """The time of one step: from ``number`` times ``dt`` to the next multiple of ``dt``.

    Whole numbers name it, so that no round-off adds up, and so that it has its own draws.
    """

    number: int
    dt: float

    def at(self, share: float) -> float:
        """The time at which that share of it has passed."""
        return (self.number + share) * self.dt

    @property
    def halves(self) -> tuple["Interval", "Interval"]:
        return Interval(2 * self.number, self.dt / 2), Interval(2 * self.number + 1, self.dt / 2)


class Portion(NamedTuple):
    """A share of a step, and what the Brownian motions do in it."""

    dt: float
    share: float
    #: For all lanes. ``scale`` times these are the increments.
    draws: Draws
    scale: float
    #: For order 2, an additive noise enters this share of the step before the portion's middle.
    lead: float = 0.0

    @property
    def duration(self) -> float:
        """Its length of time."""
        return self.share * self.dt

    def increments(self, driver: Driver) -> Array:
        """They have a row for each mode, or a real and an imaginary row if it is complex."""
        return self.scale * self.draws[driver.name]


class LocalFlow(Effect, ABC):
    """An effect that moves u inside each cell. Derive from it, and write ``move``."""

    #: Whether it leaves ∫|u|² as it is.
    keeps_charge: bool
    #: Whether it leaves |u| as it is at every point.
    keeps_density = False
    #: Whether it may change places with any turn of the phase, such as that by W.
    commutes_with_turns = False
    is_linear = False
    #: Whether two moves in a row are the same as one move over both their shares.
    is_exact = False
    #: Whether it adds something that does not depend on u.
    is_additive = False
    #: Whether a scheme may scale what it adds, so that this balances a uniform damping exactly.
    is_balanced = True
    #: The noises of one family commute. Additive ones are a family too.
    family: str | None = None
    #: Whether it is the flow of its own ``energy``, which the equation then conserves in the sum.
    has_energy = False
    #: Flows act in the order of these numbers.
    place = 2

    @property
    def is_rough(self) -> bool:
        """Whether it holds a noise that is white in time."""
        return any(not driver.correlation_time for driver in self.noises)

    def prepare(self, cells: CellKernels, is_alone: bool) -> None:
        """Raise before any step if it does not suit. It ``is_alone`` if nothing couples to u."""

    def noise_phase(self, cells: CellKernels, dt: float, u: Array) -> tuple[float, float]:
        """Tell the monitor how far a step turns its noise's waves, and the power of dt in that."""
        return 0.0, 1.0

    @abstractmethod
    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        """Move the batch ``u`` over ``portion`` in place, or raise SolveFailure on all ranks.

        u has three axes: the unknowns, the real and the imaginary part, and the samples.
        ``cells.basis`` takes values at the quadrature points to unknowns by ``project``, and back
        by ``at_points``.
        """

    def commutes_with_all(self, comm: Comm) -> bool:
        """Whether, apart from its noises, it leaves a splitting with the order of its drift."""
        return False

    def may_overflow(self, comm: Comm) -> bool:
        return not self.keeps_charge


class StandIn(LocalFlow):
    """A flow that acts through another, and has its traits."""

    def __init__(self, flow: LocalFlow) -> None:
        self.flow, self.place, self.noises = flow, flow.place, flow.noises
        self.keeps_charge, self.keeps_density = flow.keeps_charge, flow.keeps_density
        self.is_additive, self.is_balanced = flow.is_additive, flow.is_balanced
        self.needs_axes, self.is_exact = flow.needs_axes, flow.is_exact


class Diffusive(LocalFlow):
    """A flow that damps each mode of an operator with second derivatives at a rate of its own."""

    @abstractmethod
    def operator(self, cells: CellKernels) -> Spectral: ...

    @abstractmethod
    def rates(self, values: Array) -> Array:
        """The rate at which it damps a mode, for each of the operator's eigenvalues."""

    @abstractmethod
    def diffusivity(self, dispersion: Array) -> Array:
        """Its coefficient of Δu in du. Both that and the dispersion are at the points."""


class DispersionValues(Effect):
    """a in ∇·(a∇u): one number for each quadrature point, or one matrix for all."""

    def __init__(self, values: Array) -> None:
        self.values = values


class DispersionFactor(Effect):
    """The factor on the dispersion, as a function of time."""

    needs_axes = True

    def __init__(self, at: Callable[[float], float]) -> None:
        self.at = at


class Gauge(Effect):
    """A in ∇ - iA, at the quadrature points: (points, axes)."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def joined(self, other: Self) -> Self:
        return type(self)(self.values + other.values)


class AtStart(Effect):
    """A flow that acts once, for a unit of time, on each sample's initial value."""

    def __init__(self, flow: LocalFlow) -> None:
        self.flow, self.noises = flow, flow.noises
