"""What a term does to u, in the form in which schemes take it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple, Self

from ..noise.base import Synthesis
from ..noise.drivers import Draws, Driver
from ..support.types import Array, Comm
from .kernels import CellKernels


class Effect:
    """With the term's present values. A scheme applies it, or refuses the term."""

    #: For each of the term's noises that it reads, the modes at the quadrature points.
    noises: Mapping[Driver, Synthesis] = {}

    def joined(self, other: Self) -> Self | None:
        """One that does the work of both, if there is such."""
        return None

    def energy(self, cells: CellKernels, u: Array) -> Array | float:
        """This rank's share of its part in the energy, for each lane."""
        return 0.0


class Portion(NamedTuple):
    """A share of a step, and what the Brownian motions do in it."""

    dt: float
    share: float
    #: For all lanes. ``scale`` times these are the increments.
    draws: Draws
    scale: float

    @property
    def duration(self) -> float:
        return self.share * self.dt

    def increments(self, driver: Driver) -> Array:
        """(modes, lanes). For a complex noise, each mode has a real and then an imaginary row."""
        return self.scale * self.draws[driver.name]


class LocalFlow(Effect, ABC):
    """An effect that moves u inside each cell."""

    keeps_charge: bool
    #: Whether it leaves |u| as it is at every point.
    keeps_density = False
    #: Whether it may change places with any turn of the phase, such as that by W.
    commutes_with_turns = False
    is_linear = False
    #: Whether it adds something that does not depend on u.
    is_additive = False
    #: False if it is the flow of its own ``energy``, so that the whole equation conserves the sum.
    does_work = True
    #: Flows act in the order of these numbers.
    place = 2

    @abstractmethod
    def move(self, cells: CellKernels, portion: Portion, u: Array) -> None:
        """Take the batch ``u`` through ``portion`` in place, or raise SolveFailure on all ranks."""

    def move_into(self, cells: CellKernels, portion: Portion, u: Array, out: Array) -> None:
        out[...] = u
        self.move(cells, portion, out)

    def commutes_with_all(self, comm: Comm) -> bool:
        """Whether, apart from its noises, it leaves a splitting with the order of its drift."""
        return False

    def may_overflow(self, comm: Comm) -> bool:
        return not self.keeps_charge


class DispersionValues(Effect):
    """a in ∇·(a∇u): one number for each quadrature point, or one matrix for all."""

    def __init__(self, values: Array) -> None:
        self.values = values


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
