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
from .density_law import DensityLaw


@dataclass(frozen=True)
class Setting:
    """What a term may need to know to check its input."""

    mesh: Mesh
    degree: int
    clock: Clock


@dataclass(frozen=True)
class TermValues:
    """At the quadrature points, in

    du = -i (∇·(dispersion ∇u) + (linear + driven + nonlinear) u) dt - damping u dt - i u ∘ dW + dV
    """

    #: It stands still: the same array comes back until the user changes its data.
    linear: Array | None = None
    driven: Array | None = None
    nonlinear: DensityLaw | None = None
    #: λ, if that law is λ|u|².
    cubic: float | None = None
    #: One number for each point, or one matrix for all.
    dispersion: Array | None = None
    damping: Array | DensityLaw | None = None
    #: These make ΔW, ΔV and the random part of u(0) from the draws.
    noise: Synthesis | None = None
    forcing: Synthesis | None = None
    initial_noise: Synthesis | None = None

    @cached_property
    def potential(self) -> Array | None:
        if self.linear is None or self.driven is None:
            return self.driven if self.linear is None else self.linear
        return self.linear + self.driven


class DensityIntegrals(Protocol):
    """This rank's share of integrals over each sample of a batch."""

    def weighted(self, weight: Array) -> Array:
        """∫ weight |u|², for values at the quadrature points."""

    def primitive(self, law: DensityLaw) -> Array:
        """∫F(|u|²), where F' is the law and F(0) = 0."""


class Probe(Protocol):
    """Turns data into the entries of a fingerprint."""

    #: The number of quadrature points on this rank, and the length of the run.
    points: int
    duration: float

    def numbers(self, *numbers: float) -> Array: ...

    def field(self, values: Array, floor: float) -> Array:
        """For values at the quadrature points, each beside its own size or else ``floor``."""

    def own_scale(self, values: Array, most: float = ...) -> Array:
        """As ``field`` where nothing gives a floor."""

    def formula(self, expression: Expr) -> str:
        """The expression itself, if it depends on time: no set of times shows all of it."""

    def text(self, expression: Expr, **symbols: Expr) -> str:
        """The expression itself, in which the given terminals stay names."""


class Term(ABC):
    """One term. It describes itself, and holds nothing that changes."""

    #: The argument of ``Problem`` that gives it.
    keyword: ClassVar[str]
    #: Whether files of format 1 can tell it. They know nothing of the others.
    is_in_format_1: ClassVar[bool] = False
    #: The UFL behind it. It is evaluated again when a Constant or Function in there changes.
    inputs: tuple[Expr, ...]
    #: The Brownian motions of W that drive it.
    modes = 0

    @classmethod
    @abstractmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        """The term for a user's value, or None if that value leaves it out."""

    def quadrature_degree(self, degree: int) -> int:
        """The degree of quadrature that it wants by default, if that is above the usual."""
        return 0

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        """Raise or warn if it does not suit this discretisation, or the initial ``density``."""
        self.evaluator(quadrature)()

    def multiplier(self, density: Expr) -> Expr | None:
        """Its part of the real m in du = -i m u dt, in UFL, for the density |u|²."""
        return None

    def loss_rate(self, density: Expr) -> Expr | None:
        """Its part of γ in du = -γ u dt."""
        return None

    @abstractmethod
    def evaluator(self, quadrature: Quadrature) -> Callable[[], TermValues]:
        """A function that gives its present values."""

    def table_bytes(self, quadrature: Quadrature) -> int:
        """The memory that its values take on this rank, beyond one number for each point."""
        return 0

    def energy(self, values: TermValues, integrals: DensityIntegrals) -> Array | float:
        """Its part of the energy, beside the kinetic one."""
        return 0.0

    def canonical_fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint | None:
        """One that all ways to write the term share, if ``fingerprint`` is not that already."""
        return None

    @abstractmethod
    def fingerprint(self, values: TermValues, probe: Probe) -> Fingerprint:
        """What tells it from another such term, given its values at time 0. Files hold this."""
