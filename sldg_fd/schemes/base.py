"""What the stepper, the ensemble and the studies know of a time scheme."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.special import exprel

from ..equation.problem import Problem
from ..errors import ConvergenceError, SolveFailure
from ..flows.base import AtStart, Effect, Portion
from ..flows.loss import FASTEST_DECAY, Decay, DensityDecay
from ..flows.thermal import Thermal
from ..flows.turns import DensityTurn
from ..kernels.layout import BatchState, give_back
from ..noise.drivers import Draws, Path
from ..solvers import Allowance, Solver
from ..solvers.callbacks import ctrl_c_deferred
from ..space import discretise, is_nonlinear
from ..space.coefficients import Effects
from ..support.libraries import refuse_while_taping
from ..support.parallel import anywhere, free_garbage, largest, total
from ..support.types import Array, Indices, SolverParameters, Tree
from ..terms.base import effects_in

UNLIMITED = Allowance()
_CLEANUP_STEPS = 100
#: Below the first, squares of residuals come near underflow. The second is what a sum then loses.
_FAINT_CHARGE, _UNDERFLOW = 1e-50, 1e-290
#: A smaller error in a forcing's variance stays, so that resolved runs keep their digits.
_TOLERATED = 1e-3
_STEP_EVENT = PETSc.Log.Event("SLDGStep")


class MemoryNeed(NamedTuple):
    """Bytes on this rank: what stays for good, and what each sample of a batch adds."""

    kept: int
    per_sample: int


class StatePair(NamedTuple):
    """Two states of a step, from which the resolution monitor reads how fast u turns.

    |α (after - before) + iβ (after + before)| : |after + before| is ω dt / (2 phase_scale).
    """

    before: Array
    after: Array
    alpha: float = 1.0
    beta: float = 0.0


@dataclass(frozen=True)
class Scheme(ABC):
    """A way to step in time. It is a value: it holds options, and nothing that changes."""

    name: ClassVar[str]
    #: The order in dt of the error in a mean, for any problem.
    weak_order: ClassVar[float]
    #: The batch that suits it on a large mesh.
    least_lanes: ClassVar[int]
    uses_areas: ClassVar[bool]
    takes_systems: ClassVar[bool] = False
    #: Where in a step it looks at the terms, with equal weights.
    drive_times: ClassVar[tuple[float, ...]] = (0.5,)

    _: KW_ONLY
    solver_parameters: SolverParameters | None = None
    options_prefix: str | None = None

    @property
    def essentials(self) -> object:
        """What the ranks of a call compare."""
        return [value for name, value in vars(self).items() if name not in Scheme.__annotations__]

    def view_of(self, problem: Problem) -> Problem:
        """The problem as it discretises it: itself, or a twin with another quadrature."""
        if problem.names and not self.takes_systems:
            raise ValueError(
                f'scheme="{self.name}" cannot take a System. Use scheme="auto", "splitting" or '
                '"tensor", or their steppers.'
            )
        return problem

    def path(self, problem: Problem, seed: int, samples: Sequence[int], **steps: Any) -> Path:
        """The draws of some samples. ``steps`` is as in ``Driver.path``."""
        return Path(problem.drivers, seed, samples, problem.mesh.comm, self.uses_areas, **steps)

    def strong_order(self, problem: Problem) -> float:
        """The order in dt of the root-mean-square error."""
        if problem.names:
            return min(map(self.strong_order, self.view_of(problem).parts))
        effects = discretise(self.view_of(problem)).coefficients()
        noisy = [flow for flow in effects.flows if flow.noises]
        every, rough = (
            {"additive" if flow.is_additive else flow.family for flow in flows}
            for flows in (noisy, [flow for flow in noisy if flow.is_rough])
        )
        if not rough:
            return 2.0
        # Below a cut-off, the modes of one noise do not commute either.
        if None in rough or len(rough) > 1 or ("scaling" in rough and cutoff_in(effects)):
            return 0.5
        return self.weak_order if every == rough else 1.0

    @abstractmethod
    def order_of_means(self, problem: Problem) -> float:
        """That of this problem, with its present data. It may be above ``weak_order``."""

    @abstractmethod
    def memory_need(self, problem: Problem) -> MemoryNeed:
        """That of an integrator, with its matrices and its solver."""

    @abstractmethod
    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator: ...


def check_start(problem: Problem) -> None:
    """A problem without an initial value starts from 0, so something must feed it."""
    for part in problem.parts:
        if part.has_initial or part.initial_drivers:
            return
        if any(flow.is_additive for flow in discretise(part).coefficients().flows):
            return
    raise ValueError("This problem has no initial value, and nothing feeds it; give initial=.")


def cutoff_in(effects: Effects) -> Thermal | None:
    """The bath, if it has a cut-off."""
    return bath if (bath := effects.the(Thermal)) and bath.needs_axes else None


def feels_a_noise(problem: Problem, rough: bool = False) -> bool:
    """Whether any noise of the steps is other than zero; if ``rough``, any white in time."""
    known, quadrature = discretise(problem).coefficients().noises, problem.quadrature
    return any(
        d.name not in known or not d.modes.is_zero(known[d.name], quadrature)
        for d in problem.drivers
        if not (rough and d.correlation_time)
    )


def overflow(lane: int) -> SolveFailure:
    return SolveFailure(
        "the solution overflowed, or the damping is not finite on its way",
        lane,
        "Check the sign of damping, which is gain where it is negative, or let the gain saturate.",
    )


class Integrator(ABC):
    """A scheme made ready for one problem, one ``dt`` and batches with so many ``lanes``.

    It takes turns with its arrays, so a state lasts until the second call after it was made.
    """

    #: The one that reports show, if it has any.
    solver: Solver | None = None
    #: What a stored run must agree in to be continued, beside the problem and dt.
    parameters: Tree
    #: How many times the midpoint rule's phase per step it turns as accurately.
    phase_scale = 1.0
    #: Whether a large increment of the noise costs accuracy by itself.
    feels_strong_noise = True
    #: Whether it applies a jump or a wall of the potential apart from the kinetic term.
    has_sharp_kicks = False

    def __init__(self, scheme: Scheme, problem: Problem, dt: float, lanes: int) -> None:
        refuse_while_taping("a step of this package")
        self.scheme, self.problem = scheme, problem
        self.dt, self.lanes = dt, lanes
        problem.set_time(0.0)
        self.discrete = discretise(problem)
        self.discrete.coefficients.refuse_all_but(
            lambda effect: (
                isinstance(effect, AtStart)
                or (self.takes(effect) and (problem.box is not None or not effect.needs_axes))
            ),
            f'scheme="{scheme.name}"',
            'A LocalFlow needs scheme="splitting", and any other effect a drift that takes it.',
        )
        free_garbage(problem.mesh.comm)
        self._initial = self.discrete.initial_state()
        self._at_start = [e.flow for e in self.discrete.coefficients() if isinstance(e, AtStart)]
        self.kernels = self.discrete.kernels(lanes)
        self.layout = self.kernels.layout
        for flow in self.discrete.coefficients.latest.flows:
            flow.prepare(self.kernels, not problem.shared_terms)
        self._arrays = [self.layout.zeros(), self.layout.zeros()]

    @property
    def parts(self) -> Sequence[Integrator]:
        """Those of a system's components, or else itself."""
        return (self,)

    def views(self, u: Array) -> Sequence[Array]:
        """The state of each of ``parts``."""
        return (u,)

    @property
    def is_nonlinear(self) -> bool:
        return is_nonlinear(self.problem)

    @property
    def keeps_energy(self) -> bool:
        """Whether it conserves the energy to round-off wherever the equation does."""
        return not self.is_nonlinear

    @property
    def may_resonate(self) -> bool:
        return False

    @property
    def method(self) -> str:
        """How it solves, in words."""
        return "none" if self.solver is None else self.solver.method

    @abstractmethod
    def takes(self, effect: Effect) -> bool: ...

    @abstractmethod
    def _step(self, state: BatchState, draws: Draws, new: Array) -> Array:
        """The next u, in ``new`` or in an array that it swaps for that; or a SolveFailure."""

    def start(self, samples: Sequence[int], seed: int) -> BatchState:
        state = self.state_at(samples, 0, self._initial[:, :, None])
        path = Path(self.problem.initial_drivers, seed, samples, self.problem.mesh.comm)
        portion = Portion(1.0, 1.0, self._padded(path.initial_draws()), 1.0)
        for flow in self._at_start:
            flow.move(self.kernels, portion, state.u)
        return state

    def state_at(self, samples: Sequence[int], step: int, u: Array) -> BatchState:
        """The state with the values u, which has a lane for each sample."""
        self._arrays.reverse()
        self._may_be_faint = True
        ours = self._arrays[0]
        ours[..., : u.shape[-1]], ours[..., u.shape[-1] :] = u, u[..., -1:]
        return BatchState(list(samples), step, step * self.dt, ours)

    def advance(self, state: BatchState, draws: Draws) -> BatchState:
        """The state one step later. ``state`` is left as it was, also if the step fails."""
        refuse_while_taping("a step of this package")
        if state.u is not self._arrays[0]:
            self._arrays.reverse()
        with _STEP_EVENT:
            self.problem.quadrature.check_mesh_unmoved()
            if self.discrete.is_stale:
                raise ValueError(
                    "The dispersion changed during the run, or the vector potential or the "
                    "rotation did, but the matrices hold those. Make a new stepper; it can start "
                    "from this one, as Problem(initial=stepper)."
                )
            try:
                with ctrl_c_deferred():
                    self._arrays[1] = self._step(state, self._padded(draws), self._arrays[1])
            except SolveFailure as found:
                failure = self._fault_in_a_law(state) or found
                sample = state.samples[min(failure.lane, len(state.samples) - 1)]
                raise ConvergenceError(
                    f"The step from t = {state.t:.10g} failed for sample {sample}: {failure}. The "
                    f"state is that of the last good step. {failure.advice}",
                    sample,
                    state.t,
                ) from None
            else:
                self._arrays.reverse()
                step = state.step + 1
                state = BatchState(state.samples, step, step * self.dt, self._arrays[0])
            finally:
                self.problem.set_time(state.t)
            if state.step % _CLEANUP_STEPS == 0:
                free_garbage(self.problem.mesh.comm)
        return state

    def advance_without_noise(self, state: BatchState) -> BatchState:
        """As ``advance``, for a trial that is no part of any path."""
        none = dict[str, Array]()
        for driver in self.problem.drivers:
            has_areas = self.scheme.uses_areas and driver.has_areas
            none[driver.name] = np.zeros((driver.rows * (1 + has_areas), self.lanes))
        return self.advance(state, none)

    def make_room(self, last: BatchState) -> None:
        """After a batch's last step, so that its statistics need no more memory than its steps."""
        for array in self._work_arrays():
            if array is not last.u:
                give_back(array)

    def _work_arrays(self) -> list[Array]:
        return [*self._arrays, *(part.kernels.point_values for part in self.parts)]

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """For the step that was taken last."""
        return StatePair(old.u, new.u)

    def whole_step(self, draws: Draws) -> Portion:
        """The increments that it makes of a step's draws, which fill its lanes."""
        increments = {d.name: draws[d.name][: d.rows] for d in self.problem.drivers}
        return Portion(self.dt, 1.0, increments, math.sqrt(self.dt))

    def _padded(self, draws: Draws) -> Draws:
        return {name: self.layout.padded(values) for name, values in draws.items()}

    def _balancing(self, effects: Effects, damped: tuple[float, ...]) -> float:
        """The factor on an additive noise with which it balances a uniform damping exactly.

        ``damped`` has, for each time that it enters a step, the share of the damping after it.
        """
        decay = effects.the(Decay)
        rate = None if decay is None else decay.uniform_rate(self.problem.mesh.comm)
        if rate is None or (loss := rate * self.dt) <= -FASTEST_DECAY:
            return 1.0
        applied = sum(math.exp(-2 * min(loss, FASTEST_DECAY) * share) for share in damped)
        ratio = float(exprel(-2 * loss)) * len(damped) / applied
        return math.sqrt(ratio) if abs(ratio - 1) > _TOLERATED else 1.0

    def _fault_in_a_law(self, state: BatchState) -> SolveFailure | None:
        basis = self.discrete.basis
        for term, values in self.discrete.coefficients.by_term.items():
            laws = [
                e.law for e in effects_in(values()) if isinstance(e, (DensityTurn, DensityDecay))
            ]
            for law, lane in itertools.product(laws, range(len(state.samples))):
                with np.errstate(all="ignore"):
                    density = np.square(basis.at_points(state.u[..., lane])).sum(axis=1)
                # The step may have gone a little beyond the last good state.
                for nearby in np.outer([1, 1.1, 0.9, 1.5, 0.6], density):
                    if anywhere(basis.comm, (faulty := ~np.isfinite(law(nearby))).any()):
                        where = f"{largest(basis.comm, nearby[faulty]):.3g}, near the solution's"
                        advice = "Make it finite at every density that the solution reaches."
                        reason = f"{term.keyword} is not finite at density {where}"
                        return SolveFailure(reason, lane, advice)
        return None

    def _lifting(self, u: Array) -> Indices | None:
        """The powers of two that keep a solve's norms from underflowing, if a lane needs any."""
        comm = self.problem.mesh.comm
        if not self._may_be_faint or total(comm, self.kernels.charges(u)).min() >= _FAINT_CHARGE:
            return None
        peaks = np.maximum(u.max(axis=(0, 1), initial=0), -u.min(axis=(0, 1), initial=0))
        comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        powers = np.where(peaks < _FAINT_CHARGE**0.5, -np.frexp(peaks)[1], 0)
        return powers if powers.any() else None

    def _check_charge(self, sums: Array) -> None:
        """For this rank's charges before the parts that keep them, and their changes in those."""
        sums = total(self.problem.mesh.comm, sums)
        # The last line of defence, against overflow and any solver that reports a false success.
        tolerance = max(1e-9, 1e3 * self.solver.ksp.getTolerances()[0] if self.solver else 0.0)
        charges, changes = sums.tolist()  # on so few numbers, Python is quicker than NumPy
        self._may_be_faint = (least := min(charges)) < _FAINT_CHARGE
        if math.isfinite(sum(charges + changes)) and max(map(abs, changes)) <= tolerance * least:
            return
        charge, change = sums
        sound = np.abs(change) <= tolerance * charge + _UNDERFLOW
        if not (sound.all() and math.isfinite(charge.sum())):
            lane = int(np.argmin(sound & np.isfinite(charge)))
            if self._may_overflow() and not np.isfinite(charge[lane]):
                raise overflow(lane)
            raise SolveFailure(
                f"the solve was inaccurate, and changed the charge {charge[lane]:.3g} by "
                f"{change[lane]:.3g}",
                lane,
            )

    def _may_overflow(self) -> bool:
        flows = self.discrete.coefficients.latest.flows
        return any(flow.may_overflow(self.problem.mesh.comm) for flow in flows)
