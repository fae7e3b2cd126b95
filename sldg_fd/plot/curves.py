"""Observables, with their confidence bands."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..ensemble import EnsembleResult
from ..ensemble.result import outcome_of
from ..support.arguments import real_array, real_number
from ..support.types import Array
from .axes import axes_or_draft, drawable

_PARTS = [("Re ", np.real), ("Im ", np.imag)]


def observable(
    result: EnsembleResult,
    name: str,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    **style: object,
) -> Axes | None:
    """The mean of an observable over time, in its confidence band; a line for each part.

    Args:
        result, name: a result, and one of its observables.
        level: the probability that the band holds the true mean.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> ax = sl.plot.observable(result, "energy")
    """
    mean, band = _with_band(result, name, level)
    ax = axes_or_draft(outcome_of(result).comm, ax)
    for component in np.ndindex(mean.shape[1:]):
        label, index = name + "".join(f"[{i}]" for i in component), (slice(None), *component)
        _draw(ax, result.times, mean[index], [side[index] for side in band], label, style)
    ax.set(xlabel="t", ylabel=drawable(name))
    return None if outcome_of(result).comm.rank else ax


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

    Args:
        result, name: a result, and one of its observables.
        over: a number for each entry of the vector, such as its wavenumber or position.
        time: one of the result's ``times``.
        level: the probability that the band holds the true mean.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> wanted = {"mine": sl.PointValues([[0, 0], [1, 0]])}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
        >>> ax = sl.plot.profile(result, "mine", over=[0, 1])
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
    ax = axes_or_draft(outcome_of(result).comm, ax)
    index = gaps.argmin(), np.argsort(x)
    _draw(ax, np.sort(x), mean[index], [side[index] for side in band], name, style)
    ax.set(ylabel=drawable(name))
    return None if outcome_of(result).comm.rank else ax


def survival(
    result: EnsembleResult, *, ax: Axes | None = None, level: float = 0.95, **style: object
) -> Axes | None:
    """The share of the samples that ``stop_when`` has not stopped, in its confidence band.

    Args:
        result: that of a run with ``stop_when``.
        level: the probability that the band holds the true mean.
        ax, style: the Matplotlib axes to draw on, and keywords for the call that draws.

    Returns:
        The axes, on rank 0.

    Example:
        >>> run = sl.run_ensemble(problem, 0.1, 1, 8, scheme="auto", stop_when={"peak": 5})
        >>> ax = sl.plot.survival(run)
    """
    share, band = result.survival, result.survival_interval(level)
    ax = axes_or_draft(outcome_of(result).comm, ax)
    _draw(ax, result.times, share, band, "survival", style)
    ax.set(xlabel="t", ylabel="share still running", ylim=(-0.03, 1.03))
    return None if outcome_of(result).comm.rank else ax


def _with_band(result: EnsembleResult, name: str, level: float) -> tuple[Array, Sequence[Array]]:
    if not isinstance(result, EnsembleResult):
        raise TypeError(
            f"This picture takes the result of run_ensemble, not {type(result).__name__}, which "
            "has no history. For a state, use plot.density."
        )
    outcome_of(result).check_observable(name)
    return result.mean[name], result.confidence_interval(name, level) if result.samples > 1 else ()


def _draw(
    ax: Axes, x: Array, mean: Array, band: Sequence[Array], label: str, style: dict[str, object]
) -> None:
    for prefix, part in _PARTS if np.iscomplexobj(mean) else [("", np.real)]:
        (line,) = ax.plot(
            x, part(mean), **(style | {"label": f"{prefix}{style.get('label', drawable(label))}"})
        )
        if band:
            ax.fill_between(x, *map(part, band), color=line.get_color(), alpha=0.25, lw=0)
