"""The drift of a splitting: the flow of the kinetic operator, and of any effects that it holds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..equation.problem import Problem
from ..flows.base import DispersionValues, Effect
from ..kernels.layout import StateLayout
from ..solvers import Allowance, Solver
from ..space.coefficients import Effects
from ..support.types import Array, Tree
from .base import Integrator, MemoryNeed


class Stage(ABC):
    """One factor of a drift. It is linear, and keeps the charge."""

    solver: Solver | None = None
    #: For slow waves, it is (conj(root) + x) / (root - x), where the whole drift is exp(x).
    root: complex = 2.0
    #: The length of the midpoint step that it equals, but for a turn of the phase; if it does.
    midpoint_length: float | None = None

    def adopt(self, effects: Effects) -> None:  # noqa: B027
        """Take those that its drift ``holds``: before the first step, and when they change."""

    @abstractmethod
    def move(self, u: Array, out: Array) -> None:
        """Write the batch ``u``, moved, into ``out``."""

    def move_and_count(self, u: Array, out: Array, sums: Array) -> None:
        """As ``move``; and add this rank's share of each lane's charge, and of its change."""
        self.move(u, out)
        before, after = StateLayout.charges(u), StateLayout.charges(out)
        sums += before, after - before


class Drift(ABC):
    """A value, like a scheme. The splitting's kicks take the local flows that it does not hold."""

    holds: ClassVar[tuple[type[Effect], ...]] = (DispersionValues,)

    @property
    @abstractmethod
    def order(self) -> float:
        """That of its own error; infinite if it is exact."""

    @property
    @abstractmethod
    def parameters(self) -> Tree:
        """Numbers or strings by name, which tell it from other drifts. Files hold them."""

    essentials = property(lambda self: self.parameters)

    def phase_scale(self, shares: Sequence[float]) -> float:
        """As ``Integrator.phase_scale``, for drifts over these shares of a step."""
        return 6.0  # about where the splitting's own error begins to count

    def memory_need(self, problem: Problem) -> MemoryNeed:
        return MemoryNeed(0, 0)

    @abstractmethod
    def stages(
        self, integrator: Integrator, lengths: Sequence[float], allowance: Allowance
    ) -> Sequence[Sequence[Stage]]:
        """For each length of time, the stages whose product it is."""
