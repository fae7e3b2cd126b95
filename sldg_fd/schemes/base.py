"""What the stepper, the ensemble and the studies know of a time scheme."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..discrete import discretise
from ..discrete.cell_kernels import CellKernels
from ..discrete.sources import Source
from ..errors import ConvergenceError
from ..kernels.layout import aligned_zeros
from ..noise.labelled import INITIAL_STREAM, LabelledDraws
from ..problem import Problem
from ..solvers import Allowance, SolveFailure, Solver
from ..solvers.callbacks import ctrl_c_deferred
from ..support.parallel import anywhere, free_garbage, largest, total
from ..support.types import Array, Clip, SolverParameters, Tree
from ..terms import TermValues
from ..terms.density_law import DensityLaw
from .paths import Draws, Path

UNLIMITED = Allowance()

_CLEANUP_STEPS = 100
#: Below the first, squares of residuals come near underflow. The second is what a sum then loses.
_FAINT_CHARGE, _UNDERFLOW = 1e-50, 1e-290
_STEP_EVENT = PETSc.Log.Event("SLDGStep")


@dataclass(frozen=True)
class BatchState:
    """Samples that step together, after ``step`` steps."""

    samples: list[int]
    step: int
    t: float
    #: (unknowns, 2, lanes), cellwise orthonormal. Lanes beyond the samples repeat the last one.
    u: Array


@dataclass(frozen=True)
class SchemeOptions:
    """The user's choices of how to step."""

    clip: Clip = True
    solver_parameters: SolverParameters | None = None
    options_prefix: str | None = None
    pade_degree: int | None = None


@dataclass(frozen=True)
class MemoryNeed:
    """Bytes on this rank: what stays for good, and what each sample of a batch adds."""

    kept: int
    per_sample: int


@dataclass(frozen=True)
class StatePair:
    """Two states of a step, for the resolution monitor.

    |α (after - before) + iβ (after + before)| : |after + before| is ω dt / (2 phase_scale).
    """

    before: Array
    after: Array
    alpha: float = 1.0
    beta: float = 0.0


def acting_terms(problem: Problem) -> set[str]:
    """The members of ``TermValues`` that do something. A uniform damping commutes with all."""
    values, comm = discretise(problem).coefficients(), problem.mesh.comm
    acting = {name for name in ("driven", "nonlinear") if getattr(values, name) is not None}
    if values.cubic == 0 and not problem.clock.drives([problem.nonlinearity]):
        acting.discard("nonlinear")
    if (rates := values.damping) is not None:
        is_uniform = isinstance(rates, np.ndarray) and not problem.clock.drives([problem.damping])
        if not (is_uniform and largest(comm, rates) == -largest(comm, -rates)):  # type: ignore
            acting.add("damping")
    for name in ("noise", "forcing"):
        if (noise := getattr(problem, name)) is not None and not noise.is_zero(
            getattr(values, name), problem.quadrature
        ):
            acting.add(name)
    return acting


def overflow(lane: int) -> SolveFailure:
    return SolveFailure(
        "the solution overflowed, or the damping is not finite on its way",
        lane,
        "Check the sign of damping, which is gain where it is negative, or let the gain saturate.",
    )


def unsettled(values: TermValues, lane: int, limit: str) -> SolveFailure:
    kind = "nonlinear" if values.cubic is None else "cubic"
    return SolveFailure(
        f"the {kind} term did not settle, as happens near blow-up or when f(|u|²) dt {limit}",
        lane,
        'Use a smaller dt; or, to count blow-up as an outcome, stop_when={"peak": ...}.',
    )


class Integrator(ABC):
    """A scheme made ready for one problem, one ``dt`` and batches of up to ``lanes`` samples.

    It takes turns with two arrays, so a state lasts until the second call after it was made.
    """

    solver: Solver
    #: What a stored run must agree in to be continued, beside the problem and dt.
    parameters: Tree
    #: Where in a step it looks at a driven potential, with equal weights.
    drive_times: tuple[float, ...]
    #: How many times the midpoint rule's phase per step it turns as accurately.
    phase_scale = 1.0
    #: Whether a large increment of the noise costs accuracy by itself.
    feels_strong_noise = True
    #: Whether each term acts in a part of the step of its own.
    is_split = False
    #: If set, it gets the name of each part of a step, and the state before that part.
    on_part: Callable[[str, Array], None] | None = None
    #: Those for W.
    draws_per_step: int

    def __init__(self, problem: Problem, dt: float, lanes: int) -> None:
        self.problem, self.dt, self.lanes = problem, dt, lanes
        problem.set_time(0.0)
        self.discrete = discretise(problem)
        free_garbage(problem.mesh.comm)
        self._initial = self.discrete.initial_state()
        self.kernels = CellKernels(self.discrete.operators, lanes)
        self._initial_noise = None
        if (synthesis := self.discrete.coefficients().initial_noise) is not None:
            self._initial_noise = Source(synthesis, 1.0, self.discrete.operators, self.kernels)
        self._arrays = [aligned_zeros(len(self._initial), 2, lanes) for _ in range(2)]

    def start(self, samples: Sequence[int], seed: int) -> BatchState:
        state = self.state_at(samples, 0, self._initial[:, :, None])
        if self._initial_noise is not None and (noise := self.problem.initial_noise) is not None:
            draws = LabelledDraws(seed, samples, noise.labels, self.problem.mesh.comm)
            self._initial_noise.add(self._padded(draws(0, INITIAL_STREAM)), state.u, state.u)
        return state

    def state_at(self, samples: Sequence[int], step: int, u: Array) -> BatchState:
        """The state with the values u, (unknowns, 2, samples)."""
        self._arrays.reverse()
        self._may_be_faint = True
        ours = self._arrays[0]
        ours[..., : u.shape[-1]], ours[..., u.shape[-1] :] = u, u[..., -1:]
        return BatchState(list(samples), step, step * self.dt, ours)

    def advance(self, state: BatchState, draws: Draws) -> BatchState:
        """The state one step later. ``state`` is left as it was, also if the step fails."""
        if state.u is not self._arrays[0]:
            self._arrays.reverse()
        with _STEP_EVENT:
            self.problem.quadrature.check_mesh_unmoved()
            if self.discrete.is_stale:
                raise ValueError(
                    "The dispersion changed during the run, but the matrices hold it. Make a new "
                    "stepper; it can start from this one, as Problem(initial=stepper)."
                )
            try:
                with ctrl_c_deferred():
                    self._step(state, draws, self._arrays[1])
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

    def motion(self, old: BatchState, new: BatchState) -> StatePair:
        """For the step that was taken last."""
        return StatePair(old.u, new.u)

    def _announce(self, part: str, u: Array) -> None:
        if self.on_part is not None:
            self.on_part(part, u)

    def _padded(self, coefficients: Array) -> Array:
        """With the last sample's values in the spare lanes."""
        if (spare := self.lanes - coefficients.shape[1]) > 0:
            return np.hstack([coefficients, coefficients[:, [-1] * spare]])
        return coefficients[:, : self.lanes]

    def _fault_in_a_law(self, state: BatchState) -> SolveFailure | None:
        values, operators = self.discrete.coefficients(), self.discrete.operators
        laws = {"nonlinearity": values.nonlinear, "damping": values.damping}
        for name, law in laws.items():
            if not isinstance(law, DensityLaw):
                continue
            for lane in range(len(state.samples)):
                with np.errstate(all="ignore"):
                    density = np.square(operators.at_points(state.u[..., lane])).sum(axis=1)
                # The step may have gone a little beyond the last good state.
                for nearby in np.outer([1, 1.1, 0.9, 1.5, 0.6], density):
                    if anywhere(operators.comm, (faulty := ~np.isfinite(law(nearby))).any()):
                        where = largest(operators.comm, nearby[faulty])
                        advice = "Make it finite at every density that the solution reaches."
                        reason = f"{name} is not finite at density {where:.3g}, near the solution's"
                        return SolveFailure(reason, lane, advice)
        return None

    def _solve(
        self, solver: Solver, blocks: Array | None, rhs: Array, guess: Array, x: Array
    ) -> None:
        """As ``solver.solve``. Norms would underflow on faint samples, so those are scaled up."""
        if self._may_be_faint:
            peaks = np.maximum(rhs.max(axis=(0, 1), initial=0), -rhs.min(axis=(0, 1), initial=0))
            self.discrete.operators.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
            powers = np.where(peaks < _FAINT_CHARGE**0.5, -np.frexp(peaks)[1], 0)
            if powers.any():
                np.ldexp(guess, powers, out=x)
                solver.solve(blocks, np.ldexp(rhs, powers), x, x)
                np.ldexp(x, -powers, out=x)
                return
        solver.solve(blocks, rhs, guess, x)

    def _check_charge(self, sums: Array) -> None:
        """For this rank's sums from ``CellKernels.extrapolate``, over the unitary parts."""
        charge, change = total(self.discrete.operators.comm, sums)
        # The last line of defence, against overflow and any solver that reports a false success.
        tolerance = max(1e-9, 1e3 * self.solver.ksp.getTolerances()[0])
        sound = np.abs(change) <= tolerance * charge + _UNDERFLOW
        self._may_be_faint = bool(charge.min() < _FAINT_CHARGE)
        if not (sound.all() and math.isfinite(charge.sum())):
            lane = int(np.argmin(sound & np.isfinite(charge)))
            if self.problem.damping is not None and not np.isfinite(charge[lane]):
                raise overflow(lane)
            raise SolveFailure(
                f"the solve was inaccurate, and changed the charge {charge[lane]:.3g} by "
                f"{change[lane]:.3g}",
                lane,
            )

    @abstractmethod
    def _step(self, state: BatchState, draws: Draws, new: Array) -> None:
        """Write the next u into ``new``, or raise SolveFailure on all ranks."""

    @abstractmethod
    def increment(self, draws: Draws) -> Array | None:
        """ΔW at the quadrature points, (points, lanes), in an array that a step overwrites."""

    def forcing_increment(self, draws: Draws) -> Array | None:
        """The projection of ΔV, in the shape of a state."""
        synthesis, forcing = self.discrete.coefficients().forcing, self.problem.forcing
        if synthesis is None or forcing is None or draws.forcing is None:
            return None
        out = np.zeros_like(self._arrays[0])
        source = Source(synthesis, self.dt, self.discrete.operators, self.kernels)
        source.add(self._padded(draws.forcing[: 2 * len(forcing.labels)]), None, out)
        return out


class Scheme(Protocol):
    """A way to step in time. It is a value: it holds options, and nothing that changes."""

    name: ClassVar[str]
    #: The order in dt of the error in a mean, for any problem.
    weak_order: ClassVar[float]
    #: The batch that suits it on a large mesh.
    least_lanes: ClassVar[int]

    def __init__(self, options: SchemeOptions) -> None: ...

    def strong_order(self, problem: Problem) -> float:
        """The order in dt of the root-mean-square error."""

    def order_of_means(self, problem: Problem) -> float:
        """That of this problem, with its present data. It may be above ``weak_order``."""

    def draws_per_step(self, problem: Problem) -> int:
        """Those for W."""

    def path(
        self,
        problem: Problem,
        seed: int,
        samples: Sequence[int],
        *,
        coarsening: int = 1,
        halved: bool = False,
    ) -> Path:
        """The draws of some samples; on the same paths, for a multiple or half of the step."""

    def memory_need(self, problem: Problem) -> MemoryNeed:
        """That of an integrator, with its matrices and its solver."""

    def integrator(
        self, problem: Problem, dt: float, lanes: int, allowance: Allowance = UNLIMITED
    ) -> Integrator: ...
