"""Minimise the Hamiltonian at a fixed charge: preconditioned conjugate gradients on the sphere,
after Antoine, Levitt and Tang (arXiv:1611.02045).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..cells.sources import white_probes
from ..support.parallel import free_garbage, total
from ..support.types import Array
from .hamiltonian import Balance, Hamiltonian
from .inverses import inverse_with
from .relaxation import WEAKEST_FORCE, Goal
from .stability import off_a_saddle

#: In radians on the sphere. A longer step could leap out of a metastable state.
_LONGEST_STEP = 0.3
#: The steps after which a search counts as stalled by the mesh's push on a free soliton.
_STALLED_BY_A_FORCE = 8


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
        self._inverse = inverse_with(hamiltonian, potential)

    def __call__(self, defect: Array) -> Array:
        return self._inverse(defect)


def beside_a_saddle(hamiltonian: Hamiltonian, u: Array, goal: Goal) -> Array | None:
    """As ``off_a_saddle``, with the charge of u."""
    dot, balance = hamiltonian.dot, hamiltonian.balance(u)

    def defect(v: Array) -> Array:
        goal.progress.step("testing the stability")
        return hamiltonian.balance(v).defect

    found = off_a_saddle(
        u,
        white_probes(hamiltonian.basis, 1)[:, 0],
        balance.scale,
        defect=defect,
        tangent=lambda v: v - dot(v, u) / dot(u, u) * u,
        inverse=_Preconditioner(hamiltonian, balance),
        dot=dot,
        iterations=goal.iterations,
    )
    return None if found is None else found * math.sqrt(dot(u, u) / dot(found, found))


def descend(hamiltonian: Hamiltonian, u: Array, goal: Goal) -> Descent:
    tolerance, iterations, progress = goal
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
        progress.step(f"residual {residual:.1e}")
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
    if balance.residual > WEAKEST_FORCE or hamiltonian.varies_beside_the_potential:
        return []
    dot, density, found = hamiltonian.dot, hamiltonian.at_points(u) ** 2, list[Array]()
    norm, potential = math.sqrt(dot(u, u)), hamiltonian.potential - hamiltonian.bottom
    landscape = hamiltonian.project(np.minimum(potential, 1e3 * balance.scale))
    for slope, force in zip(*map(hamiltonian.operator.slopes, (u, landscape))):
        for other in (u / norm, *found):
            slope = slope - dot(slope, other) * other
        size = math.sqrt(dot(slope, slope))
        pull = hamiltonian.integrate(np.abs(hamiltonian.at_points(force)) * density)
        if pull < 1e-3 * WEAKEST_FORCE * size * norm * balance.scale:
            found.append(slope / size)
    return found


def _best_angle(
    hamiltonian: Hamiltonian, balance: Balance, u: Array, tangent: Array, guess: float
) -> float:
    """By the energy's slope on the great circle; its differences would drown in round-off."""
    here, there = hamiltonian.at_points(u), hamiltonian.at_points(tangent)
    weights, frozen = hamiltonian.basis.weights, balance.potential - balance.chemical_potential
    start = hamiltonian.dot(tangent, balance.defect)
    curvature = hamiltonian.dot(tangent, hamiltonian.operator.times(tangent))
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
