"""Pictures and films of fields."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation
from numpy.typing import ArrayLike

from ..ensemble import EnsembleResult
from ..ensemble.result import outcome_of
from ..grids import parts_of, values_on
from ..mesh import spaces
from ..mesh.geometry import bounding_box
from ..run.stepper import Stepper, StepperComponent
from ..states import State
from ..storage.atomic import check_writable, scratch_for
from ..support.agreement import collective
from ..support.arguments import positive_number, real_array, real_number
from ..support.firedrake_types import Ensemble, Function, FunctionSpace, Mesh
from ..support.parallel import on_root, shared_errors
from ..support.types import Array, Comm, PathLike
from .axes import axes_on_root, drawable

#: A plane through a 3D field: an axis for its middle, or the axis and the place on it.
Plane: TypeAlias = str | int | float | tuple[str | int, float] | Mapping[str, float] | None
_PIXELS = 200


def _ranks_of_the_mesh(arguments: Mapping[str, Any]) -> Comm:
    """One member of an ensemble may draw alone."""
    shown = next(iter(arguments.values()))
    shown = shown[0] if isinstance(shown, Sequence) else shown
    if isinstance(shown, EnsembleResult):
        return shown.mesh.comm
    if isinstance(shown, (Stepper, StepperComponent)):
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
    """A 1D density over x and t: a result's mean at its field times, or Functions at ``times``.

    Args:
        densities: a result with ``field_times``, or a list of states or Functions.
        times: those of the list.
        colorbar: whether to draw a scale of the colours.
        ensemble: under MPI, the ``Ensemble`` that the mesh belongs to. A result knows its own.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> line = sl.Problem(sl.box((-6, 6)), 5, lambda x: np.exp(-(x**2)))
        >>> ax = sl.plot.space_time(sl.run_ensemble(line, 0.01, 0.2, 1, field_times=11))
    """
    label = "|u|²"
    if isinstance(densities, EnsembleResult):
        result, label = densities, "E|u|²"
        times, ensemble = result.field_times, outcome_of(result).ensemble
        densities = [
            outcome_of(result).fields.function("density", "mean", slot)
            for slot in range(len(result.field_times))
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
    slice: Plane = None,
    ax: Axes | None = None,
    colorbar: bool = True,
    ensemble: Ensemble | None = None,
    **style: object,
) -> Axes | None:
    """Draw a state's density, a result's mean density at its end, or any scalar Function.

    Args:
        field: a state, a stepper, a (real, imaginary) pair, a result or a Function.
        slice: in 3D, the plane to show: "z" for the one across the middle of that axis, or
            ``("z", 0.5)`` for the one at z = 0.5.
        colorbar: whether to draw a scale of the colours.
        ensemble: under MPI, the ``Ensemble`` that the mesh belongs to. A result knows its own.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> ax = sl.plot.density(result)
    """
    if isinstance(field, EnsembleResult):
        label, field, ensemble = "E|u|²", field.mean_density, outcome_of(field).ensemble
    elif hasattr(field, "density"):
        label, field = "|u|²", field.density()
    else:
        label = drawable(_checked(field).name())
    if slice is not None:
        plane = _Plane(_checked(field).function_space().mesh(), slice)
        values = plane.values([field])
        if (ax := axes_on_root(_all_ranks(plane.mesh, ensemble), ax)) is not None:
            picture = plane.show(ax, values, style)
            if colorbar:
                ax.figure.colorbar(picture, ax=ax, label=label)
        return ax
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


@collective(_ranks_of_the_mesh)
def phase(
    field: object,
    *,
    slice: Plane = None,
    ax: Axes | None = None,
    colorbar: bool = True,
    ensemble: Ensemble | None = None,
    **style: object,
) -> Axes | None:
    """Draw the phase of u as a colour, which fades to white where u is small; in 1D, as a line.

    Args:
        field: a state, a stepper or a (real, imaginary) pair; or a result, for its mean field.
        slice, colorbar, ensemble: as in ``density``.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> ax = sl.plot.phase(state)
    """
    if isinstance(field, EnsembleResult):
        field, ensemble = field.mean_field, outcome_of(field).ensemble
    plane = _Plane((parts := parts_of(field))[0].function_space().mesh(), slice)
    u = plane.values(parts)
    if (ax := axes_on_root(_all_ranks(plane.mesh, ensemble), ax)) is None:
        return None
    size = np.nan_to_num(np.abs(u) / (np.nanmax(np.abs(u)) or 1.0))
    if u.ndim == 1:
        plane.show(ax, np.where(size > 1e-6, np.angle(u), np.nan), style)
        ax.set(ylabel="phase", ylim=(-3.3, 3.3))
        return ax
    style = {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi, **style}
    colours = ScalarMappable(Normalize(style["vmin"], style["vmax"]), style["cmap"])
    pixels = colours.to_rgba(np.angle(np.nan_to_num(u)))
    pixels[..., 3] = np.minimum(2 * size, 1)
    plane.show(ax, pixels, style)
    if colorbar:
        ax.figure.colorbar(colours, ax=ax, label="phase")
    return ax


@collective(_ranks_of_the_mesh, writes="path")
def animate(
    result: EnsembleResult,
    path: PathLike | None = None,
    *,
    slice: Plane = None,
    fps: float = 10,
    ax: Axes | None = None,
    **style: object,
) -> FuncAnimation | None:
    """A film of a result's mean density, with a frame for each of its ``field_times``.

    Args:
        result: that of a run with ``field_times``.
        path: a file to write it to, such as "film.gif". Formats such as .mp4 need ffmpeg.
        slice, ax, style: as in ``density``.
        fps: the frames per second.

    Returns:
        Matplotlib's animation, on rank 0.

    Example:
        >>> film = sl.run_ensemble(problem, t_end=0.2, steps=20, samples=2, field_times=5)
        >>> animation = sl.plot.animate(film, "film.gif")
    """
    if not isinstance(result, EnsembleResult) or len(result.field_times) < 2:
        raise ValueError("animate needs a result with several field times, as by field_times=20.")
    plane, times, fps = _Plane(result.mesh, slice), result.field_times, positive_number("fps", fps)
    if path is not None:
        on_root(outcome_of(result).comm, lambda: check_writable(path))
    frames = [
        plane.values([outcome_of(result).fields.function("density", "mean", i)])
        for i in range(len(times))
    ]
    with shared_errors(outcome_of(result).comm):
        axes = axes_on_root(outcome_of(result).comm, ax)
        film = None if axes is None else _film(axes, plane, frames, times, fps, style)
    if path is not None:
        with scratch_for(path, outcome_of(result).comm) as folder:
            on_root(outcome_of(result).comm, lambda: _save(film, folder, Path(path)))
    return film


def _film(
    ax: Axes,
    plane: "_Plane",
    frames: Sequence[Array],
    times: Array,
    fps: float,
    style: Mapping[str, Any],
) -> FuncAnimation:
    highest = float(np.nanmax(frames))
    if is_a_line := frames[0].ndim == 1:
        artist = plane.show(ax, frames[0], style)
        ax.set(ylabel="E|u|²", ylim=(0, 1.05 * highest or 1))
    else:
        artist = plane.show(ax, frames[0], {"vmin": 0, "vmax": highest, **style})
        ax.figure.colorbar(artist, ax=ax, label="E|u|²")

    def draw(index: int) -> list[Any]:
        (artist.set_ydata if is_a_line else artist.set_data)(frames[index].T)
        return [artist, ax.set_title(f"t = {times[index]:.4g}")]

    return FuncAnimation(ax.figure, draw, len(times), interval=1000 / fps)


def _save(film: Any, folder: Path, path: Path) -> None:
    folder.mkdir()
    film.save(folder / path.name, writer="pillow" if path.suffix == ".gif" else None)
    os.replace(folder / path.name, path.resolve())


class _Plane:
    """The pixels of a mesh in 1D or 2D, or of a plane through one in 3D."""

    def __init__(self, mesh: Mesh, cut: Plane) -> None:
        self.mesh, (lower, upper) = mesh, bounding_box(mesh)
        count = _PIXELS * (5 if len(lower) == 1 else 1)
        self._axes = list((lower + np.outer((np.arange(count) + 0.5) / count, upper - lower)).T)
        self._shown = list(range(len(lower)))
        if (cut is None) == (len(lower) == 3):
            raise ValueError('A 3D field, and no other, needs a plane, such as slice=("z", 0).')
        if cut is not None:
            cut = next(iter(cut.items())) if isinstance(cut, Mapping) and len(cut) == 1 else cut
            cut = ("z", cut) if isinstance(cut, (int, float)) else cut
            name, place = cut if isinstance(cut, (tuple, list)) and len(cut) == 2 else (cut, None)
            if name not in (*"xyz", 0, 1, 2):
                raise ValueError(f'slice must be like "z" or ("z", 0.5), but is {cut!r}.')
            axis = (*"xyz", 0, 1, 2).index(name) % 3
            place = self._axes[axis].mean() if place is None else real_number("slice", place)
            if not lower[axis] <= place <= upper[axis]:
                raise ValueError(
                    f"The slice at {place} lies outside the mesh, which reaches from "
                    f"{lower[axis]:g} to {upper[axis]:g} on that axis."
                )
            self._axes[axis] = np.array([place])
            self._shown.remove(axis)
        self._extent = np.c_[lower, upper][self._shown].ravel()

    def values(self, parts: Sequence[Function]) -> np.ndarray:
        return values_on(parts, self._axes).squeeze()

    def show(self, ax: Axes, values: Array, style: Mapping[str, Any]) -> Any:
        ax.set(**{f"{side}label": "xyz"[axis] for side, axis in zip("xy", self._shown)})
        if values.ndim == 1:
            return ax.plot(self._axes[0], values, **style)[0]
        return ax.imshow(values.swapaxes(0, 1), origin="lower", extent=tuple(self._extent), **style)


def _all_ranks(mesh: Mesh, ensemble: Ensemble | None) -> Comm:
    return mesh.comm if ensemble is None else ensemble.global_comm


def _checked(function: Function) -> Function:
    if not isinstance(function, fd.Function):
        raise TypeError(
            f"This picture takes a result, a state or a Function, not {type(function).__name__}; "
            "interpolate an expression into a Function first."
        )
    return function


def _reference_grid(space: FunctionSpace) -> Array:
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
            "in 3D, give slice=, or write VTK and use ParaView."
        )
    grid, nodes = _reference_grid(space), spaces.cell_nodes(space)
    values = [f.dat.data_ro_with_halos[nodes] for f in functions] @ spaces.tabulate(space, grid).T
    parts = mesh.comm.gather((spaces.physical_points(mesh, grid), values))
    all_points, all_values = zip(*(parts or [(grid[None], values)]))
    comm = _all_ranks(mesh, ensemble)
    return np.concatenate(all_points), np.concatenate(all_values, axis=1), comm
