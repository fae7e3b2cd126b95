"""The statistics of an ensemble, as users see them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..errors import warn_accuracy
from ..mesh.node_order import NodeOrder
from ..mesh.spaces import nodal_function
from ..schemes import DEFAULT_SCHEME, SCHEMES
from ..statistics.moments import Moments, student_factor
from ..storage.hdf5 import versions
from ..storage.identity import RunIdentity
from ..storage.result_file import write_result
from ..storage.vtk import write_vtk
from ..support.arguments import count_steps, fraction
from ..support.firedrake_types import Ensemble, Function, Space
from ..support.tables import plain_table
from ..support.types import Array, Comm, PathLike, Tree
from .finished import FIELD_SPACES, FinishedSamples

if TYPE_CHECKING:
    import xarray

#: The (field, statistic) of each Function in a result file.
STORED_FIELDS = [(name, statistic) for name in FIELD_SPACES for statistic in ("mean", "variance")]

_ENDINGS = {
    "samples": "all samples were run",
    "target_stderr": "the target standard error was reached",
    "max_seconds": "the wall-time budget ran out",
    "merged": "merged from several runs",
    "failure": "a step failed; these are the samples that had finished, so they may be biased",
}


@dataclass(frozen=True)
class FieldStatistics:
    """The fields at one time. The variance is exact at its nodes, and interpolated between."""

    time: float
    mean_field: tuple[Function, Function]
    mean_density: Function
    density_variance: Function


class EnsembleResult:
    """What ``run_ensemble`` returns. Arrays have the recorded ``times`` as their first axis."""

    def __init__(
        self,
        identity: RunIdentity,
        finished: FinishedSamples,
        spaces: dict[str, Space],
        stopped_by: str,
        ensemble: Ensemble | None = None,
        made_with: dict[str, str] | None = None,
    ) -> None:
        self.identity, self.finished, self.spaces, self.ensemble = (
            identity,
            finished,
            spaces,
            ensemble,
        )
        self.mesh = spaces["solution"].mesh()
        #: "samples", "target_stderr", "max_seconds", "merged" or "failure".
        self.stopped_by = stopped_by
        self.versions = versions() if made_with is None else made_with
        self.parameters: Tree = identity.parameters
        self.dt, self.t_end = self.parameters["dt"], self.parameters["t_end"]
        steps = self.parameters["steps"]
        self.times = self.dt * np.append(range(0, steps, self.parameters["record_every"]), steps)
        self.field_times = self.dt * self.parameters["field_steps"]
        self.samples = len(finished.samples)
        #: Rows of (seed, first sample, one past the last).
        self.sample_ranges = finished.samples.as_array()
        seeds = finished.samples.seeds
        #: None if runs with different seeds were merged.
        self.seed = seeds[0] if len(seeds) == 1 else None
        self.mean = {name: m.mean for name, m in finished.observables.items()}
        self.variance = {name: m.variance for name, m in finished.observables.items()}

    @property
    def comm(self) -> Comm:
        """All ranks that hold this result."""
        return self.mesh.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of ``mean``."""
        if self.samples == 1:
            warn_accuracy("One sample has no standard error, so stderr is NaN; run more samples.")
        return {name: m.stderr for name, m in self.finished.observables.items()}

    def confidence_interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """Student's interval for the mean at each time."""
        self.check_observable(name)
        if self.samples < 2:
            raise ValueError("One sample has no standard error; run at least 2 samples.")
        half = student_factor(fraction("level", level), self.samples - 1) * self.stderr[name]
        return self.mean[name] - half, self.mean[name] + half

    def check_observable(self, name: str) -> None:
        if name not in self.mean:
            raise ValueError(f'Unknown observable "{name}"; this result has {list(self.mean)}.')

    @property
    def time_step_error(self) -> dict[str, Array]:
        """The estimated size of the error in ``mean`` that dt causes.

        It is twice the change at dt/2, as for order 1; at order 2 it is too large by half.
        """
        return {name: np.abs(m.mean) for name, m in self._time_step_errors().items()}

    @property
    def time_step_error_stderr(self) -> dict[str, Array]:
        return {name: m.stderr for name, m in self._time_step_errors().items()}

    def _time_step_errors(self) -> dict[str, Moments]:
        self._require("time_step_error")
        order = SCHEMES[self.parameters.get("scheme", DEFAULT_SCHEME)].weak_order
        factor = 1 / (1 - 2**-order)
        return {name: m.scaled(factor) for name, m in self.finished.half_step_change.items()}

    @cached_property
    def sample_values(self) -> dict[str, Array]:
        """Each observable as (samples, times), in the order of ``sample_ids``."""
        self._require("keep_samples")
        return self.finished.kept_in_order()[1]

    @property
    def sample_ids(self) -> np.ndarray:
        """The (seed, sample) of each row of ``sample_values``."""
        self._require("keep_samples")
        return self.finished.kept_in_order()[0]

    def _require(self, option: str) -> None:
        if not self.parameters[option]:
            raise ValueError(f"This result does not hold that; run with {option}=True.")

    def fields_at(self, time: float) -> FieldStatistics:
        """New Functions with the statistics at one of ``field_times``."""
        slots = np.flatnonzero(self.parameters["field_steps"] == count_steps("time", time, self.dt))
        if not len(slots):
            raise ValueError(
                f"No fields were kept at t = {time}, only at {self.field_times.tolist()}; add it "
                "to field_times."
            )
        slot = int(slots[0])
        return FieldStatistics(
            float(self.field_times[slot]),
            (self.field("real", "mean", slot), self.field("imag", "mean", slot)),
            self.field("density", "mean", slot),
            self.field("density", "variance", slot),
        )

    def field(self, name: str, statistic: str, slot: int) -> Function:
        """The "mean" or "variance" of "real", "imag" or "density" at ``field_times[slot]``."""
        moments = self.finished.fields[name].map(lambda array: array[:, slot])
        space = self.spaces[FIELD_SPACES[name]]
        return nodal_function(space, getattr(moments, statistic), f"{statistic}_{name}")

    @cached_property
    def _final(self) -> FieldStatistics:
        return self.fields_at(self.t_end)

    mean_field = property(lambda self: self._final.mean_field, doc="E u at t_end: two Functions.")
    mean_density = property(lambda self: self._final.mean_density, doc="E|u|² at t_end.")
    density_variance = property(lambda self: self._final.density_variance, doc="Var|u|² at t_end.")

    def node_orders(self) -> dict[str, NodeOrder]:
        return {name: NodeOrder(space) for name, space in self.spaces.items()}

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, atomically, for ``load_result``. Call it on all ranks."""
        tree = self.identity.to_tree() | replace(self.finished, fields={}).to_tree()
        tree |= {
            "versions": self.versions,
            "stopped_by": self.stopped_by,
            "times": self.times,
            "field_times": self.field_times,
        }
        if self.seed is not None:
            tree["seed"] = self.seed
        slots = range(len(self.field_times))
        fields = ([self.field(*which, slot) for which in STORED_FIELDS] for slot in slots)
        write_result(path, tree, self.mesh, fields if self._writes else None, self.comm)

    @property
    def _writes(self) -> bool:
        """All members hold the same fields, so the first one writes them."""
        return bool(self.ensemble is None or self.ensemble.ensemble_comm.rank == 0)

    def write_vtk(self, path: PathLike) -> None:
        """Write the fields at all ``field_times`` to a .pvd file. Call it on all ranks."""
        frames = (
            (at.time, [*at.mean_field, at.mean_density, at.density_variance])
            for at in map(self.fields_at, self.field_times)
        )
        write_vtk(path, frames if self._writes else None, self.mesh, self.comm)

    def to_xarray(self) -> xarray.Dataset:
        """The observables as an ``xarray.Dataset``."""
        try:
            import xarray
        except ImportError:
            raise ImportError('to_xarray needs xarray; run pip install ".[xarray]".') from None
        variables = {}
        for name, moments in self.finished.observables.items():
            axes = ("time", f"{name}_component")[: moments.mean.ndim]
            variables[name] = axes, moments.mean
            variables[f"{name}_stderr"] = axes, moments.stderr
            if self.parameters["time_step_error"]:
                variables[f"{name}_time_step_error"] = axes, self.time_step_error[name]
            if self.parameters["keep_samples"]:
                variables[f"{name}_samples"] = ("sample", *axes), self.sample_values[name]
        coordinates: dict[str, object] = {"time": self.times}
        if self.parameters["keep_samples"]:
            coordinates |= {
                "sample": self.sample_ids[:, 1],
                "seed": ("sample", self.sample_ids[:, 0]),
            }
        # netCDF has no booleans.
        attributes = {k: int(v) if isinstance(v, bool) else v for k, v in self.parameters.items()}
        attributes |= {"samples": self.samples, "seeds": self.finished.samples.seeds}
        return xarray.Dataset(variables, coordinates, attributes | {"stopped_by": self.stopped_by})

    def __repr__(self) -> str:
        halved = self.parameters["time_step_error"]
        rows = [["observable", "at t = 0", f"mean at t = {self.t_end:g}", "standard error"]]
        rows[0] += ["time-step error"] * halved
        for name, moments in self.finished.observables.items():
            for component in np.ndindex(moments.mean.shape[1:]):
                last = (-1, *component)
                rows.append(
                    [
                        name + "".join(f"[{i}]" for i in component),
                        f"{moments.mean[(0, *component)]:.8g}",
                        f"{moments.mean[last]:.8g}",
                        f"{moments.stderr[last]:.2g}" if self.samples > 1 else "none",
                        *([f"{self.time_step_error[name][last]:.2g}"] if halved else []),
                    ]
                )
        seeds = ", ".join(map(str, self.finished.samples.seeds)) or "none"
        lines = [
            f"Ensemble of {self.samples} sample{'s' * (self.samples != 1)} (seed {seeds}), "
            f"{self.parameters['steps']} steps of dt = {self.dt:g}: {_ENDINGS[self.stopped_by]}.",
            plain_table(rows),
        ]
        return "\n".join(lines + ["One sample has no standard error."] * (self.samples == 1))
