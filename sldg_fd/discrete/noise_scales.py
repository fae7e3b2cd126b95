"""How strong and how fine a noise is, from its values at the quadrature points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..mesh.quadrature import Quadrature
from ..noise import normals
from ..noise.base import Synthesis
from ..support.parallel import total
from ..support.types import Array
from .operators import Operators

_MOST_BANDS = 4
_CHUNK = 2048  # cells fitted at once


@dataclass(frozen=True)
class NoiseScales:
    """Consecutive modes form a band. Only the bands that vary in space are listed."""

    #: Each band's share of Σ∫|∇g|², which is its share of the heating.
    heating: Array
    #: The mean k² of that heating.
    squared_wavenumbers: Array
    #: The share of the band's variance that the DG space cannot hold.
    unrepresented: Array
    #: About Σg², in each of this rank's cells.
    variance: Array

    @classmethod
    def of(
        cls, synthesis: Synthesis, modes: int, quadrature: Quadrature, operators: Operators
    ) -> NoiseScales:
        bands = np.array_split(np.arange(modes), min(modes, _MOST_BANDS))
        signs, values = (
            np.sign(normals(0, 0, 1, modes).T),
            np.zeros((len(bands), quadrature.size, 1)),
        )
        for band, out in zip(bands, values):
            synthesis(signs * np.isin(np.arange(modes), band)[:, None], out)
        fields, comm = values[..., 0].T, quadrature.mesh.comm
        volume, squares = quadrature.integrate(np.ones(quadrature.size)), fields**2
        shape = operators.cells, len(quadrature.reference_points)
        variance, size = (
            squares.sum(axis=1).reshape(shape).mean(axis=1),
            quadrature.integrate(squares),
        )
        fields = fields - quadrature.integrate(fields) / volume
        spread = quadrature.integrate(fields**2)
        held = total(comm, np.square(operators.project(fields)).sum(axis=0))

        points = quadrature.points.reshape(*shape, quadrature.points.shape[1])
        volumes, fields = (
            quadrature.weights.reshape(shape).sum(axis=1),
            fields.reshape(*shape, len(bands)),
        )
        sums = np.zeros((2, len(bands)))
        for cells in (slice(first, first + _CHUNK) for first in range(0, operators.cells, _CHUNK)):
            sums += volumes[cells] @ _squared_derivatives(
                points[cells], fields[cells], operators.block > 1
            )
        gradient, laplacian = total(comm, sums)
        varies = gradient * volume ** (2 / points.shape[2]) > 1e-12 * size
        gradient, laplacian, spread, held = (a[varies] for a in (gradient, laplacian, spread, held))
        # The first ratio sees a fine part beside a coarse one; the second, piecewise linear modes.
        wavenumbers = np.maximum(laplacian / gradient, gradient / spread)
        return cls(
            gradient / gradient.sum(), wavenumbers, np.maximum(1 - held / spread, 0), variance
        )


def _squared_derivatives(points: Array, values: Array, quadratic: bool) -> Array:
    """|∇w|² and (Δw)² of a polynomial fitted in each cell: (2, cells, fields).

    Unlike the LDG derivatives, these do not see walls, or jumps between cells.
    """
    dimension, offsets = points.shape[2], points - points.mean(axis=1, keepdims=True)
    # Coordinates in which every cell is round keep the fit well conditioned.
    rounded, triangle = np.linalg.qr(offsets)
    inverse = np.linalg.inv(triangle)
    i, j = np.triu_indices(dimension * quadratic)
    design = np.concatenate([rounded, rounded[..., i] * rounded[..., j]], axis=2)
    design -= design.mean(axis=1, keepdims=True)
    transposed = design.transpose(0, 2, 1)
    fit = np.linalg.solve(transposed @ design, transposed @ values)
    metric = inverse.transpose(0, 2, 1) @ inverse
    laplacian = 2 * np.einsum("cm,cmf->cf", metric[:, i, j], fit[:, dimension:])
    return np.array([np.square(inverse @ fit[:, :dimension]).sum(axis=1), laplacian**2])
