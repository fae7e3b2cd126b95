"""A scheme, and the step that it compiles from the terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

from ..equation import AnyProblem
from ..flows.base import Effect, Interval, LocalFlow, Portion
from ..flows.cutoff import Cutoff
from ..kernels.layout import LANES, BatchState
from ..noise.drivers import Draws
from ..solvers import Allowance, Solver
from ..space import BatchKernels, DiscreteComponent, Discretisation, discretise
from ..space.coefficients import Effects
from ..support.types import Array, SolverParameters, Tree
from .checks import ChargeCheck


class MemoryNeed(NamedTuple):
    """Bytes on this rank: what stays for good, and what each sample of a batch adds."""

    kept: int
    per_sample: int


@dataclass(frozen=True)
class Scheme(ABC):
    """A way to step in time. It is a value: it holds options, and nothing that changes."""

    name: ClassVar[str]
    #: The batch that suits it on a large mesh.
    least_lanes: ClassVar[int] = LANES

    _: KW_ONLY
    solver_parameters: SolverParameters | None = None
    options_prefix: str | None = None

    @property
    def __essentials__(self) -> object:
        """What the ranks of a call compare."""
        return [value for name, value in vars(self).items() if name not in Scheme.__annotations__]

    @property
    @abstractmethod
    def uses_areas(self) -> bool:
        """Whether it draws the Lévy areas of the Brownian motions, beside their increments."""

    @property
    @abstractmethod
    def kick_times(self) -> tuple[tuple[float, float], ...]:
        """Where in a step it looks at the terms, and the weight of each look."""

    @property
    @abstractmethod
    def noisy_order(self) -> float:
        """The order of its paths under white noises that commute."""

    def discretise(self, problem: AnyProblem) -> Discretisation:
        """The problem on the spaces in which this scheme works."""
        return discretise(problem)

    def strong_order(self, discrete: Discretisation) -> float:
        """The order in dt of the root-mean-square error."""
        return min(self._strong_order(each.coefficients()) for each in discrete.components)

    def _strong_order(self, effects: Effects) -> float:
        noisy = [flow for flow in effects.flows if flow.noises]
        every = {_family(flow) for flow in noisy}
        rough = {_family(flow) for flow in noisy if flow.is_rough}
        if not rough:
            return 2.0
        # Below a cut-off, the modes of one noise do not commute either.
        if None in rough or len(rough) > 1 or ("scaling" in rough and effects.the(Cutoff)):
            return 0.5
        return self.noisy_order if every == rough else 1.0

    @abstractmethod
    def order_of_means(self, discrete: Discretisation) -> float:
        """The order in dt of the error in a mean, for the problem's present data."""

    @abstractmethod
    def memory_need(self, component: DiscreteComponent) -> MemoryNeed:
        """The need of one component's step, with its matrices and its solver."""

    @abstractmethod
    def takes(self, component: DiscreteComponent, effect: Effect) -> bool:
        """Whether it can apply an effect of that component."""

    @abstractmethod
    def step(self, kernels: BatchKernels, dt: float, allowance: Allowance) -> Step:
        """Prepare for steps of one length. The clock shows 0."""


class Stage(ABC):
    """A flow that reaches beyond the cells, such as a solve. It writes to another array."""

    @abstractmethod
    def move(self, portion: Portion, u: Array, out: Array) -> None: ...

    def joined(self, following: Stage) -> Stage | None:
        """Give one stage that does its work and then that of another, or None if there is none."""
        return None

    def passage(self, u: Array, out: Array) -> Iterator[tuple[float | Array, Array]]:
        """States between u and ``out``, each with the time for which its flux carries charge."""
        raise ValueError("This drift is no product of midpoint steps; use Padé's.")


class Move(NamedTuple):
    """A flow over a share of the step. A step is a list of these."""

    #: A local flow of the whole state, or a stage for each component.
    flow: LocalFlow | Sequence[Stage]
    share: float
    #: Which of the step's ``increments`` it takes.
    kick: int = 0
    #: As in ``Portion``.
    lead: float = 0.0


class Step(ABC):
    """A scheme made ready for one equation, one length of step and one size of batch."""

    #: What a stored run must agree in to be continued, beside the problem and dt.
    parameters: Tree
    #: For each component, how many times the midpoint rule's phase it turns as accurately.
    phase_scales: Sequence[float]
    #: Whether it conserves the energy to round-off wherever the equation does.
    keeps_energy: bool
    #: Whether a large increment of the noise costs accuracy by itself.
    feels_strong_noise = False

    def __init__(self, kernels: BatchKernels, dt: float) -> None:
        self.kernels, self.discrete, self.dt = kernels, kernels.discrete, dt
        #: For each component.
        self.checks = [
            ChargeCheck(*both) for both in zip(self.discrete.components, kernels.components)
        ]

    @property
    @abstractmethod
    def solver(self) -> Solver | None:
        """The solver that reports show, if it has any."""

    @property
    @abstractmethod
    def method(self) -> str:
        """How it solves, in words."""

    @property
    def has_sharp_kicks(self) -> bool:
        """Whether it applies a jump or a wall of the potential apart from the kinetic term."""
        return False

    @property
    def may_resonate(self) -> bool:
        """Whether short waves may resonate with the nonlinearity."""
        return False

    @abstractmethod
    def moves(self, state: BatchState, interval: Interval) -> Sequence[Move]:
        """The step from a state, with the values that the terms have during the interval."""

    @abstractmethod
    def increments(self, draws: Draws) -> Sequence[Draws]:
        """For each kick, the draws that give its increments when multiplied by its share of √dt."""

    @abstractmethod
    def check(self, u: Array) -> None:
        """Raise a SolveFailure if the step that ended in u went wrong."""

    def whole_increments(self, draws: Draws) -> Draws:
        """The draws that give the increments of the whole step, when multiplied by √dt."""
        return {each.name: draws[each.name][: each.rows] for each in self.discrete.equation.drivers}

    def admit(self, u: Array) -> None:  # noqa: B027
        """Take from an initial value what the steps cannot hold."""

    def turn_factor(self, component: int) -> complex:
        """The α + iβ of a ``StatePair`` around the step's last stage."""
        return 1.0


def _family(flow: LocalFlow) -> str | None:
    return "additive" if flow.is_additive else flow.family


def feels_a_noise(component: DiscreteComponent, rough: bool = False) -> bool:
    """Whether any noise of the steps is other than 0. With ``rough``, only white noises count."""
    known, equation = component.coefficients().noises, component.equation
    return any(
        driver.name not in known
        or not driver.modes.is_zero(known[driver.name], equation.quadrature)
        for driver in equation.drivers
        if not (rough and driver.correlation_time)
    )
