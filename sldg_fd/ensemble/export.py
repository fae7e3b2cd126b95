"""A result's observables as a table of text, and as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Collection
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np

from ..observables import RESERVED
from ..statistics.complex_values import with_complex
from ..statistics.intervals import UNSEEN
from ..statistics.moments import Moments
from ..support.tables import plain_table
from ..support.types import Array, Indices
from .outcome import Outcome
from .stops import Stops

if TYPE_CHECKING:
    import xarray

_MOST_COMPONENTS = 6
_ENDINGS = {
    "samples": "all samples were run",
    "target_stderr": "the target standard error was reached",
    "max_seconds": "the wall-time budget ran out",
    "merged": "merged from several runs",
    "failure": "a step failed; these are the samples that had finished, so they may be biased",
}


def summary(run: Outcome) -> str:
    finished, step_errors, identity = run.finished, run.step_errors, run.identity
    count, parameters = len(finished.samples), identity.parameters
    observables = with_complex(finished.observables, identity.complex_names)
    if finished.is_negative and "hamiltonian" not in observables:
        observables, step_errors = map(_with_hamiltonian, (observables, step_errors))
    rows = [["observable", "at t = 0", f"mean at t = {parameters['t_end']:g}", "standard error"]]
    rows[0] += ["time-step error"] * bool(step_errors)
    for name, moments in observables.items():
        components = list(np.ndindex(moments.mean.shape[1:]))
        for component in components[:_MOST_COMPONENTS]:
            last = (-1, *component)
            rows.append(
                [
                    name + "".join(f"[{i}]" for i in component),
                    f"{moments.mean[(0, *component)] + 0.0:.8g}",
                    f"{moments.mean[last]:.8g}",
                    f"{moments.stderr[last]:.2g}" if count > 1 else "none",
                    *([f"{abs(step_errors[name].mean[last]):.2g}"] if step_errors else []),
                ]
            )
        if len(components) > _MOST_COMPONENTS:
            rows.append([f"… to {name}[{len(components) - 1}]"] + [""] * (len(rows[0]) - 1))
    seeds = ", ".join(map(str, finished.samples.seeds)) or "none"
    degree = f", Padé degree {parameters['pade_degree']}" if "pade_degree" in parameters else ""
    table = ", with a Composition of your own" if "composition" in parameters else ""
    table += f", order {parameters['order']}" if "order" in parameters else ""
    solvers = " and ".join(sorted(finished.solvers)) or "not recorded"
    lines = [
        f"Ensemble of {count} sample{'s' * (count != 1)} (seed {seeds}), "
        f"{parameters['steps']} steps of dt = {parameters['dt']:g}: {_ENDINGS[run.stopped_by]}.",
        plain_table(rows),
        f"Scheme: {parameters['scheme']}{degree}{table}; solver: {solvers}.",
        repr(finished.readings.figures(parameters["degree"])),
    ]
    if finished.stops:
        stops = Stops.of(finished, parameters["dt"])
        lines.append(
            f"{stops} (allowed: {parameters['stop_when']}). They count with the values that they "
            "stopped at."
        )
    if count == 1:
        lines.append("One sample has no standard error.")
    elif count and identity.is_random and parameters["steps"]:
        lines += [
            f'All samples gave the same final "{name}"; other values may still be as common as '
            f"{UNSEEN} in {count}."
            for name, moments in observables.items()
            if name in finished.observables.keys() - RESERVED
            and count > UNSEEN
            and not moments.m2[-1].any()
        ]
    return "\n".join(lines)


def _with_hamiltonian(by_name: dict[str, Moments]) -> dict[str, Moments]:
    return by_name | {"hamiltonian": by_name["energy"].scaled(-2)} if by_name else {}


def dataset(run: Outcome) -> xarray.Dataset:
    finished, step_errors, identity, times = run.finished, run.step_errors, run.identity, run.times
    try:
        import xarray
    except ImportError:
        raise ImportError('to_xarray needs xarray; run pip install ".[xarray]".') from None
    names, variables = finished.observables, {}
    time, sample = _unused("time", names), _unused("sample", names)
    coordinates: dict[str, object] = {time: times}
    kept: dict[str, Array] = {}
    if finished.kept or finished.stops:
        ids, kept = finished.kept_in_order() if finished.kept else (finished.stops_in_order(), {})
        coordinates[sample] = _for_netcdf(ids[:, 1])
        coordinates[_unused("seed", names)] = sample, _for_netcdf(ids[:, 0])
    for name, moments in names.items():
        # netCDF has no complex numbers.
        parts = (_unused("part", names),) * (name in identity.complex_names)
        coordinates |= dict.fromkeys(parts, ["real", "imag"])
        whole = (time, _unused(f"{name}_component", names))[: moments.mean.ndim - len(parts)]
        variables[name] = (axes := whole + parts), moments.mean.copy()
        derived = {"stderr": (axes, moments.stderr)}
        if step_errors:
            derived["time_step_error"] = whole, np.abs(step_errors[name].mean)
        if kept:
            derived["samples"] = (sample, *axes), kept[name]
        for suffix, variable in derived.items():
            variables[_unused(f"{name}_{suffix}", names)] = variable
    if finished.stops:
        stops = Stops.of(finished, identity.parameters["dt"])
        variables[_unused("survival", names)] = (time,), stops.survival(times).mean
        variables[_unused("stopping_times", names)] = (sample,), stops.times

    # netCDF has no booleans, and its classic format no lists of strings.
    attributes = deepcopy(identity.parameters) | {"stopped_by": run.stopped_by}
    attributes = {k: int(v) if isinstance(v, bool) else v for k, v in attributes.items()}
    seeds = _for_netcdf(np.array(finished.samples.seeds, dtype=np.int64))
    attributes["samples"] = len(finished.samples)
    attributes["seeds"] = seeds.tolist() if seeds.dtype.kind == "i" else " ".join(seeds)
    return xarray.Dataset(variables, coordinates, attributes)


def _unused(name: str, taken: Collection[str]) -> str:
    """The user's own names come first."""
    return _unused(f"{name}_", taken) if name in taken else name


def _for_netcdf(integers: Indices) -> np.ndarray:
    """Its classic format has 32 bits for an integer, so wider ones go as their digits."""
    return integers if integers.max(initial=0) < 2**31 else integers.astype(str)
