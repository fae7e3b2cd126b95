"""How strong and how fine a noise is, from its values at the quadrature points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..cells.basis import CellBasis
from ..noise import normals
from ..noise.base import Synthesis
from ..noise.drivers import Driver
from ..noise.synthesis import TableSum
from ..support.parallel import total
from ..support.pieces import pieces
from ..support.types import Array

_MOST_BANDS = 4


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
    def of(cls, noises: Mapping[Driver, Synthesis], basis: CellBasis) -> NoiseScales:
        quadrature, bands = basis.quadrature, list[tuple[Synthesis, Array]]()
        for driver, synthesis in noises.items():
            modes = np.arange(driver.modes.count)
            signs = np.sign(normals(0, 0, 1, len(modes)).T)
            for band in np.array_split(modes, min(len(modes), _MOST_BANDS)):
                bands.append((synthesis, signs * np.isin(modes, band)[:, None]))
        values = np.zeros((len(bands), quadrature.size, 1))
        for (synthesis, mixture), out in zip(bands, values):
            if isinstance(synthesis, TableSum):  # its quick product takes long to prepare
                out[...] = synthesis.table @ mixture
            else:
                synthesis(mixture, out)
        comm, shape = quadrature.mesh.comm, (basis.cells, len(quadrature.reference_points))
        volume = float(total(comm, quadrature.weights.sum()))
        means = total(comm, values[..., 0] @ quadrature.weights) / volume
        points = quadrature.points.reshape(*shape, quadrature.points.shape[1])
        sums, variance = np.zeros((5, len(bands))), np.empty(basis.cells)
        for cells in pieces(basis.cells, basis.points) if basis.cells else ():
            fields = np.moveaxis(values.reshape(len(bands), *shape)[:, cells], 0, 2)
            weights = quadrature.weights.reshape(shape)[cells]
            table = basis.table[cells] if len(basis.table) > 1 else basis.table
            centred = np.sqrt(weights)[..., None] * (fields - means)
            variance[cells] = np.square(fields).sum(axis=2).mean(axis=1)
            sums[0] += np.tensordot(weights, fields**2, 2)
            sums[1] += np.square(centred).sum(axis=(0, 1))
            sums[2] += np.square(table.transpose(0, 2, 1) @ centred).sum(axis=(0, 1))
            derivatives = _squared_derivatives(points[cells], fields, basis.block > 1)
            sums[3:] += weights.sum(axis=1) @ derivatives
        size, spread, held, gradient, laplacian = total(comm, sums)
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
    if (np.abs(offsets - offsets[0]) <= 1e-12 * np.abs(offsets[0]).max(axis=0)).all():
        offsets = offsets[:1]  # cells that are shifted copies share the fit
    # Coordinates in which every cell is round keep the fit well conditioned.
    rounded, triangle = np.linalg.qr(offsets)
    inverse = np.linalg.inv(triangle)
    i, j = np.triu_indices(dimension * quadratic)
    design = np.concatenate([rounded, rounded[..., i] * rounded[..., j]], axis=2)
    design -= design.mean(axis=1, keepdims=True)
    transposed = design.transpose(0, 2, 1)
    fit = np.linalg.inv(transposed @ design) @ (transposed @ values)
    metric = inverse.transpose(0, 2, 1) @ inverse
    laplacian = 2 * (metric[:, None, i, j] @ fit[:, dimension:])[:, 0]
    return np.array([np.square(inverse @ fit[:, :dimension]).sum(axis=1), laplacian**2])
