"""Matplotlib pictures of results.

Call these on all ranks. Rank 0 draws, on ``ax`` or in a new figure, and gets the axes back;
the other ranks get None. Further keywords go to the Matplotlib call that draws the data.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from .ensemble import EnsembleResult
from .mesh import spaces
from .states import State
from .stepper import Component, Stepper
from .support.agreement import collective
from .support.arguments import real_array, real_number
from .support.firedrake_types import Ensemble, Function, Space
from .support.types import Array, Comm

_PARTS = [("Re ", np.real), ("Im ", np.imag)]


def axes_on_root(comm: Comm, ax: Axes | None) -> Axes | None:
    if comm.rank != 0:
        return None
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _drawable(text: str) -> str:
    """Matplotlib reads what stands between dollars as mathematics, and fails if it is none."""
    if is_math_text(text):
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            text = text.replace("$", r"\$")
    # A legend leaves out labels that begin with an underscore.
    return f" {text}" if text.startswith("_") else text


def observable(
    result: EnsembleResult,
    name: str,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    **style: object,
) -> Axes | None:
    """The mean of an observable over time, in its confidence band; a line for each part."""
    mean, band = _with_band(result, name, level)
    if (ax := axes_on_root(result.comm, ax)) is None:
        return None
    for component in np.ndindex(mean.shape[1:]):
        label, index = name + "".join(f"[{i}]" for i in component), (slice(None), *component)
        _draw(ax, result.times, mean[index], [side[index] for side in band], label, style)
    ax.set(xlabel="t", ylabel=_drawable(name))
    return ax


def profile(
    result: EnsembleResult,
    name: str,
    over: ArrayLike | None = None,
    *,
    time: float | None = None,
    ax: Axes | None = None,
    level: float = 0.95,
    **style: object,
) -> Axes | None:
    """The mean of a vector observable at one time, by default the end, in its confidence band.

    ``over`` has a number for each component, such as its wavenumber or position.
    """
    (mean, band), times = _with_band(result, name, level), result.times
    x = np.arange(mean[0].size) if over is None else real_array("over", over)
    if mean.ndim != 2 or x.shape != mean.shape[1:]:
        raise ValueError(
            f'profile needs a vector observable, and one number for each component; "{name}" has '
            f"shape {mean.shape[1:]}."
        )
    gaps = np.abs(times - (times[-1] if time is None else real_number("time", time)))
    if gaps.min() > 1e-6 * result.dt:
        raise ValueError(
            f"Nothing was recorded at t = {time}; the nearest is {times[gaps.argmin()]}."
        )
    if (ax := axes_on_root(result.comm, ax)) is None:
        return None
    index = gaps.argmin(), np.argsort(x)
    _draw(ax, np.sort(x), mean[index], [side[index] for side in band], name, style)
    ax.set(ylabel=_drawable(name))
    return ax


def survival(
    result: EnsembleResult, *, ax: Axes | None = None, level: float = 0.95, **style: object
) -> Axes | None:
    """The share of the samples that ``stop_when`` has not stopped, in its confidence band."""
    share, band = result.survival, result.survival_interval(level)
    if (ax := axes_on_root(result.comm, ax)) is None:
        return None
    _draw(ax, result.times, share, band, "survival", style)
    ax.set(xlabel="t", ylabel="share still running", ylim=(-0.03, 1.03))
    return ax


def _with_band(result: EnsembleResult, name: str, level: float) -> tuple[Array, Sequence[Array]]:
    if not isinstance(result, EnsembleResult):
        raise TypeError(
            f"This picture takes the result of run_ensemble, not {type(result).__name__}, which "
            "has no history. For a state, use plot.density."
        )
    result.check_observable(name)
    return result.mean[name], result.confidence_interval(name, level) if result.samples > 1 else ()


def _draw(
    ax: Axes, x: Array, mean: Array, band: Sequence[Array], label: str, style: dict[str, object]
) -> None:
    for prefix, part in _PARTS if np.iscomplexobj(mean) else [("", np.real)]:
        (line,) = ax.plot(
            x, part(mean), **(style | {"label": f"{prefix}{style.get('label', _drawable(label))}"})
        )
        if band:
            ax.fill_between(x, *map(part, band), color=line.get_color(), alpha=0.25, lw=0)


def _ranks_of_the_mesh(arguments: Mapping[str, Any]) -> Comm:
    """One member of an ensemble may draw alone."""
    shown = arguments["field"] if "field" in arguments else arguments["densities"]
    shown = shown[0] if isinstance(shown, Sequence) else shown
    if isinstance(shown, EnsembleResult):
        return shown.mesh.comm
    if isinstance(shown, (Stepper, Component)):
        return shown.problem.mesh.comm
    return (shown.real if isinstance(shown, State) else shown).function_space().mesh().comm


@collective(_ranks_of_the_mesh)
def space_time(
    densities: EnsembleResult | Sequence[Function | State],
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
    functions = [d.density() if hasattr(d, "density") else _checked(d) for d in densities]
    points, values, comm = _sampled(functions, ensemble, dimensions=(1,))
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


@collective(_ranks_of_the_mesh)
def density(
    field: EnsembleResult | State | Stepper | Function,
    *,
    ax: Axes | None = None,
    colorbar: bool = True,
    ensemble: Ensemble | None = None,
    **style: object,
) -> Axes | None:
    """A scalar Function in 1D or 2D, a state's density, or a result's mean one at its end."""
    if isinstance(field, EnsembleResult):
        label, field, ensemble = "E|u|²", field.mean_density, field.ensemble
    elif hasattr(field, "density"):
        label, field = "|u|²", field.density()
    else:
        label = _drawable(_checked(field).name())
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


def _checked(function: Function) -> Function:
    if not isinstance(function, fd.Function):
        raise TypeError(
            f"This picture takes a result, a state or a Function, not {type(function).__name__}; "
            "interpolate an expression into a Function first."
        )
    return function


def _reference_grid(space: Space) -> Array:
    mesh, divisions = space.mesh(), max(space.ufl_element().degree(), 1)
    if spaces.dimension(mesh) == 1:
        return (np.arange(2 * divisions)[:, None] + 0.5) / (2 * divisions)
    return spaces.reference_lattice(mesh, divisions)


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
