"""What it takes for several discretisations to share one Brownian path."""

import math
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..equation import AnyProblem, Component
from ..expressions.data import terminals
from ..noise import CorrelatedNoise, FourierNoise, ModalNoise, Noise, WhiteNoise, normals
from ..run.loop import Run
from ..run.ranks import Ranks
from ..schemes import Integrator, Scheme
from ..schemes.integrator import check_start
from ..schemes.memory import plan_batch
from ..space import DiscreteComponent
from ..support.arguments import count_steps
from ..support.firedrake_types import Mesh
from .distance import Distance


def check_sizes(name: str, sizes: list[float]) -> None:
    if len(sizes) < 2 or np.isclose(sizes[1:], sizes[:-1], rtol=1e-6, atol=0).any():
        raise ValueError(f"{name} must give two or more levels, all of different sizes.")


def check_nested(dts: list[float], finest: float) -> None:
    for dt in dts:
        if dt < finest * (1 - 1e-9) or not math.isclose(dt / finest, round(dt / finest)):
            raise ValueError(
                f"The step sizes do not nest: dt = {dt} is not a whole multiple of the finest, "
                f"{finest}, so they cannot share a path. Use steps such as dt, dt/2, dt/4."
            )


def coupled_runs(
    ranks: Ranks,
    scheme: Scheme,
    levels: Sequence[tuple[AnyProblem, float]],
    samples: int,
    t_end: float,
) -> list[Run]:
    """A run for each problem and dt, if they can share paths. Those are drawn at the finest step.

    ``samples`` are those of one member.
    """
    spaces = [scheme.discretise(problem) for problem, _ in levels]
    steps = [count_steps("t_end", t_end, dt) for _, dt in levels]
    lanes, allowance = plan_batch(scheme, spaces, samples, steps=max(steps), comm=ranks.world)
    finest = max(spaces, key=lambda each: each.equation.unknowns)
    with ranks.shared_errors():
        for discrete in spaces:
            check_start(discrete)
            if discrete.equation.names != finest.equation.names:
                raise ValueError("The levels have different components; give all the same names.")
            for ours, theirs in zip(discrete.components, finest.components):
                _check_same_noise(ours, theirs)
        return [
            Run(Integrator(scheme, discrete, lanes, allowance), dt, count, max(steps) // count)
            for discrete, (_, dt), count in zip(spaces, levels, steps)
        ]


def _check_same_noise(*both: DiscreteComponent) -> None:
    coarse, fine = (each.equation for each in both)
    if coarse.dimension != fine.dimension:
        raise ValueError("The problems have different dimensions; all must mesh one domain.")
    memories = [{d.name: d.correlation_time for d in p.drivers} for p in (coarse, fine)]
    for kind in _noises(coarse) | _noises(fine):
        if memories[0].get(kind) != memories[1].get(kind) or not _same_modes(kind, *both):
            raise ValueError(
                f"The {kind} differs between levels, so they would not share a path. Give every "
                "level the same modes in the same order; one FourierNoise or CorrelatedNoise "
                "serves all, but a WhiteNoise has other modes on every mesh."
            )


def _noises(equation: Component) -> dict[str, Noise]:
    return {driver.name: driver.modes for driver in equation.all_drivers}


def _same_modes(kind: str, *both: DiscreteComponent) -> bool:
    coarse, fine = (each.equation for each in both)
    ours, theirs = _noises(coarse).get(kind), _noises(fine).get(kind)
    if ours is theirs:
        return True
    if ours is None or theirs is None or ours.count != theirs.count:
        return False
    if isinstance(ours, WhiteNoise) or isinstance(theirs, WhiteNoise):
        return repr(ours) == repr(theirs) and coarse.mesh is fine.mesh
    mix = normals(0, 0, 2, theirs.count).T.copy()
    expected = np.empty((fine.quadrature.size, 2))
    theirs.synthesis(fine.quadrature)(mix, expected)
    scale = fine.quadrature.integrate(expected**2).sum()
    found = np.empty_like(expected)
    if (noise := _on_mesh(ours, coarse.mesh, fine.mesh)) is not None:
        noise.synthesis(fine.quadrature)(mix, found)
        return bool(fine.quadrature.integrate((found - expected) ** 2).sum() <= 1e-14 * scale)

    # Modes given as Functions can only agree up to the coarse mesh's resolution.
    found = np.empty((coarse.quadrature.size, 2))
    ours.synthesis(coarse.quadrature)(mix, found)
    a, b = (
        each.basis.to_nodes(each.basis.project(values))[..., None]
        for each, values in zip(both, (found, expected))
    )
    return bool(
        Distance(coarse.function_space, fine.function_space).squared(a, b)[0] <= 0.1**2 * scale
    )


def _on_mesh(noise: Noise | None, old: Mesh, new: Mesh) -> Noise | None:
    """The noise on another mesh, if its modes are functions of position alone."""
    if isinstance(noise, (FourierNoise, CorrelatedNoise)):
        return noise
    if not isinstance(noise, ModalNoise) or terminals(noise.inputs, fd.Function):
        return None
    moved = {fd.SpatialCoordinate(old): fd.SpatialCoordinate(new)}
    modes = [ufl.replace(mode, moved) for mode in noise.inputs]
    if any(mesh is not new for mode in modes for mesh in ufl.domain.extract_domains(mode)):
        return None
    return ModalNoise(modes)
