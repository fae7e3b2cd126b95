"""The ground state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..equation.problem import Problem, check_problem
from ..errors import ConvergenceError, NoGroundState, warn_accuracy
from ..storage.fingerprints.probe import probe_functions
from ..support.agreement import collective, ranks_of
from ..support.arguments import non_negative_number, positive_number, scale, whole_number
from ..support.names import place_of
from ..support.parallel import anywhere, largest
from ..support.progress import Progress
from ..support.types import Array
from .descent import Descent, beside_a_saddle, descend
from .hamiltonian import Hamiltonian
from .relaxation import Goal
from .search import Search
from .stability import LEAST_GAIN
from .state import State, SystemState

_TOLERANCE = 1e-10
_MOST_RESTARTS = 10
_EQUAL_WELLS = (
    "The ground state is all but degenerate, as in equal wells with a thick barrier. A difference "
    "as small as the mesh's error has decided how it is shared between them. Solve for one well, "
    "or refine the mesh."
)
_BROKEN_SYMMETRY = (
    "The attraction broke the symmetry of the initial value, so the ground state is one of several "
    "that may be equally low. To choose, start from a guess in the place that you want."
)


@collective(ranks_of("problem"))
def ground_state(
    problem: Problem,
    charge: float | Mapping[str, float] = 1.0,
    *,
    tolerance: float | None = None,
    max_iterations: int = 2000,
    progress: bool | None = None,
) -> Any:
    """The state with the least Hamiltonian for a given ∫|u|².

    It takes the data of time 0, and ignores noise and damping. It is tested to be a minimum, and
    not a saddle. With a focusing nonlinearity it is the one below ``problem.initial``. With a term
    of long range, a system, a vector potential or a rotation, it is the lowest of several starts.

    Args:
        problem: a ``Problem`` or a ``System``. Its initial value, if it has one, is a guess.
        charge: for a system, the total, or a dict by component.
        tolerance: for ``State.residual``; by default 1e-10, or round-off where that is larger.
        max_iterations: when to give up, with a ConvergenceError.
        progress: show the steps; by default only for a long search, in a terminal or a notebook.

    Returns:
        A ``State``, or for a system a ``SystemState``.

    Example:
        >>> ground = sl.ground_state(problem, charge=2)
    """
    iterations = whole_number("max_iterations", max_iterations, 1)
    residual = _TOLERANCE if tolerance is None else positive_number("tolerance", tolerance)
    is_complex = check_problem(problem).names or problem.gauge is not None
    with Progress(progress, problem.mesh.comm, "ground state") as shown:
        goal, is_asked = Goal(residual, iterations, shown), tolerance is not None
        if is_complex:
            return _lowest_found(problem, charge, goal, is_asked)
        return _real_state(problem, scale("charge", charge), goal, is_asked)


def _lowest_found(
    problem: Problem, charge: object, goal: Goal, is_asked: bool
) -> State | SystemState:
    if is_by_component := isinstance(charge, Mapping):
        for name in charge:
            place_of(name, problem.names)
        if missing := [name for name in problem.names if name not in charge]:
            raise ValueError(f"charge has no entry for {missing}; give each component one.")
        charges = [non_negative_number(f'charge["{n}"]', charge[n]) for n in problem.names]
        scale("The total charge", sum(charges))
    else:
        charges = [scale("charge", charge)]
    landscape = (search := Search(problem, charges, goal)).landscape
    u, settled = search.lowest()
    states = landscape.states(u)
    _check_residual(states[0].residual, settled, goal, is_asked)
    for part, own in zip(landscape.parts, u):
        if part.dot(own, own) > 1e-6 * sum(charges):
            if part.warn_if_unresolved("the ground state", own):
                break
    if not problem.names:
        return states[0]
    mu = dict(zip(problem.names, (state.chemical_potential for state in states)))
    return SystemState(
        dict(zip(problem.names, states)),
        landscape.energy(u),
        mu if is_by_component else states[0].chemical_potential,
        states[0].residual,
    )


def _real_state(problem: Problem, charge: float, goal: Goal, is_asked: bool) -> State:
    hamiltonian = Hamiltonian(problem, linear=False)

    def scaled(values: Array) -> Array:
        u = hamiltonian.outside_walls(hamiltonian.project(values))
        return np.asarray(u * np.sqrt(charge / hamiltonian.dot(u, u)))

    def minimum_from(values: Array) -> Descent:
        if not np.isfinite(hamiltonian.balance(u := scaled(values)).residual):
            raise ValueError(
                "The nonlinearity is not finite on the initial value, scaled to charge "
                f"{charge:g}; make it finite at all densities."
            )
        return _without_nodes(hamiltonian, descend(hamiltonian, u, goal), goal)

    def gain(old: Array, new: Array) -> float:
        size = charge * hamiltonian.balance(old).scale
        return (hamiltonian.energy(old) - hamiltonian.energy(new)) / size

    def stable_below(found: Descent) -> Descent:
        while found.settled and not hamiltonian.is_linear:
            if (start := beside_a_saddle(hamiltonian, found.u, goal)) is None:
                break
            lower = _without_nodes(hamiltonian, descend(hamiltonian, start, goal), goal)
            if gain(found.u, lower.u) < LEAST_GAIN:
                break
            found = lower._replace(saddle=found.u)
        return found

    # |u| has no more energy than u, and no symmetry that could hold it in an excited state.
    modulus = np.linalg.norm(hamiltonian.initial, axis=1)
    if not (peak := largest(hamiltonian.comm, modulus)):
        raise ValueError("The initial value is zero; give a rough guess of the state, such as 1.")
    guess, doubt = modulus / peak + 1e-6, ""
    if not (focuses := _focuses(hamiltonian, scaled(guess))):
        # A guess could favour one well over its equals, so it gives only the height up to which
        # the start fills them all.
        height = hamiltonian.balance(scaled(guess)).chemical_potential - hamiltonian.bottom
        depths = (hamiltonian.potential - hamiltonian.bottom) / (
            abs(height) + hamiltonian.least_scale
        )
        found = minimum_from(np.exp(-np.minimum(np.nan_to_num(depths), 12)))
        focuses = _focuses(hamiltonian, found.u)
        if found.rough is not None and _are_level(hamiltonian, found.u, found.rough):
            doubt = _EQUAL_WELLS
    if focuses:
        found, doubt = minimum_from(guess), ""
        _refuse_a_collapse(hamiltonian, found.u, charge)
        # A smooth nudge puts a state that breaks a symmetry in the same place on every mesh.
        nudge = 1 + 0.02 * probe_functions(problem.quadrature)[:2].sum(axis=0)
        other = minimum_from(nudge * hamiltonian.at_points(found.u))
        if gain(found.u, other.u) > 1e-7:
            found = other._replace(saddle=found.u)
    found = stable_below(found)
    if hamiltonian.reaches_far and problem.has_initial and not focuses:
        other = stable_below(minimum_from(guess))
        found = other if gain(found.u, other.u) > 1e-7 else found
    if focuses or hamiltonian.reaches_far:
        _refuse_a_collapse(hamiltonian, found.u, charge)
    if focuses:
        saddle = found.saddle
        has_wells = largest(hamiltonian.comm, hamiltonian.potential) > hamiltonian.bottom
        if has_wells and saddle is not None:
            # A soliton that only slides along a slope keeps its shape.
            before, after = (
                hamiltonian.integrate(hamiltonian.at_points(v) ** 4) for v in (saddle, found.u)
            )
            doubt = _BROKEN_SYMMETRY if after > 1.02 * before else ""

    u, state = found.u, hamiltonian.state(found.u)
    _check_residual(state.residual, found.settled, goal, is_asked, doubt)
    hamiltonian.warn_if_unresolved("the ground state", u)
    return state


def _check_residual(
    residual: float, settled: bool, goal: Goal, is_asked: bool, doubt: str = ""
) -> None:
    if not settled:
        raise ConvergenceError(
            f"The ground state has the residual {residual:.1e} after {goal.iterations} "
            f"iterations, not {goal.residual:.1e}. Raise max_iterations or tolerance, or start "
            f"nearer to the answer. {doubt}".rstrip()
        )
    if doubt:
        warn_accuracy(doubt)
    if is_asked and residual > goal.residual:
        warn_accuracy(
            f"On this mesh, round-off or the push of the mesh on a free state keeps the ground "
            f"state's residual at {residual:.1e}, above the tolerance {goal.residual:.1e}."
        )


def _distance(hamiltonian: Hamiltonian, u: Array, v: Array) -> float:
    return float(np.sqrt(hamiltonian.dot(u - v, u - v) / hamiltonian.dot(u, u)))


def _are_level(hamiltonian: Hamiltonian, u: Array, other: Array) -> bool:
    """Whether they are far apart, with energies that the mesh's error could put either way."""
    if (distance := _distance(hamiltonian, u, other)) < 0.1:
        return False
    gap = (hamiltonian.energy(other) - hamiltonian.energy(u)) / (
        distance**2 * hamiltonian.dot(u, u)
    )
    error = np.clip(hamiltonian.top_degree_share(u), 1e-7, 1e-3)
    return bool(gap < error * hamiltonian.balance(u).scale)


def _without_nodes(hamiltonian: Hamiltonian, found: Descent, goal: Goal) -> Descent:
    """Between weakly coupled wells, a change of sign can be a local minimum. |u| lies lower."""
    for _ in range(_MOST_RESTARTS):
        if (positive := _positive(hamiltonian, found.u)) is found.u:
            break
        rough = None if found.rough is None else _positive(hamiltonian, found.rough)
        before = found.u
        found = descend(hamiltonian, positive, goal)._replace(rough=rough)
        if _distance(hamiltonian, found.u, before) < 1e-8:  # the mesh's own undershoot
            break
    return found


def _positive(hamiltonian: Hamiltonian, u: Array) -> Array:
    """With a positive mean in each cell; ``u`` itself if it has that."""
    weights = hamiltonian.basis.weights.reshape(-1, hamiltonian.basis.points)
    means = (weights * hamiltonian.at_points(u).reshape(weights.shape)).sum(axis=1) / weights.sum(
        axis=1
    )
    if largest(hamiltonian.comm, -means) <= 1e-8 * largest(hamiltonian.comm, means):
        return u
    return np.asarray(np.repeat(np.where(means < 0, -1, 1), hamiltonian.basis.block) * u)


def _focuses(hamiltonian: Hamiltonian, u: Array) -> bool:
    """Whether, anywhere, more density lowers the potential. Then the guess chooses the state."""
    density = hamiltonian.at_points(u) ** 2
    levels = np.array([hamiltonian.interaction(share * density) for share in (0.1, 0.5, 1.0)])
    return anywhere(hamiltonian.comm, (np.diff(levels, axis=0) < 0).any())


def _refuse_a_collapse(hamiltonian: Hamiltonian, u: Array, charge: float) -> None:
    """A mesh always has a minimum. It is none of the equation's if only the mesh keeps it wide."""
    density, dimension = hamiltonian.at_points(u) ** 2, hamiltonian.problem.dimension
    basis, quartic = hamiltonian.basis, hamiltonian.integrate(density**2)
    points = basis.points
    volumes = np.repeat(basis.weights.reshape(-1, points).sum(axis=1), points)
    cell = hamiltonian.integrate(volumes * density**2) / quartic
    width = (charge**2 / quartic / cell) ** (1 / dimension)  # in cells
    is_local = charge**2 / quartic < 0.25 * hamiltonian.integrate(np.ones_like(density))
    if not (is_local and width < 6):
        return
    # Derrick's argument: squeezing a true state costs at least the kinetic energy that it frees.
    # The pull of a long range grows less as it narrows, so that counts only if the mesh fails.
    pressures = [
        hamiltonian.integrate(hamiltonian.interaction(density, local) * density)
        for local in (True, False)
    ]
    pull, whole = (
        dimension * (hamiltonian.interaction_energy(u, local) - p)
        for local, p in zip((True, False), pressures)
    )
    push = 2 * charge * hamiltonian.balance(u).kinetic
    is_unresolved = hamiltonian.excess_in_top_degree(u) > 1
    if pull > 1.005 * push or (is_unresolved and whole > 0.5 * push):
        raise NoGroundState(
            f"No ground state was found with charge {charge:g}: the focusing nonlinearity makes it "
            f"collapse, until the mesh stops it at a width of {width:.2g} cells. Lower the charge "
            "or the nonlinearity, or let that saturate. If you expect a state this narrow, refine "
            "the mesh."
        )
