"""One path, step by step."""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from .cells.flows import Turn
from .expressions.data import Watch, computed
from .mesh import spaces
from .noise.brownian import shared_seed
from .noise.drivers import Draws, Path
from .observables import Meter, Observable, parse_observables
from .problem import Problem, check_problem
from .resolution import HISTORY_ROWS, Monitor, Readings, Resolution, Track, warn_if_unresolved
from .schemes import BatchState, Drift, Midpoint, Scheme, Splitting, Stage, Tensor
from .schemes.memory import plan_batch
from .schemes.splitting import SplittingIntegrator
from .schemes.tensor import TensorIntegrator
from .storage.snapshot import read_snapshot, write_snapshot
from .support.agreement import agree, collective, ranks_of
from .support.arguments import positive_number, real_array, whole_number
from .support.firedrake_types import Function
from .support.parallel import anywhere, free_garbage, shared_errors
from .support.types import Array, Clip, PathLike, Seed, SolverParameters, Tree
from .terms import MultiplicativeNoise

_LIKELY_STEPS = 1000  # for the choice of a solver


class Stepper:
    """One sample of ``problem`` under any scheme. The public steppers each name one."""

    def __init__(
        self,
        scheme: Scheme,
        problem: Problem,
        dt: float,
        seed: Seed | None,
        sample: int,
        memory_budget: float | None,
    ) -> None:
        self._scheme, self._given = scheme, check_problem(problem)
        self._problem = problem = scheme.view_of(problem)
        self._comm = problem.mesh.comm
        dt = positive_number("dt", dt)
        seed = shared_seed(seed, self._comm)
        sample = whole_number("sample", sample)
        _, allowance = plan_batch(
            scheme, [problem], 1, memory_budget=memory_budget, steps=_LIKELY_STEPS
        )
        self._integrator = scheme.integrator(problem, dt, 1, allowance)
        self._discrete, self._meter = self._integrator.discrete, Meter(problem, 1)
        self._real = computed(fd.Function(problem.space, name="real"))
        self._imag = computed(fd.Function(problem.space, name="imag"))
        self._edits = Watch([self._real, self._imag])
        self._monitor, self._warned = Monitor(self._integrator, self._meter), False
        self._draws: Draws | None
        self._path: Path
        self._readings: Readings
        self._track: Track
        self._begin(seed, self._integrator.start([sample], seed))

    problem = property(lambda self: self._given)
    real = property(lambda self: self._real, doc="The real part of u, a Function.")
    imag = property(lambda self: self._imag, doc="The imaginary part of u, a Function.")
    dt = property(lambda self: self._integrator.dt)
    t = property(lambda self: self._state.t, doc="The time: ``step`` times ``dt``.")
    step = property(lambda self: self._state.step, doc="The number of steps taken.")
    seed = property(lambda self: self._seed)
    sample = property(lambda self: self._state.samples[0])
    ksp = property(lambda self: getattr(self._integrator.solver, "ksp", None), doc="PETSc's KSP.")
    solver = property(lambda self: self._integrator.method, doc="How it solves, in words.")
    iterations = property(
        lambda self: getattr(self._integrator.solver, "iterations", 0),
        doc="The preconditioner cycles of the last solve.",
    )

    @property
    def normals(self) -> Array | None:
        """The unclipped draws that the last ``advance`` used."""
        return self._draws_of_w(slice(self._problem.modes))

    def _draws_of_w(self, rows: slice) -> Array | None:
        if self._draws is None:
            return None
        return self._draws.get(MultiplicativeNoise.keyword, np.zeros((0, 1)))[rows, 0].copy()

    @property
    def resolution(self) -> Resolution:
        """The largest figures of the resolution monitor since the start or the last ``restore``."""
        return self._readings.figures(self._problem.degree)

    def advance(self, normals: ArrayLike | None = None) -> None:
        """Take one step, with this step's own draws or with the given N(0, 1) values."""
        self._advance({} if normals is None else {"normals": normals})

    def _advance(self, given: Mapping[str, ArrayLike | None]) -> None:
        agree(self._comm, {name: given.get(name) for name in ("normals", "areas")})
        with shared_errors(self._comm):
            if self._problem.clock.was_moved(self.t):
                raise ValueError(
                    f"The time Constant was set to {self._problem.clock.now}, but the stepper "
                    f"is at t = {self.t}. The stepper sets it; leave it alone."
                )
            values = self._checked(given) if given else None
        draws = self._path.draws(self.step)
        if values is not None:
            draws = {**draws, MultiplicativeNoise.keyword: values}
        self._take_edits()
        old = self._state
        self._publish(self._track.advance(old, draws))
        self._draws = draws
        if seen := self._track.read(old, self._state):
            # One path has no samples to average over, so each reading stands alone.
            self._readings = self._readings.worse_with(seen + self._track.totals)
            if not self._warned and self.resolution.exceeded:
                self._warned = True
                warn_if_unresolved(self._integrator, self._readings)

    @collective(ranks_of("self"))
    def measure(self, observable: Observable) -> float | complex | np.ndarray:
        """One observable now: any that ``run_ensemble`` takes."""
        self._take_edits()
        parsed = parse_observables(self._problem, {"measured": observable})
        value = self._meter(parsed, self._state)["measured"][..., 0]
        return value if value.ndim else value.item()

    def density(self) -> Function:
        """|u|² as a new Function, in a space that holds it exactly."""
        values = self._discrete.basis.nodal_density(self._nodal_state()[..., None])
        return computed(
            spaces.nodal_function(self._discrete.basis.density_space, values, "density")
        )

    def increment(self) -> Function:
        """The last step's ΔW, as a new Function on the quadrature points."""
        values, integrator = None, self._integrator
        if self._draws is not None and (turn := self._discrete.coefficients().the(Turn)):
            values = turn.noise(integrator.kernels, integrator.whole_step(self._draws))
        if values is None:
            values = np.zeros(self._problem.quadrature.size)
        return spaces.nodal_function(self._problem.quadrature.space, values, "increment")

    def forcing_increment(self) -> tuple[Function, Function]:
        """The last step's ΔV, projected, as new Functions for its real and imaginary part."""
        free_garbage(self._problem.mesh.comm)
        parts = fd.Function(self._problem.space), fd.Function(self._problem.space)
        integrator, values = self._integrator, self._integrator.layout.zeros()
        for flow in self._discrete.coefficients().flows:
            if flow.is_additive and self._draws is not None:
                flow.move(integrator.kernels, integrator.whole_step(self._draws), values)
        self._discrete.basis.write(values[..., 0], *parts)
        return parts

    @collective(ranks_of("self"), writes="path")
    def save(self, path: PathLike) -> None:
        """Write the state, atomically, for ``restore`` to read on any number of ranks."""
        position = {"seed": self.seed, "sample": self.sample, "step": self.step}
        write_snapshot(path, self._problem, self._parameters(), position, self._nodal_state())

    @collective(ranks_of("self"))
    def restore(self, path: PathLike) -> None:
        """Continue from a file of ``save``, with its state, time, seed and sample."""
        position, values = read_snapshot(path, self._problem, self._parameters())
        u = self._discrete.basis.from_nodes(values)[..., None]
        state = self._integrator.state_at([position["sample"]], position["step"], u)
        self._begin(position["seed"], state)

    def _parameters(self) -> Tree:
        return {"scheme": self._scheme.name, "dt": self.dt, **self._integrator.parameters}

    def _begin(self, seed: int, state: BatchState) -> None:
        self._seed, self._draws, self._readings = seed, None, Readings()
        self._path = self._scheme.path(self._problem, seed, state.samples)
        self._problem.set_time(state.t)
        self._publish(state)
        self._track = Track(self._monitor, state, np.zeros((HISTORY_ROWS, 1)))

    def _checked(self, given: Mapping[str, ArrayLike | None]) -> Array:
        modes, parts = self._problem.modes, []
        for name, values in given.items():
            if values is None:
                raise ValueError(
                    f"{name} is missing; give {' and '.join(given)} together, or neither."
                )
            parts.append(real_array(name, values))
            if parts[-1].shape != (modes,):
                raise ValueError(
                    f"{name} has shape {parts[-1].shape}, but the noise has {modes} modes; give a "
                    f"list of length {modes}, one N(0, 1) draw per mode."
                )
        return np.concatenate(parts)[:, None]

    def _nodal_state(self) -> Array:
        self._take_edits()
        return self._discrete.basis.to_nodes(self._state.u[..., 0])

    def _publish(self, state: BatchState) -> None:
        self._state = state
        self._discrete.basis.write(state.u[..., 0], self._real, self._imag)
        self._edits.accept()

    def _take_edits(self) -> None:
        if anywhere(self._comm, self._edits.changed()):
            u = self._discrete.basis.read(self._real, self._imag)
            if anywhere(self._comm, not np.isfinite(u).all()):
                raise ValueError("stepper.real or stepper.imag was given NaN or infinite values.")
            history, seen = self._track.settle(self._state)
            self._state = self._integrator.state_at(self._state.samples, self.step, u[..., None])
            self._readings += seen
            self._track = Track.after_an_edit(self._monitor, self._state, history)
            self._edits.accept()


class MidpointStepper(Stepper):
    """Advances one sample of ``problem`` from time 0 in steps of ``dt``.

    Args:
        seed, sample: select the Brownian path, the same as in ``run_ensemble``. An omitted
            seed is drawn once for all ranks, and kept in ``seed``.
        clip: True for the paper's bound on the normal draws, a number, or False for none.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
        memory_budget: the bytes that one rank may use; by default most of what is free.

    ``real`` and ``imag`` hold the solution. Values assigned to them count from the next step.
    """

    @collective(ranks_of("problem"))
    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: Seed | None = None,
        sample: int = 0,
        *,
        clip: Clip = True,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        memory_budget: float | None = None,
    ) -> None:
        scheme = Midpoint(clip, solver_parameters=solver_parameters, options_prefix=options_prefix)
        super().__init__(scheme, problem, dt, seed, sample, memory_budget)

    @property
    def clip(self) -> float:
        """The bound on the draws, or infinity."""
        return float(self._integrator.parameters["clip"])


class StepperWithAreas(Stepper):
    @property
    def areas(self) -> Array | None:
        """The N(0, 1) draws of the Lévy areas that the last ``advance`` used."""
        return self._draws_of_w(slice(self._problem.modes, None))

    def advance(self, normals: ArrayLike | None = None, areas: ArrayLike | None = None) -> None:
        """Take one step, with its own draws, or with N(0, 1) values for increments and areas."""
        own = normals is None and areas is None
        self._advance({} if own else {"normals": normals, "areas": areas})


class SplittingStepper(StepperWithAreas):
    """As ``MidpointStepper``, with the second-order splitting, which clips nothing.

    Args:
        pade_degree, drift: as in ``Splitting``.
    """

    @collective(ranks_of("problem"))
    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: Seed | None = None,
        sample: int = 0,
        *,
        pade_degree: int | None = None,
        drift: Drift | None = None,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        memory_budget: float | None = None,
    ) -> None:
        scheme = Splitting(
            pade_degree, drift, solver_parameters=solver_parameters, options_prefix=options_prefix
        )
        super().__init__(scheme, problem, dt, seed, sample, memory_budget)

    @property
    def pade_degree(self) -> int | None:
        return self._integrator.parameters.get("pade_degree")

    def watch_stages(self, watcher: Callable[[float, Function, Function], None] | None) -> None:
        """Call ``watcher(length, real, imag)`` for each midpoint step inside a drift, until None.

        It gets the value in the middle of that step, whose flux moves the charge between cells.
        """
        basis, middle = self._discrete.basis, [fd.Function(self._problem.space) for _ in "rs"]

        def on_stage(stage: Stage, before: Array, after: Array) -> None:
            if stage.midpoint_length is None:
                raise ValueError("This drift is no product of midpoint steps; use Padé's.")
            basis.write((before + after)[..., 0] / 2, *middle)
            if watcher is not None:
                watcher(stage.midpoint_length, *middle)

        assert isinstance(self._integrator, SplittingIntegrator)
        self._integrator.on_stage = watcher and on_stage


class TensorStepper(StepperWithAreas):
    """As ``SplittingStepper``, with the tensor scheme, which takes boxes.

    Args:
        cap: as in ``Tensor``.
    """

    @collective(ranks_of("problem"))
    def __init__(
        self,
        problem: Problem,
        dt: float,
        seed: Seed | None = None,
        sample: int = 0,
        *,
        cap: float | None = Tensor.cap,
        memory_budget: float | None = None,
    ) -> None:
        super().__init__(Tensor(cap), problem, dt, seed, sample, memory_budget)

    def watch_stages(self, watcher: Callable[[Array, Function, Function], None] | None) -> None:
        """As in ``SplittingStepper``, with a length for each axis. It shows the uncapped drifts."""
        basis, inside = self._discrete.basis, [fd.Function(self._problem.space) for _ in "rs"]

        def on_passage(lengths: Array, u: Array) -> None:
            basis.write(u[..., 0], *inside)
            if watcher is not None:
                watcher(lengths, *inside)

        assert isinstance(self._integrator, TensorIntegrator)
        self._integrator.on_passage = watcher and on_passage


def stepper_for(scheme: Scheme, problem: Problem, dt: float, seed: int) -> Stepper:
    if type(scheme) is Tensor:
        return TensorStepper(problem, dt, seed, cap=scheme.cap)
    if type(scheme) is Splitting:
        return SplittingStepper(problem, dt, seed, **vars(scheme))
    return Stepper(scheme, problem, dt, seed, 0, None)
