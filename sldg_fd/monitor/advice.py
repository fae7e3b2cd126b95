"""The warning about a run that is not resolved, and what would resolve it."""

import math
from collections.abc import Callable

import numpy as np

from ..errors import ResolutionWarning, warn_accuracy
from ..mesh.features import QUADRATURE_REMEDY
from ..schemes import Step
from .fields import missed_fields
from .figures import OF_THE_MESH, PHASE_LIMIT, Readings, Resolution, lost_at

#: The advice aims at this phase per step, at which responses are 1% too slow.
PHASE_AIM = 0.2
DIVISORS = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()


def least_divisor(lost: Callable[[float], float]) -> float:
    """The least divisor of dt that will do. ``lost`` gives the lost share for a divisor."""
    return float(next((d for d in DIVISORS if lost(d) <= lost_at(PHASE_AIM)), DIVISORS[-1]))


def warn_if_unresolved(step: Step, readings: Readings, also: str = "") -> None:
    equation = step.discrete.equation
    figures = readings.figures(equation.degree)
    exceeded = figures.exceeded
    if not exceeded:
        return
    sentences = []
    in_time = [figures.describe(name) for name in exceeded if name not in OF_THE_MESH]
    if in_time:
        sentences.append(
            f"The step dt = {step.dt:g} does not resolve this run: {'; '.join(in_time)}. "
            f"{_on_the_step(step, readings, figures)}{also}"
        )
    in_space = [name for name in exceeded if name in ("top_degree_share", "noise_share")]
    if in_space:
        listing = "; ".join(map(figures.describe, in_space))
        is_resonant = "step_error" in exceeded and step.may_resonate
        if (is_resonant or "energy_error" in exceeded) and in_space == ["top_degree_share"]:
            sentences.append(f"That error also feeds the {listing}, so judge the mesh afterwards.")
        else:
            factor = max(_refinement(figures, name) for name in in_space)
            sentences.append(
                f"The mesh does not resolve this run: {listing}. "
                f"Use at least {factor} times the cells along each axis (h = "
                f"{equation.quadrature.cell_width / factor:.3g} on average), or a higher degree."
            )
    if "missed_potential" in exceeded:
        sentences.append(
            f"The mesh does not resolve the potential: {figures.describe('missed_potential')}. "
            f"{QUADRATURE_REMEDY}"
        )
    if "missed_field" in exceeded:
        shares = [pair for part in step.discrete.components for pair in missed_fields(part).items()]
        sentences.append(
            f"The mesh does not resolve the field in {max(shares, key=lambda pair: pair[1])[0]}=: "
            f"{figures.describe('missed_field')}. {QUADRATURE_REMEDY}"
        )
    if "initial_jumps" in exceeded:
        sentences.append(
            f"The mesh does not resolve the start: {figures.describe('initial_jumps')}. Refine it, "
            "and check that the initial value is continuous, also across a periodic seam, and "
            "vanishes on Dirichlet walls."
        )
    if step.discrete.is_nonlinear:
        sentences.append("If refining does not help, the solution may be blowing up.")
    warn_accuracy(" ".join(sentences), ResolutionWarning)


def _on_the_step(step: Step, readings: Readings, figures: Resolution) -> str:
    def shorter(divisor: float) -> str:
        rounded = DIVISORS[np.searchsorted(DIVISORS[:-1], divisor)]
        return f"dt = {step.dt / rounded:.15g}"

    exceeded, sentences = figures.exceeded, []
    divisors = [2.0, readings.most("dt_divisor")]
    if "phase" in exceeded and readings.most("dt_divisor") < 2:  # it was a short event
        divisors.append(figures.phase / figures.phase_limit * PHASE_LIMIT / PHASE_AIM)
    if "energy_error" in exceeded:
        divisors.append(5.0)
    if "step_error" in exceeded:
        first = f"The error was first too large in step {-readings.most('first_excess'):.0f}"
        passing = readings.most("passing_divisor")
        if passing == math.inf:
            return f"{first}, and no shorter step was seen to pass. Look for a jump in the data."
        sentences.append(f"{first}, and was seen to pass at {shorter(passing)}.")
        divisors.append(passing)
    sentences.append(f"Use {shorter(max(divisors))} or less.")
    if step.has_sharp_kicks and {"energy_error", "step_error"} & {*exceeded}:
        sentences.append(
            "The potential has a jump or a wall that does not cross the whole box, and the kicks "
            'of this scheme misjudge it. Use scheme="splitting" to keep the longer step.'
        )
    elif step.may_resonate:
        sentences.append(
            "Without the cap, a step can resonate with the short waves that it turns by a multiple "
            "of π, and a shorter one with others. The default cap prevents that."
        )
    return " ".join(sentences)


def _refinement(figures: Resolution, name: str) -> int:
    """Shares fall like a power of h, but only once they are small."""
    power = 2 * max(figures.degree, 1) if name == "top_degree_share" else 2 * figures.degree + 2
    share, limit = getattr(figures, name), figures.limits[name]
    return math.ceil((3 * share / limit) ** (1 / power) * (1 + 3 * min(share, 0.5)))
