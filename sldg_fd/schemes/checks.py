"""Finds a step that went wrong, and says why."""

import itertools
import math

import numpy as np
from mpi4py import MPI

from ..cells.kernels import CellKernels
from ..errors import SolveFailure
from ..flows.loss import DensityDecay
from ..flows.turns import DensityTurn
from ..solvers import Solver
from ..space import DiscreteComponent
from ..support.parallel import anywhere, largest, total
from ..support.types import Array, Indices
from ..terms.base import effects_in

#: Below this charge, the squares of a solve's residuals come near underflow.
_FAINT_CHARGE = 1e-50
#: What a sum of squares then loses.
_UNDERFLOW = 1e-290


def overflow(lane: int) -> SolveFailure:
    return SolveFailure(
        "the solution overflowed, or the damping is not finite on its way",
        lane,
        "Check the sign of damping, which is gain where it is negative, or let the gain saturate.",
    )


class ChargeCheck:
    """Follows the charge of one component through the parts of a step that must keep it."""

    def __init__(self, component: DiscreteComponent, cells: CellKernels) -> None:
        self._coefficients, self._cells = component.coefficients, cells
        self._comm = cells.basis.comm
        self.restart()

    def restart(self) -> None:
        """Call this when the next state may be any other than the last."""
        self._may_be_faint = True
        self._sums = np.zeros((2, self._cells.lanes))
        self._count = 0

    def lifting(self, u: Array) -> Indices | None:
        """The powers of two that keep a solve's norms from underflowing, if a lane needs any."""
        if not self._may_be_faint:
            return None
        if total(self._comm, self._cells.charges(u)).min() >= _FAINT_CHARGE:
            return None
        peaks = np.maximum(u.max(axis=(0, 1), initial=0), -u.min(axis=(0, 1), initial=0))
        self._comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        powers = np.where(peaks < _FAINT_CHARGE**0.5, -np.frexp(peaks)[1], 0)
        return powers if powers.any() else None

    def add(self, sums: Array) -> None:
        """Count a stage, by this rank's share of each lane's charge before it and of its change."""
        self._sums = self._sums + sums if self._count else sums
        self._count += 1

    def verify(self, solver: Solver | None) -> None:
        """The last line of defence, against an overflow and a solver's false success."""
        charges, changes = total(self._comm, self._sums).tolist()
        count, self._count = self._count, 0
        tolerance = max(1e-9, 1e3 * solver.ksp.getTolerances()[0] if solver else 0.0)
        # On so few numbers, Python is quicker than NumPy.
        least = min(charges) / count
        self._may_be_faint = least < _FAINT_CHARGE
        if math.isfinite(sum(charges + changes)) and max(map(abs, changes)) <= tolerance * least:
            return
        for lane, (charge, change) in enumerate(zip(np.divide(charges, count), changes)):
            if not math.isfinite(charge) and self.may_overflow():
                raise overflow(lane)
            if not (math.isfinite(charge) and abs(change) <= tolerance * charge + _UNDERFLOW):
                reason = (
                    f"the solve was inaccurate, and changed the charge {charge:.3g} by {change:.3g}"
                )
                raise SolveFailure(reason, lane)

    def may_overflow(self) -> bool:
        return any(flow.may_overflow(self._comm) for flow in self._coefficients.latest.flows)

    def refuse_overflow(self, u: Array) -> None:
        is_finite = np.isfinite(total(self._comm, self._cells.charges(u)))
        if not is_finite.all():
            raise overflow(int(np.argmin(is_finite)))


def fault_in_a_law(component: DiscreteComponent, u: Array) -> SolveFailure | None:
    """The failure of a function of the density that is not finite near the last good state u."""
    basis = component.basis
    for term, values in component.coefficients.by_term.items():
        effects = effects_in(values())
        laws = [each.law for each in effects if isinstance(each, (DensityTurn, DensityDecay))]
        for law, lane in itertools.product(laws, range(u.shape[-1])):
            with np.errstate(all="ignore"):
                density = np.square(basis.at_points(u[..., lane])).sum(axis=1)
            # The step may have gone a little beyond that state.
            for nearby in np.outer([1, 1.1, 0.9, 1.5, 0.6], density):
                faulty = ~np.isfinite(law(nearby))
                if anywhere(basis.comm, faulty.any()):
                    where = f"{largest(basis.comm, nearby[faulty]):.3g}, near the solution's"
                    advice = "Make it finite at every density that the solution reaches."
                    reason = f"{term.keyword} is not finite at density {where}"
                    return SolveFailure(reason, lane, advice)
    return None
