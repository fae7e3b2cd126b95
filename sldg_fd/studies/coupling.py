"""What it takes for several discretisations to share one Brownian path."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..discrete.coefficients import data_of
from ..discrete.operators import operators_of
from ..mesh.expressions import terminals
from ..noise import CorrelatedNoise, FourierNoise, ModalNoise, Noise, clipping_bound, normals
from ..problem import Problem
from ..schemes.midpoint import Batch
from ..support.arguments import count_steps
from ..support.types import Clip
from .distance import Distance


def make_batch(problem: Problem, dt: float, size: int, clip: Clip, **solver: Any) -> Batch:
    """Each level clips the summed, unclipped draws with the bound of its own step."""
    bound = clipping_bound(clip, dt) if problem.modes else math.inf
    return Batch(problem, dt, size, bound, **solver)


def run_coupled(
    batch: Batch, samples: list[int], seed: int, finest_dt: float, t_end: float
) -> Generator[None, None, None]:
    """Take a batch to ``t_end`` on the paths that are drawn at ``finest_dt``."""
    batch.restart(samples)
    path = batch.path(seed, coarsening=round(batch.dt / finest_dt))
    for step in range(count_steps("t_end", t_end, batch.dt)):
        batch.advance(path.normals(step))
        yield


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


def check_same_noise(coarse: Problem, fine: Problem) -> None:
    if coarse.dimension != fine.dimension:
        raise ValueError("The problems have different dimensions; all must mesh one domain.")
    if coarse.modes != fine.modes or (coarse.modes and not _same_modes(coarse, fine)):
        raise ValueError(
            "The noise differs between levels, so they would not share a path. Give every level "
            "the same modes in the same order; one FourierNoise or CorrelatedNoise serves all."
        )


def _same_modes(coarse: Problem, fine: Problem) -> bool:
    if coarse.noise is fine.noise:
        return True
    mix = normals(0, 0, 2, fine.modes).T.copy()
    expected = np.empty((fine.quadrature.size, 2))
    data_of(fine).synthesis()(mix, expected)  # type: ignore[misc]
    scale = fine.quadrature.integrate(expected**2).sum()
    found = np.empty_like(expected)
    if (noise := _on_mesh(coarse.noise, coarse.mesh, fine.mesh)) is not None:
        noise.synthesis(fine.quadrature)(mix, found)
        return bool(fine.quadrature.integrate((found - expected) ** 2).sum() <= 1e-14 * scale)

    # Modes given as Functions can only agree up to the coarse mesh's resolution.
    found = np.empty((coarse.quadrature.size, 2))
    data_of(coarse).synthesis()(mix, found)  # type: ignore[misc]
    a, b = (
        operators_of(p).to_nodes(operators_of(p).project(values))[..., None]
        for p, values in ((coarse, found), (fine, expected))
    )
    return bool(Distance(coarse.space, fine.space).squared(a, b)[0] <= 0.1**2 * scale)


def _on_mesh(noise: Any, old: Any, new: Any) -> Noise | None:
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
