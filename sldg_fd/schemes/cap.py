"""The cap: the most that a split step may turn any wave of a nonlinear problem.

A wave that a step turns by π, with the nonlinear phase f dt counted in, gets the same push in every
step and grows without bound. So the drifts keep all waves short of that angle.
"""

import math
from collections.abc import Callable

import numpy as np

from ..cells.basis import CellBasis
from ..flows.mixtures import SharedFlow
from ..flows.thermal import Thermal
from ..flows.turns import DensityTurn, StillTurn
from ..kernels.layout import BatchState
from ..space import DiscreteComponent, Discretisation
from ..space.coefficients import are_same
from ..support.parallel import largest
from ..support.types import Array, Comm

#: The long drift then turns a capped wave by π/2, so that the two kicks cancel on it.
DEFAULT_CAP = 2.7
#: About π/2. Below it, a capped wave comes too near to the phase of the state itself.
_LOWEST_CAP = 1.6
#: The f dt to be ready for, where the start does not tell what is to come.
_OPEN_ENDED = 0.5
_TINY = np.finfo(float).tiny


class Cap:
    """All components share the cap. It goes by the initial value, until a script changes data."""

    def __init__(self, limit: float, discrete: Discretisation, dt: float) -> None:
        self._limit, self._discrete, self._dt = limit, discrete, dt
        clock = discrete.equation.clock
        terms = [pair for each in discrete.all_coefficients for pair in each.by_term.items()]
        #: The terms that only a script can change.
        self._steady = [values for term, values in terms if not clock.drives(term.inputs)]
        self._is_driven = len(self._steady) < len(terms)
        self._seen = [values() for values in self._steady]
        self._take(discrete.initial_state)

    def follow(self, state: BatchState) -> None:
        """Call this before each step, with the batch's present state."""
        present = [values() for values in self._steady]
        if not are_same(present, self._seen):
            self._seen = present
            self._take(lambda: state.u[..., 0].copy())

    def _take(self, state: Callable[[], Array]) -> None:
        #: In radians; infinite for no cap.
        self.angle = math.inf
        if self._limit == math.inf or not self._discrete.is_nonlinear:
            return
        self._state = state()
        repulsion, attraction = self._dt * self._frequencies()
        if self._may_grow() and attraction > repulsion:
            attraction = max(attraction, _OPEN_ENDED)
        elif self._may_grow():
            repulsion = max(repulsion, _OPEN_ENDED)
        # A repulsion speeds a short wave up by as much as 2f. An attraction slows it down, except
        # beside a soliton, whose own turning adds less than f.
        safe = max(math.pi - 2 * repulsion - attraction, _LOWEST_CAP)
        # In tenths, so that a slow ramp does not make a splitting factorise in every step.
        self.angle = min(self._limit, math.floor(10 * safe) / 10)

    def state_of(self, component: int) -> Array:
        """The state from whose energy a component's cap counts, as (unknowns, 2)."""
        return np.asarray(self._discrete.by_component(self._state)[component])

    def _may_grow(self) -> bool:
        """Whether anything feeds the wave or can squeeze it."""
        equation, flows = self._discrete.equation, self._discrete.flows()
        comm = equation.mesh.comm
        is_fed = any(flow.is_additive or flow.may_overflow(comm) for flow in flows)
        potentials = [flow.values for flow in flows if isinstance(flow, StillTurn)]
        has_a_slope = any(largest(comm, values) > -largest(comm, -values) for values in potentials)
        return is_fed or has_a_slope or self._is_driven or bool(equation.initial_drivers)

    def _frequencies(self) -> Array:
        """The largest nonlinear frequencies f to expect: of repulsion, and of attraction."""
        parts = self._discrete.components
        found = [*map(_own_frequencies, parts, self._discrete.by_component(self._state))]
        found += [(_frequency_in_the_bath(part), 0.0) for part in parts]
        most = np.max(found, axis=0)
        for flow in self._discrete.shared().flows:
            if isinstance(flow, SharedFlow):
                most += _shared_frequencies(self._discrete, flow, self._state)
        return np.asarray(most)


def _extremes(comm: Comm, frequencies: Array) -> tuple[float, float]:
    """The largest size above 0, and below it. The first step reports what is not finite."""
    finite = np.append(frequencies[np.isfinite(frequencies)], 0.0)
    return largest(comm, finite), largest(comm, -finite)


def _own_frequencies(part: DiscreteComponent, u: Array) -> tuple[float, float]:
    """The extremes of the nonlinear term in dense gas, and of its response to a ripple."""
    turn = part.coefficients().the(DensityTurn)
    if turn is None:
        return 0.0, 0.0
    comm, density = part.basis.comm, np.square(part.basis.at_points(u)).sum(axis=1)
    with np.errstate(all="ignore"):
        value = turn.law(density)
        response = (turn.law(1.001 * density) - value) / 0.001
        if turn.responses:
            value = value + turn.far_potential(part.space.kernels(1), density[:, None])[:, 0]
        value = value * density / largest(comm, density)
    return _extremes(comm, -part.space.sign * np.append(value, response))


def _frequency_in_the_bath(part: DiscreteComponent) -> float:
    """A bath fills the gas up to its chemical potential."""
    effects = part.coefficients()
    bath = effects.the(Thermal)
    if bath is None:
        return 0.0
    still = effects.the(StillTurn)
    depth = 0.0 if still is None else largest(part.basis.comm, part.space.sign * still.values)
    return bath.reservoir.chemical_potential + depth


def _shared_frequencies(system: Discretisation, flow: SharedFlow, u: Array) -> tuple[float, float]:
    """|F(u)| / |u| for a term that couples components, where the wave is dense.

    A linear one splits the levels in two, so a short wave may lie above the state's by twice that.
    """
    basis, count = system.basis, len(system.components)
    force = flow.force(system.space.kernels(1, count), u[..., None].copy())[..., 0]
    wave, force = (np.hstack([*map(basis.at_points, np.split(v, count))]) for v in (u, force))
    density = np.square(wave).sum(axis=1)
    sizes = np.sqrt(np.square(force).sum(axis=1) * density) / (largest(basis.comm, density) + _TINY)
    attracts = (system.space.sign * (wave * force).sum(axis=1) > 0) & (not flow.is_linear)
    return _extremes(basis.comm, np.where(attracts, -sizes, sizes))


def own_energy(basis: CellBasis, u: Array, product: Array, otherwise: float) -> float:
    """The energy of the bulk of a state u, given the ``product`` Hu; ``otherwise`` if u is 0.

    It is the lower quartile of the cells' energies, since a jump or a tail inside a high wall would
    spoil a mean. An eigenstate has its level in every cell.
    """
    by_cell = [(u * v).reshape(basis.cells, 2 * basis.block).sum(axis=1) for v in (u, product)]
    charges, energies = np.hstack(basis.comm.allgather(by_cell))
    if not charges.any():
        return otherwise
    levels = energies / (charges + _TINY)
    order = np.argsort(levels)
    # A band of quantiles, so that round-off cannot make it jump.
    below = np.clip(np.cumsum(charges[order]) / charges.sum(), 0.2, 0.3)
    weights = np.diff(below, prepend=0.2)
    return float(np.average(levels[order][weights > 0], weights=weights[weights > 0]))
