"""Minimise the Hamiltonian at a fixed charge: preconditioned conjugate gradients on the sphere,
after Antoine, Levitt and Tang (arXiv:1611.02045).
"""

import math
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy.optimize import brentq

from ..discrete.axes import AxisKinetic
from ..support.parallel import free_garbage, total
from ..support.types import Array
from .hamiltonian import Balance, Hamiltonian
from .on_axes import separable_inverse

#: In radians on the sphere. A longer step could leap out of a metastable state.
_LONGEST_STEP = 0.3
#: In 3D, factors of more unknowns than this cost more than the cycles that they save.
_MOST_FACTORISED = 20_000
_DIRECT = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_TWO_LEVELS = {"mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 3, "mg_coarse_pc_type": "gamg"}
#: A mesh pushes a free soliton with a tiny force, and a search that follows it stalls.
_WEAKEST_FORCE, _STALLED_BY_A_FORCE = 1e-5, 8


class Descent(NamedTuple):
    u: Array
    #: Whether it reached the tolerance, or else the least residual that there is.
    settled: bool
    #: The last iterate that lay beside the first one with a small residual.
    rough: Array | None
    #: An iterate with a small residual that later grew again, as at a saddle.
    saddle: Array | None


class _Preconditioner:
    """About the inverse of the Hessian, made definite."""

    def __init__(self, hamiltonian: Hamiltonian, balance: Balance) -> None:
        repulsion = np.maximum(balance.potential - hamiltonian.potential, 0)
        above = np.maximum(balance.potential - balance.chemical_potential, 0)
        self.shift = balance.kinetic + hamiltonian.least_scale
        potential = above + 2 * repulsion + self.shift
        self._inverse = (
            separable_inverse(hamiltonian.operator, potential)
            if isinstance(hamiltonian.operator, AxisKinetic)
            else _AssembledInverse(hamiltonian, potential)
        )

    def __call__(self, defect: Array) -> Array:
        return self._inverse(defect)


class _AssembledInverse:
    def __init__(self, hamiltonian: Hamiltonian, potential: Array) -> None:
        matrix = hamiltonian.matrix(potential)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._pc, (self._x, self._y) = PETSc.PC().create(matrix.comm), matrix.createVecs()
        self._pc.setOperators(matrix)
        is_large = hamiltonian.problem.dimension == 3 and matrix.getSize()[0] > _MOST_FACTORISED
        chosen = _TWO_LEVELS | {"pc_mg_galerkin": "both"} if is_large else _DIRECT
        options = OptionsManager(chosen, default_prefix="sldg_fd_ground_")
        if is_large:
            self._pc.setOptionsPrefix(options.options_prefix)  # the levels take it when made
            self._pc.setType("mg")
            self._pc.setMGLevels(2)
            self._pc.setMGInterpolation(1, hamiltonian.operator.continuous_subspace)
        options.set_from_options(self._pc)
        with options.inserted_options():
            self._pc.setUp()
            self(np.zeros(hamiltonian.basis.size))  # which sets up the levels

    def __call__(self, defect: Array) -> Array:
        self._x.array_w = defect
        self._pc.apply(self._x, self._y)
        return np.array(self._y.array_r)


def descend(hamiltonian: Hamiltonian, u: Array, tolerance: float, iterations: int) -> Descent:
    dot, charge, balance = hamiltonian.dot, hamiltonian.dot(u, u), hamiltonian.balance(u)
    direction, last_defect, last_size = 0 * u, 0 * u, 1.0
    precondition, renewal, angle = _Preconditioner(hamiltonian, balance), 10, _LONGEST_STEP
    best, stalled, nearest, free = math.inf, 0, u, list[Array]()
    first = rough = saddle = None

    def across(v: Array) -> Array:
        for translation in free:
            v = v - dot(v, translation) * translation
        return v

    for count in range(iterations + 1):
        defect = across(balance.defect)
        residual = math.sqrt(dot(defect, defect) / charge) / balance.scale
        stalled = 0 if residual < 0.9 * best else stalled + 1
        if residual < best:
            best, nearest = residual, u
        elif saddle is None and residual > 10 * best and best < 1e-3:
            saddle = nearest
        if first is None and residual < 1e-3:
            first = u
        if first is not None and dot(u - first, u - first) < 0.02**2 * charge:
            rough = u
        if residual <= tolerance or (stalled >= 5 and residual < hamiltonian.roundoff(u, balance)):
            return Descent(u, True, rough, saddle)
        if count == iterations:
            break
        if stalled >= _STALLED_BY_A_FORCE and not free and not hamiltonian.is_linear:
            if free := _free_translations(hamiltonian, u, balance):
                direction, stalled = 0 * u, 0
                continue
        if (
            count >= renewal
            or not 0.2 < (balance.kinetic + hamiltonian.least_scale) / precondition.shift < 5
        ):
            del precondition  # frees its factors first
            precondition, direction = _Preconditioner(hamiltonian, balance), 0 * u
            renewal = max(renewal, 4 * count)
            free_garbage(hamiltonian.comm)
        gradient = across(precondition(defect))
        memory = max(dot(gradient, defect - last_defect) / last_size, 0)
        last_defect, last_size = defect, dot(gradient, defect)
        direction = memory * direction - gradient
        if dot(direction, defect) >= 0:
            direction = -gradient
        direction -= dot(direction, u) / charge * u
        tangent = direction * math.sqrt(charge / dot(direction, direction))
        angle = _best_angle(hamiltonian, balance, u, tangent, angle)
        u = math.cos(angle) * u + math.sin(angle) * tangent
        u *= math.sqrt(charge / dot(u, u))
        balance = hamiltonian.balance(u)
    return Descent(u, False, rough, saddle)


def _free_translations(hamiltonian: Hamiltonian, u: Array, balance: Balance) -> list[Array]:
    """Orthonormal. Those along which the equation does not change where the state is."""
    if balance.residual > _WEAKEST_FORCE or hamiltonian.varies_beside_the_potential:
        return []
    dot, density, found = hamiltonian.dot, hamiltonian.at_points(u) ** 2, list[Array]()
    norm, potential = math.sqrt(dot(u, u)), hamiltonian.potential - hamiltonian.bottom
    landscape = hamiltonian.project(np.minimum(potential, 1e3 * balance.scale))
    for slope, force in zip(*map(hamiltonian.operator.slopes, (u, landscape))):
        for other in (u / norm, *found):
            slope = slope - dot(slope, other) * other
        size = math.sqrt(dot(slope, slope))
        pull = hamiltonian.integrate(np.abs(hamiltonian.at_points(force)) * density)
        if pull < 1e-3 * _WEAKEST_FORCE * size * norm * balance.scale:
            found.append(slope / size)
    return found


def _best_angle(
    hamiltonian: Hamiltonian, balance: Balance, u: Array, tangent: Array, guess: float
) -> float:
    """By the energy's slope on the great circle; its differences would drown in round-off."""
    here, there = hamiltonian.at_points(u), hamiltonian.at_points(tangent)
    weights, frozen = hamiltonian.basis.weights, balance.potential - balance.chemical_potential
    start = hamiltonian.dot(tangent, balance.defect)
    curvature = hamiltonian.dot(tangent, hamiltonian.kinetic(tangent))
    curvature += hamiltonian.integrate(frozen * there**2)
    before = hamiltonian.interaction(here**2)

    def slope(angle: float) -> float:
        c, s = math.cos(angle), math.sin(angle)
        result = start * (c * c - s * s) + curvature * c * s
        if hamiltonian.is_linear:
            return result
        values = c * here + s * there
        change = (hamiltonian.interaction(values**2) - before) * values * (c * there - s * here)
        return result + float(total(hamiltonian.comm, weights @ change))

    if start >= 0:
        return guess * 1e-3
    lower, upper = 0.0, min(2 * guess, _LONGEST_STEP)
    while (found := slope(upper)) < 0:
        if upper == _LONGEST_STEP:
            return upper
        lower, upper = upper, min(4 * upper, _LONGEST_STEP)
    if not math.isfinite(found):
        raise ValueError(
            "The nonlinearity is not finite at a density that the search for the ground state "
            "reached. Make it finite at all densities, or start nearer to the answer."
        )
    return float(brentq(slope, lower, upper, xtol=1e-300, rtol=1e-2)) or guess * 1e-3
