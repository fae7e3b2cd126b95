"""The shape that every term of the equation has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self

from ..mesh.quadrature import Quadrature
from ..noise.base import Synthesis
from ..support.firedrake_types import Expr, Mesh
from ..support.types import Array, Fingerprint
from .clock import Clock


@dataclass(frozen=True)
class Setting:
    """What a term may need to know to check its input."""

    mesh: Mesh
    clock: Clock


@dataclass(frozen=True)
class TermValues:
    """At the quadrature points, in du = -i (linear + driven + cubic |u|²) u dt - i u ∘ dW."""

    #: It stands still: the same array comes back until the user changes its data.
    linear: Array | None = None
    cubic: float | None = None
    #: Makes ΔW from the draws.
    noise: Synthesis | None = None
    driven: Array | None = None

    @cached_property
    def potential(self) -> Array | None:
        if self.linear is None or self.driven is None:
            return self.driven if self.linear is None else self.linear
        return self.linear + self.driven


class DensityIntegrals(Protocol):
    """This rank's share of integrals over each sample of a batch."""

    def weighted(self, weight: Array) -> Array:
        """∫ weight |u|², for values at the quadrature points."""

    def quartic(self) -> Array:
        """∫|u|⁴."""


class Probe(Protocol):
    """Turns data into the entries of a fingerprint."""

    #: The number of quadrature points on this rank, and the length of the run.
    points: int
    duration: float

    def numbers(self, *numbers: float) -> Array: ...

    def field(self, values: Array, floor: float) -> Array:
        """For values at the quadrature points, each beside its own size or else ``floor``."""

    def formula(self, expression: Expr) -> str:
        """The expression itself, if it depends on time: no set of times shows all of it."""


class Term(ABC):
    """One term. It describes itself, and holds nothing that changes."""

    #: The argument of ``Problem`` that gives it.
    keyword: ClassVar[str]
    #: The UFL behind it. It is evaluated again when a Constant or Function in there changes.
    inputs: tuple[Expr, ...]
    #: The Brownian motions that drive it.
    modes = 0

    @classmethod
    @abstractmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        """The term for a user's value, or None if that value leaves it out."""

    def quadrature_degree(self, degree: int) -> int:
        """The degree of quadrature that it wants by default, if that is above the usual."""
        return 0

    def check_on(self, quadrature: Quadrature, degree: int) -> None:
        """Raise or warn if it does not suit this discretisation."""
        self.evaluator(quadrature)()

    @abstractmethod
    def multiplier(self, density: Expr) -> Expr | None:
        """Its part of the real m in du = -i m u dt, in UFL, for the density |u|²."""

    @abstractmethod
    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        """A function that gives its present values."""

    def table_bytes(self, quadrature: Quadrature) -> int:
        """The memory that its values take on this rank, beyond one number for each point."""
        return 0

    @abstractmethod
    def energy(self, values: TermValues, integrals: DensityIntegrals) -> Array | float:
        """Its part of the energy."""

    @abstractmethod
    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        """What tells it from another such term, given its values at time 0. Files hold this."""
