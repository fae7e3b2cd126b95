"""The statistics of an ensemble, as users see them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from ..errors import warn_accuracy
from ..observables import RESERVED
from ..statistics.complex_values import joined
from ..statistics.intervals import event_interval, is_event, student_interval
from ..storage.vtk import plain_name, write_vtk
from ..support.agreement import collective
from ..support.arguments import count_steps, fraction, whole_number
from ..support.firedrake_types import Function, Mesh
from ..support.types import Array, Comm, PathLike, Tree
from . import export
from .fields.functions import Fields
from .outcome import Outcome
from .stops import Stops

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


@dataclass(frozen=True)
class FieldStatistics:
    """What ``result.fields_at`` returns."""

    #: The time of these fields.
    time: float
    #: The real and the imaginary part of the mean of u. For a system, a dict of those.
    mean_field: Any
    #: The mean of |u|².
    mean_density: Function
    #: The variance of |u|². It is exact at its nodes, and interpolated between them.
    density_variance: Function


def _ranks_of_the_mesh(arguments: Mapping[str, Any]) -> Comm:
    """One member may ask for the fields alone."""
    return arguments["self"].mesh.comm


def _all_ranks(arguments: Mapping[str, Any]) -> Comm:
    return outcome_of(arguments["self"]).comm


class EnsembleResult:
    """What ``run_ensemble`` returns. Arrays have the recorded ``times`` as their first axis.

    Its arrays, dicts and Functions are the user's own: editing them changes nothing that is
    saved, merged or extended later.

    Attributes:
        times: the recorded times.
        mean: by the name of an observable, its mean over the samples at each of those.
        variance: the same for its variance. Of a complex observable, it is E|z - Ez|².
        field_times: the times at which statistics of the fields were kept.
        samples: the number of finished samples.
        seed: their seed, or None if runs with several were merged.
        sample_ranges: rows of (seed, first sample, one past the last).
        components: the names of a system's components.
        scheme: the name of the scheme that ran.
        solvers: the methods that solved its steps, such as "kept factors".
        resolution: the monitor's figures, a ``Resolution``.
        stopped_by: "samples", "target_stderr", "max_seconds", "merged" or "failure".
        parameters: the settings of the run, among them ``dt`` and ``t_end``.
        versions: those of the packages that made it.
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, identity, finished = outcome, outcome.identity, outcome.finished
        self.stopped_by, self.versions = outcome.stopped_by, dict(outcome.made_with)
        self.parameters: Tree = deepcopy(identity.parameters)
        self.dt, self.t_end = self.parameters["dt"], self.parameters["t_end"]
        self.times, self.field_times = outcome.times, outcome.field_times
        self.samples = len(finished.samples)
        self.sample_ranges = finished.samples.as_array()
        seeds = finished.samples.seeds
        self.seed = seeds[0] if len(seeds) == 1 else None
        self.components = identity.components
        self.scheme = self.parameters["scheme"]
        self.solvers = sorted(finished.solvers)
        self.resolution = finished.readings.figures(self.parameters["degree"])
        self.mean = {name: m.mean.copy() for name, m in self._outcome.moments.items()}
        self.variance = {name: m.variance for name, m in self._outcome.moments.items()}

    __essentials__ = property(lambda self: (self.sample_ranges, self.t_end))

    def component(self, name: str) -> EnsembleResult:
        """The result of one component of a system, with its own observables, fields and states."""
        return EnsembleResult(self._outcome.of_component(name))

    def _by_component(self, find: Callable[[Fields], T]) -> T | dict[str, T]:
        if not (components := self._outcome.identity.components):
            return find(self._outcome.fields)
        return {
            name: find(self._outcome.fields.of_component(i)) for i, name in enumerate(components)
        }

    @property
    def mesh(self) -> Mesh:
        """The mesh of the fields."""
        return self._outcome.fields.mesh

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of ``mean``."""
        if self.samples == 1:
            warn_accuracy("One sample has no standard error, so stderr is NaN; run more samples.")
        return {name: m.stderr for name, m in self._outcome.moments.items()}

    def confidence_interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """For the mean at each time: Student's, or for an event that of Clopper and Pearson.

        For a complex observable, the real and the imaginary parts each bound their own.
        """
        self._outcome.check_observable(name)
        if self.samples < 2:
            raise ValueError("One sample has no standard error; run at least 2 samples.")
        moments, level = self._outcome.finished.observables[name], fraction("level", level)
        interval = np.array(student_interval(moments, level))
        if name in self._outcome.identity.complex_names:
            interval = joined(interval)
        elif self._outcome.identity.is_random and name not in RESERVED:
            exact = np.where(is_event(moments), event_interval(moments, level), interval)
            first = 0 if self._outcome.identity.has_random_start else 1
            interval[:, first:] = exact[:, first:]
        return interval[0], interval[1]

    @property
    def time_step_error(self) -> dict[str, Array]:
        """The estimated size of the error in ``mean`` that dt causes.

        It is the change at dt/2, over 1 - 2^-p for the order p of the scheme on this problem.
        """
        self._require("time_step_error")
        return {name: np.abs(m.mean) for name, m in self._outcome.step_errors.items()}

    @property
    def time_step_error_stderr(self) -> dict[str, Array]:
        """The standard error of ``time_step_error``."""
        self._require("time_step_error")
        return {name: m.stderr for name, m in self._outcome.step_errors.items()}

    @cached_property
    def sample_values(self) -> dict[str, Array]:
        """Each observable as (samples, times), in the order of ``sample_ids``."""
        self._require("keep_samples")
        pairs, kept = (
            self._outcome.identity.complex_names,
            self._outcome.finished.kept_in_order()[1],
        )
        return {name: joined(values) if name in pairs else values for name, values in kept.items()}

    @property
    def sample_ids(self) -> np.ndarray:
        """The (seed, sample) of each row of ``sample_values`` and ``stopping_times``."""
        if self._outcome.finished.stops:
            return self._outcome.finished.stops_in_order()[:, :2]
        self._require("keep_samples")
        return self._outcome.finished.kept_in_order()[0]

    def _stops(self) -> Stops:
        if not self._outcome.finished.stops:
            raise ValueError('This result does not hold that; run with stop_when={"peak": ...}.')
        return Stops.of(self._outcome.finished, self._outcome.identity.parameters["dt"])

    @property
    def stopping_times(self) -> Array:
        """For each sample, when it passed a bound of ``stop_when``; infinity if it never did."""
        return self._stops().times

    @property
    def survival(self) -> Array:
        """The share of the samples that are still running, at each of ``times``."""
        return self._stops().survival(self._outcome.times).mean

    def survival_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The exact interval of Clopper and Pearson, at each of ``times``."""
        return event_interval(self._stops().survival(self._outcome.times), fraction("level", level))

    def _require(self, option: str) -> None:
        if not self._outcome.identity.parameters.get(option):
            raise ValueError(f"This result does not hold that; run with {option}=True.")

    @collective(_ranks_of_the_mesh)
    def state(self, sample: int, seed: int | None = None) -> Any:
        """One sample's u at ``t_end``, as new Functions for its real and imaginary part.

        A system gives a dict of those by component.
        ``seed`` is needed only where runs with several were merged. Call it on all ranks.
        """
        self._require("keep_states")
        sample, ranges = whole_number("sample", sample), self._outcome.finished.samples.ranges
        seeds = [s for s, start, stop in ranges if start <= sample < stop and seed in (None, s)]
        if len(seeds) != 1:
            raise ValueError(
                f"This result has {len(seeds) or 'no'} samples with the number {sample}; give "
                f"one, and its seed, from these (seed, first, one past the last): {ranges}."
            )
        return self._by_component(
            lambda fields: fields.final_state(seeds[0], sample, self._outcome.across)
        )

    @collective(_ranks_of_the_mesh)
    def fields_at(self, time: float) -> FieldStatistics:
        """New Functions with the statistics at one of ``field_times``."""
        run, times = self._outcome.identity.parameters, self._outcome.field_times
        slots = np.flatnonzero(run["field_steps"] == count_steps("time", time, run["dt"]))
        if not len(slots):
            raise ValueError(
                f"No fields were kept at t = {time}, only at {times.tolist()}; add it to "
                "field_times."
            )
        slot = int(slots[0])
        return FieldStatistics(
            float(times[slot]),
            self._by_component(
                lambda f: tuple(f.function(n, "mean", slot) for n in ("real", "imag"))
            ),
            self._outcome.fields.function("density", "mean", slot),
            self._outcome.fields.function("density", "variance", slot),
        )

    @cached_property
    def _final(self) -> FieldStatistics:
        return self.fields_at(self._outcome.identity.parameters["t_end"])

    mean_field = property(
        lambda self: self._final.mean_field, doc="E u at t_end, as two Functions."
    )
    mean_density = property(lambda self: self._final.mean_density, doc="E|u|² at t_end.")
    density_variance = property(lambda self: self._final.density_variance, doc="Var|u|² at t_end.")

    @collective(_all_ranks, writes="path")
    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, atomically, for ``load_result``. Call it on all ranks."""
        tree = self._outcome.identity.to_tree() | self._outcome.finished.to_tree()
        tree |= {"versions": self.versions, "stopped_by": self.stopped_by}
        tree["times"], tree["field_times"] = self._outcome.times, self._outcome.field_times
        if self.seed is not None:
            tree["seed"] = self.seed
        self._outcome.fields.write(path, tree, self._outcome.comm, self._outcome.across)

    @collective(_all_ranks, writes="path")
    def write_vtk(self, path: PathLike) -> None:
        """Write the fields at all ``field_times`` to a .pvd file. Call it on all ranks."""
        frames = ((time, self._frame(time)) for time in self._outcome.field_times)
        write_vtk(
            path, None if self._outcome.across.rank else frames, self.mesh, self._outcome.comm
        )

    def _frame(self, time: float) -> list[Function]:
        at, functions = self.fields_at(time), list[Any]()
        for name in self._outcome.identity.components:
            for function in cast("list[Any]", self.component(name)._frame(time)):
                function.rename(f"{function.name()}_{plain_name(name)}")
                functions.append(function)
        return [*(functions or at.mean_field), at.mean_density, at.density_variance]

    def to_xarray(self) -> xarray.Dataset:
        """The observables as an ``xarray.Dataset``."""
        return export.dataset(self._outcome)

    def __repr__(self) -> str:
        return export.summary(self._outcome)

    def __getstate__(self) -> dict[str, object]:
        return self._plain_members() | {"_outcome": self._outcome.packed()}

    def __copy__(self) -> EnsembleResult:
        return self._copy_with(self._plain_members())

    def __deepcopy__(self, memo: dict[int, object]) -> EnsembleResult:
        return self._copy_with(deepcopy(self._plain_members(), memo))

    def _plain_members(self) -> dict[str, object]:
        return {name: v for name, v in vars(self).items() if name not in ("_outcome", "_final")}

    def _copy_with(self, members: dict[str, object]) -> EnsembleResult:
        """A copy stays on the same mesh and ranks."""
        copy = EnsembleResult(self._outcome)
        vars(copy).update(members)
        return copy


def outcome_of(result: EnsembleResult) -> Outcome:
    return result._outcome
