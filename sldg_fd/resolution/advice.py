"""The warning about a run that is not resolved, and what would resolve it."""

import math
from collections.abc import Callable

import numpy as np

from ..cells.flows import Decay
from ..errors import ResolutionWarning, warn_accuracy
from ..schemes import Integrator
from .figures import IN_TIME, PHASE_LIMIT, Readings, Resolution, lost_at
from .quadrature_error import QUADRATURE_REMEDY

#: The advice aims at this phase per step, at which responses are 1% too slow, and this γ dt.
PHASE_AIM = _LOSS_AIM = 0.2
_DIVISORS = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()


def least_divisor(lost: Callable[[float], float]) -> float:
    """Of dt, for a function from the divisor to the share that is lost."""
    return float(next((d for d in _DIVISORS if lost(d) <= lost_at(PHASE_AIM)), _DIVISORS[-1]))


def warn_if_unresolved(integrator: Integrator, readings: Readings, also: str = "") -> None:
    problem = integrator.problem
    figures = readings.figures(problem.degree)
    if not (exceeded := figures.exceeded):
        return
    sentences = []
    if in_time := [figures.describe(name) for name in exceeded if name in IN_TIME]:
        sentences.append(
            f"The step dt = {integrator.dt:g} does not resolve this run: {'; '.join(in_time)}. "
            f"{_on_the_step(integrator, readings, figures)}{also}"
        )
    if in_space := [name for name in exceeded if name in ("top_degree_share", "noise_share")]:
        listing = "; ".join(map(figures.describe, in_space))
        if "energy_error" in exceeded and in_space == ["top_degree_share"]:
            sentences.append(f"That error also feeds the {listing}, so judge the mesh afterwards.")
        else:
            factor = max(_refinement(figures, name) for name in in_space)
            sentences.append(
                f"The mesh does not resolve this run: {listing}. "
                f"Use at least {factor} times the cells along each axis (h = "
                f"{problem.quadrature.cell_width / factor:.3g} on average), or a higher degree."
            )
    if "missed_potential" in exceeded:
        sentences.append(
            f"The mesh does not resolve the potential: {figures.describe('missed_potential')}. "
            f"{QUADRATURE_REMEDY}"
        )
    if "initial_jumps" in exceeded:
        sentences.append(
            f"The mesh does not resolve the start: {figures.describe('initial_jumps')}. Refine it, "
            "and check that the initial value is continuous, also across a periodic seam, and "
            "vanishes on Dirichlet walls."
        )
    if integrator.is_nonlinear:
        sentences.append("If refining does not help, the solution may be blowing up.")
    warn_accuracy(" ".join(sentences), ResolutionWarning)


def _on_the_step(integrator: Integrator, readings: Readings, figures: Resolution) -> str:
    def step(divisor: float) -> str:
        rounded = _DIVISORS[np.searchsorted(_DIVISORS[:-1], divisor)]
        return f"dt = {integrator.dt / rounded:.15g}"

    divisors = [2.0, readings.dt_divisor]
    if "phase" in figures.exceeded and readings.dt_divisor < 2:  # it was a short event
        divisors.append(figures.phase / figures.phase_limit * PHASE_LIMIT / PHASE_AIM)
    if "loss_per_step" in figures.exceeded:
        most = figures.loss_per_step
        for part in integrator.discrete.parts:
            if decay := part.coefficients.latest.the(Decay):
                most = max(most, integrator.dt * max(map(abs, decay.extremes(part.basis.comm))))
        divisors.append(most / _LOSS_AIM)
    if "capped_share" in figures.exceeded:
        divisors.append(5.0)
    if "energy_error" not in figures.exceeded:
        return f"Use {step(max(divisors))} or less."
    divisors.append(5.0)
    if integrator.has_sharp_kicks:
        return (
            "The potential has a jump or a wall that does not cross the whole box, and the kicks "
            f'of this scheme misjudge it. Use scheme="splitting", or {step(max(divisors))} or less.'
        )
    if not (integrator.is_split and integrator.is_nonlinear):
        return f"Use {step(max(divisors))} or less."
    # Below π, no wave of the mesh comes back in phase with its partner after a step.
    fastest = max(part.kinetic.fastest for part in integrator.discrete.parts)
    midpoint = '; or scheme="midpoint", which turns none that far at any step'
    safe = step(max(*divisors, integrator.dt * fastest / 3))
    return (
        "The step can resonate: it feeds short waves that it turns by a multiple of π, and a "
        f"somewhat smaller one may feed others. Use {safe} or less, at which no wave of this mesh "
        f"turns that far{'' if integrator.problem.names else midpoint}."
    )


def _refinement(figures: Resolution, name: str) -> int:
    """Shares fall like a power of h, but only once they are small."""
    power = 2 * max(figures.degree, 1) if name == "top_degree_share" else 2 * figures.degree + 2
    share, limit = getattr(figures, name), figures.limits[name]
    return math.ceil((3 * share / limit) ** (1 / power) * (1 + 3 * min(share, 0.5)))
