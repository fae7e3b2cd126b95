"""Takes a batch over an interval of time, by the moves that a scheme has compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from firedrake.petsc import PETSc

from ..errors import ConvergenceError, SolveFailure
from ..flows.base import AtStart, Effect, Interval, LocalFlow, Portion
from ..kernels.layout import BatchState, give_back
from ..noise.drivers import Draws, Path
from ..solvers import Allowance
from ..solvers.callbacks import ctrl_c_deferred
from ..space import BatchKernels, DiscreteComponent, Discretisation
from ..support.libraries import refuse_while_taping
from ..support.parallel import free_garbage
from ..support.types import Array
from .base import Move, Scheme, Stage, Step
from .checks import fault_in_a_law
from .kicks import OnComponent

UNLIMITED = Allowance()
_CLEANUP_STEPS = 100
#: Steps of so many lengths stay prepared.
_KEPT_STEPS = 2
_STEP_EVENT, _KICK_EVENT = PETSc.Log.Event("SLDGStep"), PETSc.Log.Event("SLDGKick")

#: It gets a length of time and a state inside a stage, as ``Stage.passage`` gives them.
Watcher: TypeAlias = Callable[[Any, Array], None]


class StatePair(NamedTuple):
    """Two states of a step, from which the resolution monitor reads how fast u turns.

    |α (after - before) + iβ (after + before)| : |after + before| is ω dt / (2 phase_scale).
    """

    before: Array
    after: Array
    alpha: float
    beta: float


@dataclass(frozen=True)
class _PutOff:
    """The last stage of a step, for each component. The next step may take it with its first."""

    stages: Sequence[Stage]
    portion: Portion
    out: Array

    def __call__(self, u: Array) -> Array:
        count = len(self.stages)
        for stage, before, after in zip(self.stages, np.split(u, count), np.split(self.out, count)):
            stage.move(self.portion, before, after)
        return self.out


def _joined(stages: Sequence[Stage], move: Move) -> list[Stage] | None:
    """For each component, one stage that takes its own and then the move; or None."""
    if isinstance(move.flow, LocalFlow):
        return None
    found = [stage.joined(following) for stage, following in zip(stages, move.flow)]
    return [*filter(None, found)] if all(found) else None


def _arrays_of(state: BatchState | None) -> list[Array]:
    if state is None:
        return []
    return [state.held, *([state.finish.out] if isinstance(state.finish, _PutOff) else [])]


class Integrator:
    """A scheme at work on one discretisation, for batches with so many ``lanes``.

    It takes turns with its arrays, so a state lasts until the second call after it was made.
    """

    def __init__(
        self, scheme: Scheme, discrete: Discretisation, lanes: int, allowance: Allowance = UNLIMITED
    ) -> None:
        refuse_while_taping("a step of this package")
        self.scheme, self.discrete, self.lanes = scheme, discrete, lanes
        self.equation, self._allowance = discrete.equation, allowance
        self.equation.clock.set(0.0)
        for component in discrete.components:
            component.coefficients.refuse_all_but(
                partial(can_apply, scheme, component),
                f'scheme="{scheme.name}"',
                'A LocalFlow needs scheme="splitting", and any other effect a drift that takes it.',
            )
        free_garbage(self.equation.mesh.comm)
        self._initial = discrete.initial_state()
        self.kernels = BatchKernels(discrete, lanes)
        self.layout = self.kernels.whole.layout
        self._at_start = list[LocalFlow]()
        for index, (component, cells) in enumerate(
            zip(discrete.components, self.kernels.components)
        ):
            effects = component.coefficients()
            starting = [effect.flow for effect in effects if isinstance(effect, AtStart)]
            self._at_start += [OnComponent(flow, index, self.kernels) for flow in starting]
            for flow in effects.flows:
                flow.prepare(cells, is_alone=not self.equation.terms)
        self._steps = dict[float, Step]()
        self._arrays = list[Array]()
        #: The state that it gave last, and the step that did, unless that state was set or failed.
        self._latest: BatchState | None = None
        self._last_step: Step | None = None
        #: Of the last step: its start, the state before its last stage, and what followed that.
        self._old: BatchState | None = None
        self._before = np.zeros(0)
        self._trailing = list[tuple[LocalFlow, Portion]]()

    def step(self, dt: float) -> Step:
        """The scheme, prepared for steps of that length."""
        if dt not in self._steps:
            while len(self._steps) >= _KEPT_STEPS:
                del self._steps[next(iter(self._steps))]
            with self.equation.clock.at(0.0):
                self._steps[dt] = self.scheme.step(self.kernels, dt, self._allowance)
        return self._steps[dt]

    def start(self, samples: Sequence[int], seed: int, dt: float) -> BatchState:
        """The initial values of some samples, as steps of that length can hold them."""
        step, equation = self.step(dt), self.equation
        state = self.state_at(samples, 0, 0.0, self._initial[:, :, None])
        path = Path(equation.initial_drivers, seed, samples, equation.mesh.comm)
        portion = Portion(1.0, 1.0, self._padded(path.initial_draws()), 1.0)
        for flow in self._at_start:
            flow.move(self.kernels.whole, portion, state.u)
        step.admit(state.u)
        return state

    def state_at(self, samples: Sequence[int], step: int, t: float, u: Array) -> BatchState:
        """The state with the values u, which has a lane for each sample."""
        ours, count = self._free_array(*_arrays_of(self._latest)), u.shape[-1]
        ours[..., :count] = u
        ours[..., count:] = u[..., -1:]
        self._latest, self._last_step = BatchState(list(samples), step, t, ours), None
        return self._latest

    def advance(
        self,
        state: BatchState,
        interval: Interval,
        draws: Draws,
        watchers: Mapping[int, Watcher] | None = None,
    ) -> BatchState:
        """The state at the end of the interval. ``state`` is left as it was, also on a failure.

        ``watchers`` may have one for each component.
        """
        refuse_while_taping("a step of this package")
        with _STEP_EVENT:
            self._refuse_changes()
            step = self.step(interval.dt)
            if step is not self._last_step:
                for check in step.checks:
                    check.restart()
            self._last_step = None
            try:
                with ctrl_c_deferred():
                    u, rest = self._moved(step, state, interval, self._padded(draws), watchers)
                    step.check(u)
            except SolveFailure as failure:
                raise self._error(failure, state) from None
            else:
                state = BatchState(state.samples, state.step + 1, interval.at(1), u, rest)
                self._latest, self._last_step = state, step
            finally:
                self.equation.clock.set(state.t)
            if state.step % _CLEANUP_STEPS == 0:
                free_garbage(self.equation.mesh.comm)
        return state

    def advance_without_noise(self, state: BatchState, interval: Interval) -> BatchState:
        """As ``advance``, for a trial that is no part of any path."""
        none = dict[str, Array]()
        for driver in self.equation.drivers:
            has_areas = self.scheme.uses_areas and driver.has_areas
            none[driver.name] = np.zeros((driver.rows * (1 + has_areas), self.lanes))
        return self.advance(state, interval, none)

    def _moved(
        self,
        step: Step,
        start: BatchState,
        interval: Interval,
        draws: Draws,
        watchers: Mapping[int, Watcher] | None,
    ) -> tuple[Array, _PutOff | None]:
        """The values at the end of the step, or before a last stage that is put off."""
        dt, increments, cells = interval.dt, step.increments(draws), self.kernels.whole
        moves, busy, self._old = step.moves(start, interval), _arrays_of(start), start
        # A state that has been looked at is joined too, so that looking changes no digit.
        rest = None if watchers else start.finish
        first = _joined(rest.stages, moves[0]) if isinstance(rest, _PutOff) else None
        u = given = start.held if first else start.u
        for number, (flow, share, kick, lead) in enumerate(moves):
            portion = Portion(dt, share, increments[kick], share * math.sqrt(dt), lead)
            if isinstance(flow, LocalFlow):
                if u is given:
                    u = self._free_array(*busy)
                    u[...] = given
                with _KICK_EVENT:
                    flow.move(cells, portion, u)
                self._trailing.append((flow, portion))
                continue
            self._before, u, self._trailing = u, self._free_array(*busy, u), []
            if 0 < number == len(moves) - 1 and not watchers and _joined(flow, moves[0]):
                return self._before, _PutOff(flow, portion, u)
            stages = first if first and not number else flow
            ends = zip(self.discrete.by_component(self._before), self.discrete.by_component(u))
            for index, (stage, (before, after)) in enumerate(zip(stages, ends)):
                stage.move(portion, before, after)
                if watchers and index in watchers:
                    for length, inside in stage.passage(before, after):
                        watchers[index](length, inside)
        return u, None

    def motion(self, component: int) -> StatePair:
        """The ends of the last stage, since a fast wave can come full circle in a whole step."""
        assert self._last_step is not None and self._latest is not None
        # What followed that stage is no motion, so both states get it.
        if self._trailing and self._old is not None and self._before is self._old.u:
            self._before = self._free_array(*_arrays_of(self._old), *_arrays_of(self._latest))
            self._before[...] = self._old.u
        while self._trailing:
            flow, portion = self._trailing.pop(0)
            flow.move(self.kernels.whole, portion, self._before)
        before, after = (self.discrete.by_component(u) for u in (self._before, self._latest.u))
        factor = complex(self._last_step.turn_factor(component))
        return StatePair(before[component], after[component], factor.real, factor.imag)

    def make_room(self, last: BatchState) -> None:
        """Free the work arrays, so that a batch's statistics need no more memory than its steps."""
        kept = last.u
        for array in (*self._arrays, *(cells.point_values for cells in self.kernels.components)):
            if array is not kept:
                give_back(array)

    def _free_array(self, *busy: Array) -> Array:
        for array in self._arrays:
            if not any(array is each for each in busy):
                return array
        self._arrays.append(self.layout.zeros())
        return self._arrays[-1]

    def _padded(self, draws: Draws) -> Draws:
        return {name: self.layout.padded(values) for name, values in draws.items()}

    def _refuse_changes(self) -> None:
        self.equation.quadrature.check_mesh_unmoved()
        if any(component.is_stale for component in self.discrete.components):
            raise ValueError(
                "The dispersion changed during the run, or the vector potential or the "
                "rotation did, but the matrices hold those. Make a new stepper; it can start "
                "from this one, as Problem(initial=stepper)."
            )

    def _error(self, failure: SolveFailure, state: BatchState) -> ConvergenceError:
        waves = self.discrete.by_component(state.u[..., : len(state.samples)])
        faults = [fault_in_a_law(*both) for both in zip(self.discrete.components, waves)]
        failure = next(filter(None, faults), failure)
        sample = state.samples[min(failure.lane, len(state.samples) - 1)]
        return ConvergenceError(
            f"The step from t = {state.t:.10g} failed for sample {sample}: {failure}. The "
            f"state is that of the last good step. {failure.advice}",
            sample,
            state.t,
        )


def can_apply(scheme: Scheme, component: DiscreteComponent, effect: Effect) -> bool:
    if isinstance(effect, AtStart):
        return True
    return scheme.takes(component, effect) and (component.space.has_axes or not effect.needs_axes)


def check_start(discrete: Discretisation) -> None:
    """A problem without an initial value starts from 0, so something must feed it."""
    equation = discrete.equation
    has_a_start = equation.initial_drivers or any(each.has_initial for each in equation.components)
    if not (has_a_start or any(flow.is_additive for flow in discrete.flows())):
        raise ValueError("This problem has no initial value, and nothing feeds it; give initial=.")
