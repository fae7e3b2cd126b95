"""The Hamiltonian of all components, as a function on spheres of given charges.

A state is an array (components, unknowns, parts). It has one part if it is real, and else two.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..equation import AnyProblem, equation_of, problems_of
from ..flows.mixtures import SharedFlow
from ..space import discretise
from ..support.parallel import total
from ..support.types import Array
from .hamiltonian import Hamiltonian
from .on_axes import on_axes_if_quicker
from .state import State

Map: TypeAlias = Callable[[Array], Array]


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
        self,
        problem: AnyProblem,
        charges: Sequence[float],
        linear: bool = False,
        assembled: bool = False,
    ) -> None:
        self.problem, self.comm, self.charges = problem, problem.mesh.comm, np.array(charges)
        discrete = discretise(problem) if assembled else on_axes_if_quicker(problem)
        self.parts = [Hamiltonian(each, linear=linear) for each in discrete.components]
        self._sign, self.flows = self.parts[0].space.sign, list[SharedFlow]()
        if any(part.space.sign != self._sign for part in self.parts):
            raise ValueError(
                "The components' dispersions have different signs, so the energy has no least "
                "value, and there is no ground state."
            )
        if discrete.equation.terms and not linear:
            self._kernels = discrete.space.kernels(1, len(self.parts))
            with discrete.equation.clock.at(0.0):
                self.flows = [flow for flow in discrete.shared() if isinstance(flow, SharedFlow)]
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
        """The complex values at the quadrature points."""
        return np.array([part.basis.at_points(own) @ [1, 1j] for part, own in zip(self.parts, u)])

    def start_from(self, values: np.ndarray) -> Array:
        """A state from values at the quadrature points. It is complex if they are."""
        parts = np.stack(
            [values.real, values.imag] if np.iscomplexobj(values) else [values], axis=2
        )
        waves = [
            part.outside_walls(part.basis.project(own)) for part, own in zip(self.parts, parts)
        ]
        return self.normalised(np.array(waves))

    def slope(self, u: Array) -> Slope:
        force, sizes = np.empty_like(u), 0.0
        for index, (part, own) in enumerate(zip(self.parts, u)):
            kinetic, values = part.kinetic_times(own), part.basis.at_points(own)
            density = np.einsum("ij,ij->i", values, values)
            interaction = part.interaction(density)
            force[index] = kinetic + part.basis.project(
                (part.potential + interaction)[:, None] * values
            )
            sizes += self.dot(own, kinetic) + part.integrate(np.abs(interaction) * density)
        for flow in self.flows:
            shared = self._sign * flow.force(self._kernels, _as_batch(u)).reshape(u.shape)
            force -= shared
            sizes += abs(self.dot(u, shared))
        mu, charge = self.along(u, force), self.charges.sum()
        scale, defect = sizes / charge + self.parts[0].least_scale, force - mu * u
        residual = float(np.sqrt(self.dot(defect, defect) / charge) / scale)
        return Slope(defect, np.broadcast_to(mu.ravel(), len(u)), scale, residual)

    def roundoff(self, u: Array, slope: Slope) -> float:
        """About the least residual that round-off allows."""
        size = (
            sum(part.roundoff(own) for part, own in zip(self.parts, u)) / self.charges.sum() ** 0.5
        )
        return float(size + 3e-15 * np.abs(slope.chemical_potentials).max()) / slope.scale

    def inverse(self, potentials: Sequence[Array]) -> Map:
        """About that of each component's kinetic operator plus a positive potential."""
        inverses = [part.space.rough_inverse(own) for part, own in zip(self.parts, potentials)]
        return lambda u: np.array([inverse(own) for inverse, own in zip(inverses, u)])

    def inverse_near(self, u: Array, slope: Slope) -> Map:
        """About the inverse of the energy's second derivative at u, made definite."""
        kinetic = sum(self.dot(own, part.kinetic_times(own)) for part, own in zip(self.parts, u))
        shift, potentials = kinetic / self.charges.sum() + self.parts[0].least_scale, []
        for part, own, mu in zip(self.parts, u, slope.chemical_potentials):
            interaction = part.interaction(part.density(own))
            above = np.maximum(part.potential + interaction - mu, 0)
            potentials.append(above + 2 * np.maximum(interaction, 0) + shift)
        return self.inverse(potentials)

    def energies(self, u: Array) -> tuple[Array, float]:
        """Each component's own, and that of the system's terms."""
        own = [
            self.dot(v, part.kinetic_times(v))
            + part.integrate(part.potential * part.density(v))
            + part.interaction_energy(v)
            for part, v in zip(self.parts, u)
        ]
        shared = sum(np.sum(flow.energy(self._kernels, _as_batch(u))) for flow in self.flows)
        return np.array(own), 2 * self._sign * float(total(self.comm, shared))

    def energy(self, u: Array) -> float:
        own, shared = self.energies(u)
        return float(own.sum() + shared)

    def states(self, u: Array) -> list[State]:
        slope, energies = self.slope(u), self.energies(u)[0]
        each = zip(self.parts, u, energies, slope.chemical_potentials, problems_of(self.problem))
        is_coupled = bool(equation_of(self.problem).terms)
        return [
            State(*part.fields(own), float(energy), float(mu), slope.residual, problem, is_coupled)
            for part, own, energy, mu, problem in each
        ]


def _as_batch(u: Array) -> Array:
    return np.ascontiguousarray(u).reshape(-1, 2, 1)
