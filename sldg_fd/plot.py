"""Matplotlib pictures of results.

Call these on all ranks. Rank 0 draws, on ``ax`` or in a new figure, and gets the axes back;
the other ranks get None. Further keywords go to the Matplotlib call that draws the data.
"""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from .ensemble import EnsembleResult
from .mesh import spaces
from .support.arguments import real_array
from .support.firedrake_types import Ensemble, Function, Space
from .support.types import Array, Comm


def axes_on_root(comm: Comm, ax: Axes | None) -> Axes | None:
    if comm.rank != 0:
        return None
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def observable(
    result: EnsembleResult,
    name: str,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    **style: object,
) -> Axes | None:
    """The mean of an observable over time, in its confidence band."""
    result.check_observable(name)
    band = result.confidence_interval(name, level) if result.samples > 1 else None
    if (ax := axes_on_root(result.comm, ax)) is None:
        return None
    mean = result.mean[name].reshape(len(result.times), -1)
    for component, values in enumerate(mean.T):
        label = name if mean.shape[1] == 1 else f"{name}[{component}]"
        (line,) = ax.plot(result.times, values, **{"label": label, **style})
        if band is not None:
            lower, upper = (side.reshape(mean.shape)[:, component] for side in band)
            ax.fill_between(result.times, lower, upper, color=line.get_color(), alpha=0.25, lw=0)
    ax.set(xlabel="t", ylabel=name)
    return ax


def space_time(
    densities: EnsembleResult | Sequence[Function],
    times: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    ensemble: Ensemble | None = None,
    **style: object,
) -> Axes | None:
    """A 1D density over x and t: a result's mean at its field times, or Functions at ``times``."""
    label = "|u|²"
    if isinstance(densities, EnsembleResult):
        result, label = densities, "E|u|²"
        times, ensemble = result.field_times, result.ensemble
        densities = [
            result.field("density", "mean", slot) for slot in range(len(result.field_times))
        ]
    if times is None or np.size(times) != len(densities) or len(densities) < 2:
        raise ValueError(
            "space_time needs densities at two or more times: a result with field_times, or a "
            "list of Functions and as many times."
        )
    points, values, comm = _sampled(densities, ensemble, dimensions=(1,))
    if (ax := axes_on_root(comm, ax)) is None:
        return None
    order = np.argsort(points.ravel())
    picture = ax.pcolormesh(
        points.ravel()[order],
        real_array("times", times),
        values.reshape(len(densities), -1)[:, order],
        **{"shading": "nearest", "rasterized": True, **style},
    )
    ax.set(xlabel="x", ylabel="t")
    if colorbar:
        ax.figure.colorbar(picture, ax=ax, label=label)
    return ax


def density(
    field: EnsembleResult | Function,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    ensemble: Ensemble | None = None,
    **style: object,
) -> Axes | None:
    """A scalar Function in 1D or 2D, or a result's mean density at its end."""
    label = field.name() if hasattr(field, "name") else "E|u|²"
    if isinstance(field, EnsembleResult):
        field, ensemble = field.mean_density, field.ensemble
    points, (values,), comm = _sampled([field], ensemble, dimensions=(1, 2))
    if (ax := axes_on_root(comm, ax)) is None:
        return None
    if points.shape[-1] == 1:
        order = np.argsort(points.ravel())
        ax.plot(points.ravel()[order], values.ravel()[order], **style)
        ax.set(xlabel="x", ylabel=label)
        return ax
    inside = Triangulation(*_reference_grid(field.function_space()).T).triangles
    triangles = inside + points.shape[1] * np.arange(len(points))[:, None, None]
    picture = ax.tripcolor(
        *points.reshape(-1, 2).T,
        values.ravel(),
        triangles=triangles.reshape(-1, 3),
        **{"shading": "gouraud", "rasterized": True, **style},
    )
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.margins(0)
    if colorbar:
        ax.figure.colorbar(picture, ax=ax, label=label)
    return ax


def _reference_grid(space: Space) -> Array:
    mesh, divisions = space.mesh(), max(space.ufl_element().degree(), 1)
    if spaces.dimension(mesh) == 1:
        return (np.arange(2 * divisions)[:, None] + 0.5) / (2 * divisions)
    grid = np.indices((divisions + 1, divisions + 1)).reshape(2, -1).T
    return (grid[grid.sum(axis=1) <= divisions] if spaces.is_simplex(mesh) else grid) / divisions


def _sampled(
    functions: Sequence[Function], ensemble: Ensemble | None, dimensions: tuple[int, ...]
) -> tuple[Array, Array, Comm]:
    """Points (cells, n, dimension) and values (functions, cells, n) on the mesh's rank 0."""
    space = functions[0].function_space()
    mesh = space.mesh()
    if spaces.dimension(mesh) not in dimensions or functions[0].ufl_shape:
        raise ValueError(
            f"This picture takes scalar Functions in {' or '.join(f'{d}D' for d in dimensions)}; "
            "for others, write VTK and use ParaView."
        )
    grid, nodes = _reference_grid(space), spaces.cell_nodes(space)
    values = [f.dat.data_ro_with_halos[nodes] for f in functions] @ spaces.tabulate(space, grid).T
    parts = mesh.comm.gather((spaces.physical_points(mesh, grid), values))
    all_points, all_values = zip(*(parts or [(grid[None], values)]))
    comm = mesh.comm if ensemble is None else ensemble.global_comm
    return np.concatenate(all_points), np.concatenate(all_values, axis=1), comm
