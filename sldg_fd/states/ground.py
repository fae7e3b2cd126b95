"""The ground state."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..equation import AnyProblem, equation_of
from ..errors import ConvergenceError, warn_accuracy
from ..support.agreement import collective, ranks_of
from ..support.arguments import non_negative_number, positive_number, scale, whole_number
from ..support.names import place_of
from ..support.progress import Progress
from .landscape import Landscape
from .real_search import RealSearch
from .relaxation import Goal
from .search import Search
from .state import SystemState

_TOLERANCE = 1e-10


@collective(ranks_of("problem"))
def ground_state(
    problem: AnyProblem,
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
    equation = equation_of(problem)
    charges = _checked_charges(charge, equation.names)
    with Progress(progress, problem.mesh.comm, "ground state") as shown:
        goal, doubt = Goal(residual, iterations, shown), ""
        if equation.names or equation.components[0].gauge is not None:
            search = Search(problem, charges, goal)
            landscape, (u, settled) = search.landscape, search.lowest()
        else:
            landscape = Landscape(problem, charges)
            (u, settled, _, _), doubt = RealSearch(landscape, goal).lowest()
    states = landscape.states(u)
    _check_residual(states[0].residual, settled, goal, tolerance is not None, doubt)
    for part, own in zip(landscape.parts, u):
        if part.dot(own, own) > 1e-6 * sum(charges) and part.warn_if_unresolved(
            "the ground state", own
        ):
            break
    if not equation.names:
        return states[0]
    by_name = dict(zip(equation.names, states))
    mu = {name: state.chemical_potential for name, state in by_name.items()}
    return SystemState(
        by_name,
        landscape.energy(u),
        mu if isinstance(charge, Mapping) else states[0].chemical_potential,
        states[0].residual,
    )


def _checked_charges(charge: object, names: Sequence[str]) -> list[float]:
    if not isinstance(charge, Mapping):
        return [scale("charge", charge)]
    for name in charge:
        place_of(name, names)
    missing = [name for name in names if name not in charge]
    if missing:
        raise ValueError(f"charge has no entry for {missing}; give each component one.")
    charges = [non_negative_number(f'charge["{name}"]', charge[name]) for name in names]
    scale("The total charge", sum(charges))
    return charges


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
