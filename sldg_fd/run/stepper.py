"""One path, step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..equation.problem import Problem, check_problem
from ..expressions.data import Watch, computed
from ..flows.thermal import Thermal
from ..flows.turns import Turn
from ..mesh import spaces
from ..monitor import Monitor, Readings, Resolution, Track, warn_if_unresolved
from ..noise.brownian import shared_seed
from ..noise.drivers import Draws, Path
from ..observables import Observable, OfComponent, meter_for, of_one_sample, parse_observables
from ..schemes import BatchState, Drift, Midpoint, Scheme, Splitting, Tensor
from ..schemes.base import check_start
from ..schemes.kicks import DriftsAndKicks
from ..schemes.memory import plan_batch
from ..schemes.systems import SystemIntegrator, renamed
from ..storage.snapshot import read_snapshot, write_snapshot
from ..support.agreement import agree, collective, ranks_of
from ..support.arguments import positive_number, real_array, whole_number
from ..support.firedrake_types import Function
from ..support.names import place_of
from ..support.parallel import anywhere, free_garbage, shared_errors
from ..support.types import Array, Clip, PathLike, Seed, SolverParameters, Tree
from ..terms import MultiplicativeNoise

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
            scheme,
            [problem],
            1,
            memory_budget=memory_budget,
            steps=_LIKELY_STEPS,
            is_monitored=True,
        )
        check_start(problem)
        self._integrator = scheme.integrator(problem, dt, 1, allowance)
        self._discrete, self._meter = self._integrator.discrete, meter_for(problem, 1)
        #: For each component, its real and its imaginary part.
        self._fields = [
            [computed(fd.Function(problem.space, name=name)) for name in ("real", "imag")]
            for _ in problem.parts
        ]
        self._edits = Watch(function for pair in self._fields for function in pair)
        self._monitor, self._warned = Monitor(self._integrator, self._meter, allowance), False
        self._draws: Draws | None
        self._path: Path
        self._readings: Readings
        self._track: Track
        self._begin(seed, self._integrator.start([sample], seed))

    problem = property(lambda self: self._given, doc="The problem that it was given.")
    real = property(lambda self: self._whole.real, doc="The real part of u, a Function.")
    imag = property(lambda self: self._whole.imag, doc="The imaginary part of u, a Function.")
    dt = property(lambda self: self._integrator.dt, doc="The time step.")
    t = property(lambda self: self._state.t, doc="The time, which is ``step`` times ``dt``.")
    step = property(lambda self: self._state.step, doc="The number of steps taken.")
    seed = property(lambda self: self._seed, doc="The seed of its path, also if that was drawn.")
    sample = property(lambda self: self._state.samples[0], doc="The number of its path.")
    ksp = property(lambda self: getattr(self._integrator.solver, "ksp", None), doc="PETSc's KSP.")
    solver = property(lambda self: self._integrator.method, doc="How it solves, in words.")
    iterations = property(
        lambda self: getattr(self._integrator.solver, "iterations", 0),
        doc="The preconditioner cycles of the last solve.",
    )

    def component(self, name: str) -> Component:
        """One component of a system, which follows the stepper."""
        return Component(self, place_of(name, self._problem.names))

    @property
    def components(self) -> list[Component]:
        """All of them, in the system's order. A ``Problem`` has one."""
        return [Component(self, index) for index in range(len(self._fields))]

    @property
    def _whole(self) -> Component:
        if names := self._problem.names:
            raise AttributeError(
                f'A system has that for each component; ask stepper.component("{names[0]}").'
            )
        return Component(self, 0)

    @property
    def normals(self) -> Array | None:
        """The unclipped draws that the last ``advance`` used."""
        return _draws_of_w(self._draws, slice(self._problem.modes))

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
    def measure(self, observable: Observable) -> Any:
        """One observable now: any that ``run_ensemble`` takes.

        For a system it is the total, or a dict by component if there is no total.
        """
        self._take_edits()
        parsed = parse_observables(self._problem, {"measured": observable})
        if "measured" in parsed:
            return of_one_sample(
                self._meter({"measured": parsed["measured"]}, self._state)["measured"]
            )
        found = self._meter(parsed, self._state).items()
        return {name.removesuffix(".measured"): of_one_sample(value) for name, value in found}

    def density(self) -> Function:
        """|u|² as a new Function, in a space that holds it exactly. A system gives the sum."""
        return self._density(range(len(self._fields)))

    def _density(self, components: Iterable[int]) -> Function:
        basis, nodal = self._discrete.basis, self._nodal_state()[..., None]
        values = np.sum([basis.nodal_density(nodal[:, 2 * i : 2 * i + 2]) for i in components], 0)
        return computed(spaces.nodal_function(basis.density_space, values, "density"))

    def increment(self) -> Function:
        """The last step's ΔW, as a new Function on the quadrature points."""
        return self._whole.increment()

    def forcing_increment(self) -> tuple[Function, Function]:
        """The last step's ΔV, projected, as new Functions for its real and imaginary part."""
        return self._whole.forcing_increment()

    @collective(ranks_of("self"), writes="path")
    def save(self, path: PathLike) -> None:
        """Write the state, atomically, for ``restore`` to read on any number of ranks."""
        position = {"seed": self.seed, "sample": self.sample, "step": self.step}
        write_snapshot(path, self._problem, self._parameters(), position, self._nodal_state())

    @collective(ranks_of("self"))
    def restore(self, path: PathLike) -> None:
        """Continue from a file of ``save``, with its state, time, seed and sample."""
        position, values = read_snapshot(path, self._problem, self._parameters())
        u = self._discrete.from_nodes(values)[..., None]
        state = self._integrator.state_at([position["sample"]], position["step"], u)
        self._begin(position["seed"], state)

    def _parameters(self) -> Tree:
        return {"scheme": self._scheme.name, "dt": self.dt, **self._integrator.parameters}

    def _begin(self, seed: int, state: BatchState) -> None:
        self._seed, self._draws, self._readings = seed, None, Readings()
        self._path = self._scheme.path(self._problem, seed, state.samples, dt=self.dt)
        self._problem.set_time(state.t)
        self._publish(state)
        history = np.zeros((self._monitor.history_rows, 1))
        self._track = Track(self._monitor, state, history, is_first=True)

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
        return self._discrete.to_nodes(self._state.u[..., 0])

    def _publish(self, state: BatchState) -> None:
        self._state = state
        for u, pair in zip(self._integrator.views(state.u), self._fields):
            self._discrete.basis.write(u[..., 0], *pair)
        self._edits.accept()

    def _take_edits(self) -> None:
        if anywhere(self._comm, self._edits.changed()):
            u = np.concatenate([self._discrete.basis.read(*pair) for pair in self._fields])
            if anywhere(self._comm, not np.isfinite(u).all()):
                raise ValueError("stepper.real or stepper.imag was given NaN or infinite values.")
            self._readings += self._track.settle()[1]
            self._state = self._integrator.state_at(self._state.samples, self.step, u[..., None])
            self._track = self._track.edited(self._state)
            self._edits.accept()


class Component:
    """One component of a stepper's state. Its members are as in the stepper."""

    def __init__(self, stepper: Stepper, index: int) -> None:
        self._stepper, self._index = stepper, index
        self._integrator = stepper._integrator.parts[index]
        self.problem, self._basis = self._integrator.problem, self._integrator.discrete.basis

    real = property(lambda self: self._stepper._fields[self._index][0])
    imag = property(lambda self: self._stepper._fields[self._index][1])
    normals = property(lambda self: _draws_of_w(self._draws, slice(self.problem.modes)))
    areas = property(lambda self: _draws_of_w(self._draws, slice(self.problem.modes, None)))

    @property
    def _draws(self) -> Draws | None:
        draws, whole = self._stepper._draws, self._stepper._integrator
        if draws is not None and isinstance(whole, SystemIntegrator):
            return renamed(draws, whole.names[self._index])
        return draws

    def density(self) -> Function:
        return self._stepper._density([self._index])

    @collective(ranks_of("self"))
    def measure(self, observable: Observable) -> Any:
        stepper, own = self._stepper, parse_observables(self.problem, {"measured": observable})
        if stepper.problem.names:
            own["measured"] = OfComponent(self._index, own["measured"])
        stepper._take_edits()
        return of_one_sample(stepper._meter(own, stepper._state)["measured"])

    def increment(self) -> Function:
        values, integrator = None, self._integrator
        if self._draws is not None and (turn := integrator.discrete.coefficients().the(Turn)):
            values = turn.noise(integrator.kernels, integrator.whole_step(self._draws))
        if values is None:
            values = np.zeros(self.problem.quadrature.size)
        return spaces.nodal_function(self.problem.quadrature.space, values, "increment")

    def forcing_increment(self) -> tuple[Function, Function]:
        free_garbage(self.problem.mesh.comm)
        parts = fd.Function(self.problem.space), fd.Function(self.problem.space)
        integrator, values = self._integrator, self._integrator.layout.zeros()
        for flow in integrator.discrete.coefficients().flows:
            if (
                flow.is_additive
                and flow.noises
                and not isinstance(flow, Thermal)
                and self._draws is not None
            ):
                flow.move(integrator.kernels, integrator.whole_step(self._draws), values)
        self._basis.write(values[..., 0], *parts)
        return parts

    def watch_stages(self, watcher: Callable[[Any, Function, Function], None] | None) -> None:
        basis, inside = self._basis, [fd.Function(self.problem.space) for _ in "rs"]

        def on_passage(length: float | Array, u: Array) -> None:
            basis.write(u[..., 0], *inside)
            if watcher is not None:
                watcher(length, *inside)

        assert isinstance(self._integrator, DriftsAndKicks)
        self._integrator.on_passage = watcher and on_passage


def _draws_of_w(draws: Draws | None, rows: slice) -> Array | None:
    if draws is None:
        return None
    return draws.get(MultiplicativeNoise.keyword, np.zeros((0, 1)))[rows, 0].copy()


class MidpointStepper(Stepper):
    """Advances one sample from time 0, step by step, with the paper's midpoint rule.

    ``real`` and ``imag`` hold the solution. Values assigned to them count from the next step.

    Args:
        problem, dt: the equation, and the time step.
        seed, sample: select the Brownian path, the same as in ``run_ensemble``. An omitted
            seed is drawn once for all ranks, and kept in ``seed``.
        clip: True for the paper's bound on the normal draws but at least 4; a number; or False.
        solver_parameters, options_prefix: PETSc options, as in Firedrake.
        memory_budget: the bytes that one rank may use; by default most of what is free.

    Example:
        >>> stepper = sl.MidpointStepper(problem, dt=0.01, seed=1)
        >>> stepper.advance()
        >>> energy = stepper.measure("energy")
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
        return _draws_of_w(self._draws, slice(self._problem.modes, None))

    def advance(self, normals: ArrayLike | None = None, areas: ArrayLike | None = None) -> None:
        """Take one step, with its own draws, or with N(0, 1) values for increments and areas."""
        own = normals is None and areas is None
        self._advance({} if own else {"normals": normals, "areas": areas})

    def watch_stages(self, watcher: Callable[[Any, Function, Function], None] | None) -> None:
        """Call ``watcher(length, real, imag)`` for each stage of a drift, until it is None.

        It gets a state inside the stage, whose flux moves charge between cells for that length of
        time. The tensor scheme gives a length for each axis, and shows its uncapped drifts.
        """
        self._whole.watch_stages(watcher)


class SplittingStepper(StepperWithAreas):
    """As ``MidpointStepper``, with the second-order splitting, which clips nothing.

    Args:
        pade_degree, drift, cap, solver_parameters, options_prefix: as in ``Splitting``.
        problem, dt, seed, sample, memory_budget: as in ``MidpointStepper``.

    Example:
        >>> stepper = sl.SplittingStepper(problem, dt=0.01, seed=1)
        >>> stepper.advance()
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
        cap: float | None = Splitting.cap,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        memory_budget: float | None = None,
    ) -> None:
        scheme = Splitting(
            pade_degree,
            drift,
            cap,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        super().__init__(scheme, problem, dt, seed, sample, memory_budget)

    @property
    def pade_degree(self) -> int | None:
        """That of its drifts."""
        return self._integrator.parameters.get("pade_degree")


class TensorStepper(StepperWithAreas):
    """As ``SplittingStepper``, with the tensor scheme, which takes boxes.

    Args:
        cap: as in ``Tensor``.
        problem, dt, seed, sample, memory_budget: as in ``MidpointStepper``.

    Example:
        >>> stepper = sl.TensorStepper(problem, dt=0.01, seed=1)
        >>> stepper.advance()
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


def stepper_for(scheme: Scheme, problem: Problem, dt: float, seed: int) -> Stepper:
    return (StepperWithAreas if scheme.uses_areas else Stepper)(scheme, problem, dt, seed, 0, None)
