"""The ground state of one component without a gauge, which is real and has no nodes."""

import math

import numpy as np

from ..errors import NoGroundState
from ..storage.fingerprints.probe import probe_functions
from ..support.parallel import anywhere, largest
from ..support.types import Array
from .hamiltonian import Hamiltonian
from .landscape import Landscape
from .relaxation import Descent, Goal, relax
from .stability import gain, stable_below

_MOST_RESTARTS = 10
#: Beside the size of the energy. Two states that differ by less are equally low.
_DISTINCT = 1e-7
_EQUAL_WELLS = (
    "The ground state is all but degenerate, as in equal wells with a thick barrier. A difference "
    "as small as the mesh's error has decided how it is shared between them. Solve for one well, "
    "or refine the mesh."
)
_BROKEN_SYMMETRY = (
    "The attraction broke the symmetry of the initial value, so the ground state is one of several "
    "that may be equally low. To choose, start from a guess in the place that you want."
)


class RealSearch:
    def __init__(self, landscape: Landscape, goal: Goal) -> None:
        self._landscape, self._goal = landscape, goal
        (self._hamiltonian,), (self._charge,) = landscape.parts, landscape.charges

    def lowest(self) -> tuple[Descent, str]:
        """The state, and any doubt about it in words."""
        hamiltonian, landscape = self._hamiltonian, self._landscape
        # |u| has no more energy than u, and no symmetry that could hold it in an excited state.
        modulus = np.linalg.norm(hamiltonian.initial, axis=1)
        peak = largest(hamiltonian.comm, modulus)
        if not peak:
            raise ValueError(
                "The initial value is zero; give a rough guess of the state, such as 1."
            )
        guess = modulus / peak + 1e-6
        start = landscape.start_from(guess[None])
        if self._focuses(start):
            return self._below_the_guess(guess)
        # A guess could favour one well over its equals, so it gives only the height up to which
        # the start fills them all.
        height = landscape.slope(start).chemical_potentials[0] - hamiltonian.bottom
        depths = (hamiltonian.potential - hamiltonian.bottom) / (
            abs(height) + hamiltonian.least_scale
        )
        found = self._minimum_from(np.exp(-np.minimum(np.nan_to_num(depths), 12)))
        if self._focuses(found.u):
            return self._below_the_guess(guess)
        is_in_doubt = found.rough is not None and self._are_level(found.u, found.rough)
        found = self._stable_below(found)
        if hamiltonian.reaches_far:
            if hamiltonian.equation.has_initial:
                other = self._stable_below(self._minimum_from(guess))
                found = other if gain(landscape, found.u, other.u) > _DISTINCT else found
            _refuse_a_collapse(hamiltonian, found.u[0], self._charge)
        return found, _EQUAL_WELLS if is_in_doubt else ""

    def _below_the_guess(self, guess: Array) -> tuple[Descent, str]:
        """Under an attraction there may be several minima, so the user's guess chooses one."""
        hamiltonian = self._hamiltonian
        found = self._minimum_from(guess)
        _refuse_a_collapse(hamiltonian, found.u[0], self._charge)
        # A smooth nudge puts a state that breaks a symmetry in the same place on every mesh.
        nudge = 1 + 0.02 * probe_functions(hamiltonian.equation.quadrature)[:2].sum(axis=0)
        other = self._minimum_from(nudge * hamiltonian.basis.at_points(found.u[0])[:, 0])
        if gain(self._landscape, found.u, other.u) > _DISTINCT:
            found = other._replace(saddle=found.u)
        found = self._stable_below(found)
        _refuse_a_collapse(hamiltonian, found.u[0], self._charge)
        has_wells = largest(hamiltonian.comm, hamiltonian.potential) > hamiltonian.bottom
        if not has_wells or found.saddle is None:
            return found, ""
        # A soliton that only slides along a slope keeps its shape.
        before, after = (
            hamiltonian.integrate(hamiltonian.density(u[0]) ** 2) for u in (found.saddle, found.u)
        )
        return found, _BROKEN_SYMMETRY if after > 1.02 * before else ""

    def _minimum_from(self, values: Array) -> Descent:
        start = self._landscape.start_from(values[None])
        if not np.isfinite(self._landscape.slope(start).residual):
            raise ValueError(
                "The nonlinearity is not finite on the initial value, scaled to charge "
                f"{self._charge:g}; make it finite at all densities."
            )
        return self._descend(start)

    def _stable_below(self, found: Descent) -> Descent:
        if self._hamiltonian.is_linear:
            return found
        return stable_below(self._landscape, found, self._goal, self._descend)

    def _descend(self, start: Array) -> Descent:
        """Between weakly coupled wells, a change of sign can be a local minimum. |u| lies lower."""
        found = relax(self._landscape, start, self._goal)
        for _ in range(_MOST_RESTARTS):
            before, positive = found.u, self._positive(found.u)
            if positive is before:
                break
            rough = None if found.rough is None else self._positive(found.rough)
            found = relax(self._landscape, positive, self._goal)._replace(rough=rough)
            if self._distance(found.u, before) < 1e-8:  # the mesh's own undershoot
                break
        return found

    def _positive(self, u: Array) -> Array:
        """The state with a positive mean in each cell. It is ``u`` itself if that has one."""
        basis, comm = self._hamiltonian.basis, self._hamiltonian.comm
        integrals = (
            (basis.weights * basis.at_points(u[0])[:, 0]).reshape(-1, basis.points).sum(axis=1)
        )
        means = integrals / basis.volumes
        if largest(comm, -means) <= 1e-8 * largest(comm, means):
            return u
        return np.asarray(np.repeat(np.where(means < 0, -1, 1), basis.block)[:, None] * u)

    def _distance(self, u: Array, v: Array) -> float:
        return math.sqrt(self._landscape.dot(u - v, u - v) / self._charge)

    def _are_level(self, u: Array, other: Array) -> bool:
        """Whether they are far apart, with energies that the mesh's error could put either way."""
        distance = self._distance(u, other)
        if distance < 0.1:
            return False
        error = np.clip(self._hamiltonian.top_degree_share(u[0]), 1e-7, 1e-3)
        return bool(-gain(self._landscape, u, other) / distance**2 < error)

    def _focuses(self, u: Array) -> bool:
        """Whether more density lowers the potential anywhere."""
        hamiltonian, density = self._hamiltonian, self._hamiltonian.density(u[0])
        levels = np.array([hamiltonian.interaction(share * density) for share in (0.1, 0.5, 1.0)])
        return anywhere(hamiltonian.comm, (np.diff(levels, axis=0) < 0).any())


def _refuse_a_collapse(hamiltonian: Hamiltonian, u: Array, charge: float) -> None:
    """A mesh always has a minimum. It is none of the equation's if only the mesh keeps it wide."""
    density, dimension = hamiltonian.density(u), hamiltonian.equation.dimension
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
    push = 2 * hamiltonian.dot(u, hamiltonian.kinetic_times(u))
    is_unresolved = hamiltonian.excess_in_top_degree(u) > 1
    if pull > 1.005 * push or (is_unresolved and whole > 0.5 * push):
        raise NoGroundState(
            f"No ground state was found with charge {charge:g}: the focusing nonlinearity makes it "
            f"collapse, until the mesh stops it at a width of {width:.2g} cells. Lower the charge "
            "or the nonlinearity, or let that saturate. If you expect a state this narrow, refine "
            "the mesh."
        )
