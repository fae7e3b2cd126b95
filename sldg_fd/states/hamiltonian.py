"""A stationary state, and the Hamiltonian that defines it."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..discrete.cell_kernels import CellKernels
from ..discrete.matrices import block_diagonal, from_rows
from ..errors import ResolutionWarning, warn_accuracy
from ..problem import Problem
from ..resolution.figures import top_share_limit
from ..support.firedrake_types import Function, Mat
from ..support.parallel import total
from ..support.types import Array


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """It serves as ``Problem(initial=)`` and in ``Overlap``. It is real, so ``imag`` is 0."""

    real: Function
    imag: Function
    hamiltonian: float
    #: μ in Hu = μu. The state turns like exp(iμt) if the dispersion is positive, else exp(-iμt).
    chemical_potential: float
    #: ‖Hu - μu‖ / ‖u‖ in L², over the kinetic and the nonlinear energy of a unit of charge.
    residual: float

    def __repr__(self) -> str:
        return (
            f"State(hamiltonian={self.hamiltonian:.10g}, chemical_potential="
            f"{self.chemical_potential:.10g}, residual={self.residual:.1e})"
        )


@dataclass(frozen=True)
class Balance:
    """The equation Hu = μu at one u. Energies are for a unit of charge."""

    chemical_potential: float
    kinetic: float
    #: The energy beside which the residual is measured.
    scale: float
    defect: Array
    residual: float
    #: V + g(|u|²) at the quadrature points.
    potential: Array


class Hamiltonian:
    """H = -∇·(|a|∇) + V + g(|u|²) on real coefficients, with the data of time 0."""

    def __init__(self, problem: Problem, *, linear: bool) -> None:
        self.problem, self.comm, discrete = problem, problem.mesh.comm, discretise(problem)
        self.operators, self._sign = discrete.operators, discrete.operators.sign
        with problem.clock.at(0.0):
            values, self.initial = discrete.coefficients(), discrete.initial_values()
        self._law = None if linear else values.nonlinear
        self.is_linear, self._kernels = self._law is None, CellKernels(self.operators, 1)
        potential = values.potential
        self.potential = -self._sign * (
            0 * self.operators.weights if potential is None else potential
        )
        self._vector, self._product = self.operators.stiffness.createVecs()
        lower, upper = problem.quadrature.box
        #: The kinetic energy of a wave as long as the domain, near enough.
        self.least_scale = self.operators.dispersion_size / float(np.square(upper - lower).sum())

    def dot(self, a: Array, b: Array) -> float:
        return float(total(self.comm, a @ b))

    def integrate(self, values: Array) -> float:
        return self.dot(self.operators.weights, values)

    def at_points(self, u: Array) -> Array:
        return self.operators.at_points(u[:, None])[:, 0]

    def project(self, values: Array) -> Array:
        return self.operators.project(values[:, None])[:, 0]

    def interaction(self, density: Array) -> Array:
        if self._law is None:
            return np.zeros_like(density)
        return -self._sign * self._law(density)

    def interaction_energy(self, u: Array) -> float:
        if self._law is None:
            return 0.0
        share = self._kernels.for_law(self._law).primitive(_as_batch(u))
        return -self._sign * float(total(self.comm, share)[0])

    def kinetic(self, u: Array) -> Array:
        """Through the roots of K, which leaves the round-off in the finest modes."""
        self._vector.array_w = u
        result = np.zeros_like(u)
        for root in self.operators.roots:
            root.mult(self._vector, self._product)
            term = self._product.duplicate()
            root.multTranspose(self._product, term)
            result += term.array_r
            term.destroy()
        if self.operators.penalty is not None:
            self.operators.penalty.mult(self._vector, self._product)
            result += self._sign * self._product.array_r
        return result

    def matrix(self, potential: Array) -> Mat:
        """The kinetic part, plus a potential."""
        matrix = from_rows(block_diagonal(self.operators.weighted_blocks(potential)), self.comm)
        matrix.axpy(self._sign, self.operators.stiffness)
        return matrix

    def balance(self, u: Array) -> Balance:
        values, charge, kinetic = self.at_points(u), self.dot(u, u), self.kinetic(u)
        interaction = self.interaction(values**2)
        potential = self.potential + interaction
        action = kinetic + self.project(potential * values)
        mu, energy = self.dot(u, action) / charge, self.dot(u, kinetic) / charge
        scale = energy + self.integrate(np.abs(interaction) * values**2) / charge + self.least_scale
        defect = action - mu * u
        residual = float(np.sqrt(self.dot(defect, defect) / charge)) / scale
        return Balance(mu, energy, scale, defect, residual, potential)

    def energy(self, u: Array) -> float:
        linear = self.dot(u, self.kinetic(u)) + self.integrate(
            self.potential * self.at_points(u) ** 2
        )
        return linear + self.interaction_energy(u)

    def excess_in_top_degree(self, u: Array) -> float:
        """The share of the charge in the highest degree, over the monitor's limit for that."""
        if not (degree := self.problem.degree):
            return 0.0
        batch = _as_batch(u)
        *_, charge, top = self._kernels.step_readings(batch, batch, 1.0, 0.0)[:, 0]
        return float(top / charge / top_share_limit(degree))

    def warn_if_unresolved(self, name: str, u: Array) -> bool:
        if (excess := self.excess_in_top_degree(u)) > 1:
            warn_accuracy(
                f"The mesh does not resolve {name}: the share of charge in the highest degree is "
                f"{excess:.2g} times its limit. Use at least twice the cells along each axis, or a "
                "higher degree.",
                ResolutionWarning,
            )
        return excess > 1

    def state(self, u: Array) -> State:
        real, imag = (fd.Function(self.problem.space, name=name) for name in ("real", "imag"))
        self.operators.write(_as_batch(u)[..., 0], real, imag)
        balance = self.balance(u)
        return State(real, imag, self.energy(u), balance.chemical_potential, balance.residual)


def _as_batch(u: Array) -> Array:
    return np.stack([u, np.zeros_like(u)], axis=1)[..., None]
