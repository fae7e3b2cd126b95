"""One path, step by step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..equation import AnyProblem, check_problem, equation_of, problems_of
from ..equation.problem import Problem
from ..expressions.data import Watch, computed
from ..flows.base import Portion
from ..flows.thermal import Thermal
from ..flows.turns import Turn
from ..kernels.layout import BatchState
from ..mesh import spaces
from ..monitor import Monitor, Readings, Resolution, Track, totals_of, warn_if_unresolved
from ..noise.brownian import shared_seed
from ..noise.drivers import Draws, Path
from ..observables import (
    Meter,
    Observable,
    Observables,
    OfComponent,
    of_one_sample,
    parse_observables,
)
from ..schemes import Drift, Integrator, Midpoint, Scheme, Splitting, Tensor
from ..schemes.integrator import Watcher, check_start
from ..schemes.memory import plan_batch
from ..schemes.split_step import SplitScheme
from ..storage.snapshot import read_snapshot, write_snapshot
from ..support.agreement import agree, collective, ranks_of
from ..support.arguments import positive_number, real_array, whole_number
from ..support.firedrake_types import Function
from ..support.names import place_of
from ..support.parallel import anywhere, free_garbage, shared_errors
from ..support.types import Array, Clip, PathLike, Seed, SolverParameters, Tree
from ..terms import MultiplicativeNoise
from .changing_potential import ChangingPotential
from .loop import Run

StageWatcher: TypeAlias = Callable[[Any, Function, Function], None]

_LIKELY_STEPS = 1000  # for the choice of a solver


class Stepper:
    """It advances one sample under any scheme. The public steppers each name a scheme."""

    def __init__(
        self,
        scheme: Scheme,
        problem: AnyProblem,
        dt: float,
        seed: Seed | None,
        sample: int,
        memory_budget: float | None,
    ) -> None:
        self._problem = check_problem(problem)
        self._discrete = discrete = scheme.discretise(problem)
        self._equation, self._comm = discrete.equation, problem.mesh.comm
        dt = positive_number("dt", dt)
        seed = shared_seed(seed, self._comm)
        sample = whole_number("sample", sample)
        _, allowance = plan_batch(
            scheme,
            [discrete],
            1,
            memory_budget=memory_budget,
            steps=_LIKELY_STEPS,
            is_monitored=True,
        )
        check_start(discrete)
        self._run = Run(Integrator(scheme, discrete, 1, allowance), dt)
        self._meter = Meter(discrete, 1)
        #: For each component, its real and its imaginary part.
        self._fields = [
            [computed(fd.Function(problem.space, name=name)) for name in ("real", "imag")]
            for _ in discrete.components
        ]
        self._edits = Watch(function for pair in self._fields for function in pair)
        self._watchers = dict[int, Watcher]()
        self._monitor = Monitor(self._run.integrator, dt, self._meter, allowance)
        distinct = dict.fromkeys(discrete.components)
        self._potentials = [ChangingPotential(component, dt) for component in distinct]
        self._has_warned = False
        self._draws: Draws | None
        self._path: Path
        self._readings: Readings
        self._track: Track
        self._begin(seed, self._run.start([sample], seed))

    problem = property(lambda self: self._problem, doc="The problem that it was given.")
    real = property(lambda self: self._whole.real, doc="The real part of u, a Function.")
    imag = property(lambda self: self._whole.imag, doc="The imaginary part of u, a Function.")
    dt = property(lambda self: self._run.dt, doc="The time step.")
    t = property(lambda self: self._state.t, doc="The time, which is ``step`` times ``dt``.")
    step = property(lambda self: self._state.step, doc="The number of steps taken.")
    seed = property(lambda self: self._seed, doc="The seed of its path, also if that was drawn.")
    sample = property(lambda self: self._state.samples[0], doc="The number of its path.")
    ksp = property(lambda self: getattr(self._run.step.solver, "ksp", None), doc="PETSc's KSP.")
    solver = property(lambda self: self._run.step.method, doc="How it solves, in words.")
    iterations = property(
        lambda self: getattr(self._run.step.solver, "iterations", 0),
        doc="The preconditioner cycles of the last solve.",
    )

    def component(self, name: str) -> StepperComponent:
        """One component of a system, which follows the stepper."""
        return StepperComponent(self, place_of(name, self._equation.names))

    @property
    def components(self) -> list[StepperComponent]:
        """The components, in the system's order. A ``Problem`` has one."""
        return [StepperComponent(self, index) for index in range(len(self._fields))]

    @property
    def _whole(self) -> StepperComponent:
        names = self._equation.names
        if names:
            raise AttributeError(
                f'A system has that for each component; ask stepper.component("{names[0]}").'
            )
        return StepperComponent(self, 0)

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
            if self._equation.clock.was_moved(self.t):
                raise ValueError(
                    f"The time Constant was set to {self._equation.clock.now}, but the stepper "
                    f"is at t = {self.t}. The stepper sets it; leave it alone."
                )
            values = self._checked(given) if given else None
        draws = self._path.draws(self.step)
        if values is not None:
            draws = {**draws, MultiplicativeNoise.keyword: values}
        self._take_edits()
        with ExitStack() as held:
            for potential in self._potentials:
                held.enter_context(potential.during_a_step())
            new, _ = self._run.advance(self._state, draws, [self._track], watchers=self._watchers)
        self._publish(new)
        self._draws = draws
        seen = self._track.take()
        if seen is not None:
            # One path has no samples to average over, so each reading stands alone.
            self._readings = self._readings.worse_with(seen + totals_of(self._track.memory))
            if not self._has_warned and self.resolution.exceeded:
                self._has_warned = True
                warn_if_unresolved(self._run.step, self._readings)

    @collective(ranks_of("self"))
    def measure(self, observable: Observable) -> Any:
        """Measure one observable now. It may be any that ``run_ensemble`` takes.

        For a system it is the total, or a dict by component if there is no total.
        """
        parsed = parse_observables(self._equation, {"measured": observable})
        if "measured" in parsed:
            return self._measured({"measured": parsed["measured"]})["measured"]
        found = self._measured(parsed)
        return {name.removesuffix(".measured"): value for name, value in found.items()}

    def _measured(self, observables: Observables) -> dict[str, Any]:
        self._take_edits()
        found = self._meter(observables, self._state)
        return {name: of_one_sample(value) for name, value in found.items()}

    def _watch(self, index: int, watcher: StageWatcher | None) -> None:
        self._watchers.pop(index, None)
        if watcher is None:
            return
        basis, inside = self._discrete.basis, [fd.Function(self._problem.space) for _ in "rs"]

        def show(length: float | Array, u: Array) -> None:
            basis.write(u[..., 0], *inside)
            watcher(length, *inside)

        self._watchers[index] = show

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
        write_snapshot(path, self._discrete, self._parameters(), position, self._nodal_state())

    @collective(ranks_of("self"))
    def restore(self, path: PathLike) -> None:
        """Continue from a file of ``save``, with its state, time, seed and sample."""
        position, values = read_snapshot(path, self._discrete, self._parameters())
        u = self._discrete.from_nodes(values)[..., None]
        state = self._run.state_at([position["sample"]], position["step"], u)
        self._begin(position["seed"], state)

    def _parameters(self) -> Tree:
        return {
            "scheme": self._run.integrator.scheme.name,
            "dt": self.dt,
            **self._run.step.parameters,
        }

    def _begin(self, seed: int, state: BatchState) -> None:
        self._seed, self._readings = seed, Readings()
        self._draws = None
        self._path = self._run.path(seed, state.samples)
        self._equation.clock.set(state.t)
        self._publish(state)
        self._track = Track(self._monitor, state, self._monitor.empty_memory(1), is_first=True)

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
        for u, pair in zip(self._discrete.by_component(state.u), self._fields):
            self._discrete.basis.write(u[..., 0], *pair)
        self._edits.accept()

    def _take_edits(self) -> None:
        if anywhere(self._comm, self._edits.changed()):
            u = np.concatenate([self._discrete.basis.read(*pair) for pair in self._fields])
            if anywhere(self._comm, not np.isfinite(u).all()):
                raise ValueError("stepper.real or stepper.imag was given NaN or infinite values.")
            self._track.settle()
            self._readings += self._track.take() or Readings()
            self._state = self._run.state_at(self._state.samples, self.step, u[..., None])
            self._track = self._track.edited(self._state)
            self._edits.accept()


class StepperComponent:
    """One component of a stepper's state. Its members are as in the stepper."""

    def __init__(self, stepper: Stepper, index: int) -> None:
        self._stepper, self._index = stepper, index
        self._component = stepper._discrete.components[index]
        self._equation, self._cells = (
            self._component.equation,
            stepper._run.integrator.kernels.components[index],
        )

    real = property(lambda self: self._stepper._fields[self._index][0])
    imag = property(lambda self: self._stepper._fields[self._index][1])
    normals = property(lambda self: _draws_of_w(self._draws, slice(self._equation.modes)))
    areas = property(lambda self: _draws_of_w(self._draws, slice(self._equation.modes, None)))

    @property
    def problem(self) -> Problem:
        return problems_of(self._stepper.problem)[self._index]

    @property
    def _draws(self) -> Draws | None:
        draws = self._stepper._draws
        return None if draws is None else self._stepper._equation.own_draws(self._index, draws)

    def _whole_step(self) -> Portion | None:
        """The increments of the last step, as the scheme took them."""
        stepper = self._stepper
        if stepper._draws is None:
            return None
        draws = stepper._equation.own_draws(
            self._index, stepper._run.step.whole_increments(stepper._draws)
        )
        return Portion(stepper.dt, 1.0, draws, math.sqrt(stepper.dt))

    def density(self) -> Function:
        return self._stepper._density([self._index])

    @collective(ranks_of("self"))
    def measure(self, observable: Observable) -> Any:
        own = parse_observables(equation_of(self.problem), {"measured": observable})
        return self._stepper._measured({"measured": OfComponent(self._index, own["measured"])})[
            "measured"
        ]

    def increment(self) -> Function:
        quadrature, portion = self._equation.quadrature, self._whole_step()
        turn = self._component.coefficients().the(Turn)
        values = turn.noise(self._cells, portion) if turn and portion else None
        values = np.zeros(quadrature.size) if values is None else values
        return spaces.nodal_function(quadrature.space, values, "increment")

    def forcing_increment(self) -> tuple[Function, Function]:
        free_garbage(self._equation.mesh.comm)
        portion, values = self._whole_step(), self._cells.layout.zeros()
        for flow in self._component.coefficients().flows:
            if portion and flow.is_additive and flow.noises and not isinstance(flow, Thermal):
                flow.move(self._cells, portion, values)
        real, imag = (fd.Function(self._equation.function_space) for _ in "rs")
        self._component.basis.write(values[..., 0], real, imag)
        return real, imag

    def watch_stages(self, watcher: StageWatcher | None) -> None:
        self._stepper._watch(self._index, watcher)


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
        problem: AnyProblem,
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
        return float(self._run.step.parameters["clip"])


class StepperWithAreas(Stepper):
    @property
    def areas(self) -> Array | None:
        """The N(0, 1) draws of the Lévy areas that the last ``advance`` used."""
        return _draws_of_w(self._draws, slice(self._problem.modes, None))

    def advance(self, normals: ArrayLike | None = None, areas: ArrayLike | None = None) -> None:
        """Take one step, with its own draws, or with N(0, 1) values for increments and areas."""
        own = normals is None and areas is None
        self._advance({} if own else {"normals": normals, "areas": areas})

    def watch_stages(self, watcher: StageWatcher | None) -> None:
        """Call ``watcher(length, real, imag)`` for each stage of a drift, until it is None.

        It gets a state inside the stage, whose flux moves charge between cells for that length of
        time. The tensor scheme gives a length for each axis, and shows its uncapped drifts.
        """
        self._whole.watch_stages(watcher)


class SplittingStepper(StepperWithAreas):
    """As ``MidpointStepper``, with the splitting, which clips nothing.

    Args:
        pade_degree, drift, cap, order, solver_parameters, options_prefix: as in ``Splitting``.
        problem, dt, seed, sample, memory_budget: as in ``MidpointStepper``.

    Example:
        >>> stepper = sl.SplittingStepper(problem, dt=0.01, seed=1)
        >>> stepper.advance()
    """

    @collective(ranks_of("problem"))
    def __init__(
        self,
        problem: AnyProblem,
        dt: float,
        seed: Seed | None = None,
        sample: int = 0,
        *,
        pade_degree: int | None = None,
        drift: Drift | None = None,
        cap: float | None = Splitting.cap,
        order: int = 2,
        solver_parameters: SolverParameters | None = None,
        options_prefix: str | None = None,
        memory_budget: float | None = None,
    ) -> None:
        scheme = Splitting(
            pade_degree,
            drift,
            cap,
            order=order,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
        )
        super().__init__(scheme, problem, dt, seed, sample, memory_budget)

    @property
    def pade_degree(self) -> int | None:
        """The Padé degree of its drifts."""
        return self._run.step.parameters.get("pade_degree")


class TensorStepper(StepperWithAreas):
    """As ``SplittingStepper``, with the tensor scheme, which takes boxes.

    Args:
        cap, order: as in ``Tensor``.
        problem, dt, seed, sample, memory_budget: as in ``MidpointStepper``.

    Example:
        >>> stepper = sl.TensorStepper(problem, dt=0.01, seed=1)
        >>> stepper.advance()
    """

    @collective(ranks_of("problem"))
    def __init__(
        self,
        problem: AnyProblem,
        dt: float,
        seed: Seed | None = None,
        sample: int = 0,
        *,
        cap: float | None = Tensor.cap,
        order: int = 2,
        memory_budget: float | None = None,
    ) -> None:
        super().__init__(Tensor(cap, order=order), problem, dt, seed, sample, memory_budget)


def stepper_for(scheme: Scheme, problem: AnyProblem, dt: float, seed: int) -> Stepper:
    return (StepperWithAreas if isinstance(scheme, SplitScheme) else Stepper)(
        scheme, problem, dt, seed, 0, None
    )
