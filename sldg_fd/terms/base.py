"""The shape that every term of the equation has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias, TypeVar

from ..cells.kernels import CellKernels
from ..cells.laws import DensityLaw
from ..flows.base import Effect
from ..mesh.quadrature import Quadrature
from ..noise.drivers import Driver
from ..reading.fields import FieldReader
from ..support.firedrake_types import Expr, Mesh
from ..support.types import Array, Fingerprint
from .clock import Clock

T = TypeVar("T", bound="Term")
#: What a term does at present: one effect, or several.
Values: TypeAlias = Effect | Iterable[Effect]


def effects_in(values: Values) -> list[Effect]:
    return [values] if isinstance(values, Effect) else list(values)


@dataclass(frozen=True)
class Setting:
    """What a term may need to know to check its input."""

    mesh: Mesh
    degree: int
    clock: Clock
    #: Those that come before it in ``TERMS``.
    terms: tuple["Term", ...] = ()
    #: For a system's own terms, its components.
    names: tuple[str, ...] = ()

    def term(self, kind: type[T]) -> T | None:
        return next((term for term in self.terms if isinstance(term, kind)), None)

    @property
    def read(self) -> FieldReader:
        """Its ``real(name, value)`` reads a user's field, as ``Problem`` does."""
        return FieldReader(self.mesh, self.clock.constants)

    def refuse_time(self, name: str, expressions: Iterable[Expr]) -> None:
        if self.clock.drives(expressions):
            raise ValueError(f"{name} depends on time, which it may not; use a fixed one.")


class DensityIntegrals(NamedTuple):
    """This rank's share of integrals over each lane of the batch ``u``."""

    cells: CellKernels
    u: Array

    def weighted(self, weight: Array) -> Array:
        """∫ weight |u|², for values at the quadrature points."""
        return self.cells.density_integrals(self.u, weight)

    def primitive(self, law: DensityLaw) -> Array:
        """∫F(|u|²), where F' is the law and F(0) = 0."""
        return self.cells.primitive(law, self.u)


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
    """One term of the equation. Derive from it, and append your class to ``terms.TERMS``."""

    #: The argument of ``Problem`` that gives it.
    keyword: ClassVar[str]
    #: The UFL behind it. It is evaluated again when a Constant or Function in there changes.
    inputs: tuple[Expr, ...]
    #: The Brownian motions that drive it.
    noises: tuple[Driver, ...] = ()
    #: Of a system's term, whether it is linear in the components.
    is_linear: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        """Make the term for a user's value, or give None if that value leaves it out."""

    @property
    def __essentials__(self) -> object:
        """What the ranks of a call compare."""
        return [self.inputs, [driver.modes for driver in self.noises]]

    def quadrature_degree(self, degree: int) -> int:
        """The degree of quadrature that it wants by default, if that is above the usual."""
        return 0

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        """Raise or warn if it does not suit this discretisation, or the initial ``density``."""
        for driver in self.noises:
            driver.modes.check(quadrature, degree)
        if not self.noises:
            self.evaluator(quadrature)()

    def multiplier(self, density: Expr) -> Expr | None:
        """Its part of the real m in du = -i m u dt, in UFL, for a density."""
        return None

    def gauge(self) -> Expr | None:
        """Its part of A in ∇ - iA."""
        return None

    def loss_rate(self, density: Expr) -> Expr | None:
        """Its part of γ in du = -γ u dt."""
        return None

    def rates(self, density: Expr) -> list[Expr]:
        """The scalars by which it acts. The monitor checks how well steps sample them in time."""
        return [r for r in (self.multiplier(density), self.loss_rate(density)) if r is not None]

    def fields(self) -> list[Expr]:
        """Its scalars that may vary in space. They are checked for features between the points."""
        return [each for each in self.inputs if not each.ufl_shape]

    @abstractmethod
    def evaluator(self, quadrature: Quadrature) -> Callable[[], Values]:
        """Give a function that makes its present effects. Their kinds must stay the same."""

    def energy(self, values: Any, integrals: DensityIntegrals) -> Array | float:
        """Its part of the energy, beside the kinetic one, for what its evaluator gave."""
        return sum((effect.energy(*integrals) for effect in effects_in(values)), 0.0)

    @abstractmethod
    def fingerprint(self, values: Any, probe: Probe) -> Fingerprint:
        """Give the numbers that tell it from another such term, from its effects at time 0.

        Files hold them. All ways to write one term should give the same.
        """
