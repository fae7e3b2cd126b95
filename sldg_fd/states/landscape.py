"""The Hamiltonian of complex components, as a function on spheres of given charges.

A state is a real array (components, unknowns, 2), with the real and the imaginary part last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..equation.problem import Problem
from ..flows.mixtures import SharedFlow
from ..space import discretise
from ..support.parallel import total
from ..support.types import Array
from .hamiltonian import Hamiltonian
from .state import State


class Slope(NamedTuple):
    #: Hu - μu.
    defect: Array
    #: For each component.
    chemical_potentials: Array
    #: The kinetic and the nonlinear energy of a unit of charge, beside which residuals count.
    scale: float
    residual: float


class Landscape:
    """``charges`` has one total for all components, or one charge for each."""

    def __init__(
        self, problem: Problem, charges: Sequence[float], linear: bool = False, **options: bool
    ) -> None:
        self.problem, self.comm, self.charges = problem, problem.mesh.comm, np.array(charges)
        self.parts = [Hamiltonian(part, linear=linear, **options) for part in problem.parts]
        self._sign, self.flows = self.parts[0].operator.sign, list[SharedFlow]()
        if any(part.operator.sign != self._sign for part in self.parts):
            raise ValueError(
                "The components' dispersions have different signs, so the energy has no least "
                "value, and there is no ground state."
            )
        if problem.names and not linear:
            self._kernels = (discrete := discretise(problem)).kernels(1)
            with problem.clock.at(0.0):
                self.flows = [f for f in discrete.coefficients() if isinstance(f, SharedFlow)]
        if not all(flow.has_energy for flow in self.flows):
            raise ValueError(
                "The search for stationary states cannot apply the term reaction, since this one "
                "is not the derivative of an energy. Build a system without it."
            )

    def dot(self, a: Array, b: Array) -> float:
        return self.parts[0].dot(a, b)

    def _by_sphere(self, a: Array, b: Array) -> Array:
        """Their products, as a column that broadcasts over a state."""
        products = total(self.comm, np.einsum("cij,cij->c", a, b))
        return (products if len(self.charges) > 1 else products.sum(keepdims=True))[:, None, None]

    def normalised(self, u: Array) -> Array:
        return np.asarray(
            u * np.sqrt(self.charges[:, None, None] / (self._by_sphere(u, u) + 1e-300))
        )

    def along(self, u: Array, v: Array) -> Array:
        """The multiples of a normalised u that v holds."""
        return np.asarray(self._by_sphere(u, v) / (self.charges[:, None, None] + 1e-300))

    def values(self, u: Array) -> np.ndarray:
        """Complex, at the quadrature points."""
        return np.array([part.basis.at_points(own) @ [1, 1j] for part, own in zip(self.parts, u)])

    def projected(self, values: np.ndarray) -> Array:
        pairs = np.stack([values.real, values.imag], axis=2)
        return np.array([part.basis.project(own) for part, own in zip(self.parts, pairs)])

    def _forces(self, u: Array) -> tuple[Array, Array, Array]:
        """Kinetic, from the potential, and from the interactions."""
        kinetic, outer, inner = np.zeros((3, *u.shape))
        for index, (part, own) in enumerate(zip(self.parts, u)):
            kinetic[index], values = part.operator.whole_times(own), part.basis.at_points(own)
            interaction = part.interaction(values[:, 0] ** 2 + values[:, 1] ** 2)
            both = np.hstack([part.potential[:, None] * values, interaction[:, None] * values])
            outer[index], inner[index] = np.hsplit(part.basis.project(both), 2)
        for flow in self.flows:
            inner -= self._sign * flow.force(self._kernels, _as_batch(u)).reshape(u.shape)
        return kinetic, outer, inner

    def slope(self, u: Array) -> Slope:
        kinetic, outer, inner = self._forces(u)
        mu, charge = self.along(u, force := kinetic + outer + inner), self.charges.sum()
        sizes = abs(self.dot(u, kinetic)) + abs(self.dot(u, inner))
        scale, defect = sizes / charge + self.parts[0].least_scale, force - mu * u
        residual = float(np.sqrt(self.dot(defect, defect) / charge) / scale)
        return Slope(defect, np.broadcast_to(mu.ravel(), len(u)), scale, residual)

    def energies(self, u: Array) -> tuple[Array, float]:
        """Each component's own, and that of the system's terms."""
        kinetic, outer, _ = self._forces(u)
        own = [
            self.dot(v, force) + part.interaction_energy(v)
            for part, v, force in zip(self.parts, u, kinetic + outer)
        ]
        shared = sum(np.sum(flow.energy(self._kernels, _as_batch(u))) for flow in self.flows)
        return np.array(own), 2 * self._sign * float(total(self.comm, shared))

    def energy(self, u: Array) -> float:
        own, shared = self.energies(u)
        return float(own.sum() + shared)

    def states(self, u: Array) -> list[State]:
        slope, energies = self.slope(u), self.energies(u)[0]
        return [
            State(*part.fields(own), float(energy), float(mu), slope.residual, part.given)
            for part, own, energy, mu in zip(self.parts, u, energies, slope.chemical_potentials)
        ]


def _as_batch(u: Array) -> Array:
    return np.ascontiguousarray(u).reshape(-1, 2, 1)
