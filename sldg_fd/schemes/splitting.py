"""The splitting on any mesh."""

import math
from dataclasses import dataclass

from ..flows.additive import Feed
from ..flows.base import Effect
from ..kernels.layout import LANES
from ..space import DiscreteComponent
from ..support.arguments import check_magnitude, limit, whole_number
from ..support.types import Tree
from .base import MemoryNeed
from .cap import DEFAULT_CAP
from .drifts import Drift, Drifts, DriftSetting, OwnDrifts, held_by
from .memory import ProblemSize
from .pade import PadeDrifts, held_by_pade, pade_memory, roots_of
from .split_step import SplitScheme

_DEFAULT_DEGREE, _HIGHEST_DEGREE = 2, 8


@dataclass(frozen=True)
class Splitting(SplitScheme):
    """The splitting on any mesh, which clips nothing.

    Args:
        pade_degree: of the drifts; 2 by default. Each degree costs three solves in a step, or six
            under the cap.
        drift: a ``schemes.Drift`` of your own, in place of Padé's. No cap applies to it.
        cap: in a nonlinear problem, the most that a step turns any wave, in radians. It is lowered
            where the nonlinearity is strong, and holds off resonances. None is no cap.
        order: 2, or 4 for a problem without noise or loss. Order 4 takes 7 drifts in place of 3.
        composition: a table of your own, in place of an order.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.

    Example:
        >>> result = sl.run_ensemble(problem, 0.01, 0.02, samples=2, scheme=sl.Splitting(3))
    """

    name = "splitting"
    # Its factors come from memory, and more samples share the cost of that.
    least_lanes = 2 * LANES

    pade_degree: int | None = None
    drift: Drift | None = None
    cap: float | None = DEFAULT_CAP

    def __post_init__(self) -> None:
        super().__post_init__()
        check_magnitude("cap", min(limit("cap", self.cap), 1.0))
        has_own_cap = limit("cap", self.cap) not in (DEFAULT_CAP, math.inf)
        if self.drift is not None and (self.pade_degree is not None or has_own_cap):
            raise ValueError(
                "pade_degree and cap belong to the default drift; give them or drift, not both."
            )
        if not (self.drift is None or isinstance(self.drift, Drift)):
            raise TypeError(f"drift must be a schemes.Drift, not {type(self.drift).__name__}.")
        if self._degree > _HIGHEST_DEGREE:
            raise ValueError(
                f"pade_degree must be at most {_HIGHEST_DEGREE}, but is {self._degree}; beyond "
                "that, a smaller dt gains more."
            )

    @property
    def _degree(self) -> int:
        given = self.pade_degree
        return _DEFAULT_DEGREE if given is None else whole_number("pade_degree", given, 1)

    @property
    def cap_limit(self) -> float:
        return limit("cap", self.cap) if self.drift is None else math.inf

    @property
    def parameters(self) -> Tree:
        if self.drift is not None:
            return self.drift.parameters
        return {"pade_degree": self._degree, "cap": self.cap_limit}

    def held_in_drifts(self, component: DiscreteComponent) -> tuple[type[Effect], ...]:
        return held_by_pade(component) if self.drift is None else held_by(self.drift)

    def drifts(self, setting: DriftSetting) -> Drifts:
        if self.drift is not None:
            return OwnDrifts(setting, self.drift)
        return PadeDrifts(setting, self._degree, (self.solver_parameters, self.options_prefix))

    def order_of_drifts(self, component: DiscreteComponent) -> float:
        order = 2.0 * self._degree if self.drift is None else self.drift.order
        return (
            min(order, self.table.line_order) if component.coefficients.is_driven(Feed) else order
        )

    def memory_need(self, component: DiscreteComponent) -> MemoryNeed:
        size, drifts = ProblemSize.of(component.equation), MemoryNeed(0, 0)
        if self.drift is None:
            is_capped = self.cap_limit < math.inf and component.is_nonlinear
            roots = roots_of(self._degree, DEFAULT_CAP if is_capped else math.inf, 0.5)
            lengths = {share for share in self.table.drifts if share}
            drifts = pade_memory(component.equation, len(lengths) * len(roots))
        return MemoryNeed(drifts.kept, drifts.per_sample + 48 * size.unknowns + 8 * size.points)
