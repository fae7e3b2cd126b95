"""The ground state."""

from __future__ import annotations

import numpy as np

from ..errors import ConvergenceError, NoGroundState, warn_accuracy
from ..problem import Problem, check_problem
from ..storage.outline import probe_functions
from ..support.arguments import positive_number, whole_number
from ..support.parallel import anywhere, largest
from ..support.types import Array
from .descent import descend
from .state import Hamiltonian, State

_TOLERANCE = 1e-10


def ground_state(
    problem: Problem,
    charge: float = 1.0,
    *,
    tolerance: float | None = None,
    max_iterations: int = 2000,
) -> State:
    """The state with the least Hamiltonian for a given ∫|u|², found from ``problem.initial``.

    It takes the data of time 0, and ignores noise and damping. With a focusing nonlinearity it is
    the local minimum below the initial value.

    Args:
        tolerance: for ``State.residual``; by default 1e-10, or round-off where that is larger.
    """
    check_problem(problem)
    charge, iterations = (
        positive_number("charge", charge),
        whole_number("max_iterations", max_iterations, 1),
    )
    goal = _TOLERANCE if tolerance is None else positive_number("tolerance", tolerance)
    hamiltonian = Hamiltonian(problem, linear=False)

    def minimum_from(values: Array) -> tuple[Array, bool]:
        u = hamiltonian.project(values)
        u *= np.sqrt(charge / hamiltonian.dot(u, u))
        if not np.isfinite(hamiltonian.balance(u).residual):
            raise ValueError(
                "The nonlinearity is not finite on the initial value, scaled to charge "
                f"{charge:g}; make it finite at all densities."
            )
        return descend(hamiltonian, u, goal, iterations)

    # |u| has no more energy than u, and no symmetry that could hold it in an excited state.
    modulus = np.linalg.norm(hamiltonian.initial, axis=1)
    if not (peak := largest(hamiltonian.comm, modulus)):
        raise ValueError("The initial value is zero; give a rough guess of the state, such as 1.")
    u, settled = minimum_from(modulus / peak + 1e-6)
    if _focuses(hamiltonian, u):
        _refuse_a_collapse(hamiltonian, u, charge)
        # A symmetric start, such as a constant, may have led to a saddle.
        nudge = 1 + 0.02 * probe_functions(problem.quadrature)[:2].sum(axis=0)
        other, other_settled = minimum_from(nudge * hamiltonian.at_points(u))
        gain = hamiltonian.energy(u) - hamiltonian.energy(other)
        if gain > 1e-7 * charge * hamiltonian.balance(u).scale:
            u, settled = other, other_settled
            _refuse_a_collapse(hamiltonian, u, charge)

    state = hamiltonian.state(u)
    if not settled:
        raise ConvergenceError(
            f"The ground state has the residual {state.residual:.1e} after {iterations} "
            f"iterations, not {goal:.1e}. Raise max_iterations or tolerance, or start nearer to "
            "the answer."
        )
    if tolerance is not None and state.residual > goal:
        warn_accuracy(
            f"On this mesh, round-off keeps the ground state's residual at {state.residual:.1e}, "
            f"above the tolerance {goal:.1e}."
        )
    hamiltonian.warn_if_unresolved("the ground state", u)
    return state


def _focuses(hamiltonian: Hamiltonian, u: Array) -> bool:
    """Whether, anywhere, more density lowers the potential. If not, the minimum is unique."""
    density = hamiltonian.at_points(u) ** 2
    levels = np.array([hamiltonian.interaction(share * density) for share in (0.1, 0.5, 1.0)])
    return anywhere(hamiltonian.comm, (np.diff(levels, axis=0) < 0).any())


def _refuse_a_collapse(hamiltonian: Hamiltonian, u: Array, charge: float) -> None:
    """A mesh always has a minimum. It is none of the equation's if only the mesh keeps it wide."""
    density, dimension = hamiltonian.at_points(u) ** 2, hamiltonian.problem.dimension
    operators, quartic = hamiltonian.operators, hamiltonian.integrate(density**2)
    points = operators.basis.shape[1]
    volumes = np.repeat(operators.weights.reshape(-1, points).sum(axis=1), points)
    cell = hamiltonian.integrate(volumes * density**2) / quartic
    width = (charge**2 / quartic / cell) ** (1 / dimension)  # in cells
    is_local = charge**2 / quartic < 0.25 * hamiltonian.integrate(np.ones_like(density))
    # Derrick's argument: squeezing a true state costs at least the kinetic energy that it frees.
    pressure = hamiltonian.integrate(hamiltonian.interaction(density) * density)
    pull = dimension * (hamiltonian.interaction_energy(u) - pressure)
    push = 2 * charge * hamiltonian.balance(u).kinetic
    is_unresolved = hamiltonian.excess_in_top_degree(u) > 1
    if is_local and width < 6 and (pull > 1.005 * push or (is_unresolved and pull > 0.5 * push)):
        raise NoGroundState(
            f"No ground state was found with charge {charge:g}: the focusing nonlinearity makes it "
            f"collapse, until the mesh stops it at a width of {width:.2g} cells. Lower the charge "
            "or the nonlinearity, or let that saturate. If you expect a state this narrow, refine "
            "the mesh."
        )
