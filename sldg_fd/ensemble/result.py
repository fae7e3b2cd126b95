"""The statistics of an ensemble, as users see them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from mpi4py import MPI

from ..errors import warn_accuracy
from ..observables import RESERVED
from ..statistics.complex_values import joined, with_complex
from ..statistics.intervals import event_interval, is_event, student_interval
from ..statistics.moments import Moments
from ..storage.fingerprints.run import RunIdentity
from ..storage.hdf5 import versions
from ..storage.vtk import plain_name, write_vtk
from ..support import names
from ..support.agreement import collective, ranks_of
from ..support.arguments import count_steps, fraction, whole_number
from ..support.firedrake_types import Ensemble, Function, Mesh
from ..support.names import of_component, place_of
from ..support.types import Array, Comm, PathLike, Tree
from . import export
from .fields.functions import Fields, PackedFields
from .finished import FinishedSamples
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

    def __init__(
        self,
        identity: RunIdentity,
        finished: FinishedSamples,
        fields: Fields | PackedFields,
        stopped_by: str,
        ensemble: Ensemble | None = None,
        made_with: dict[str, str] | None = None,
    ) -> None:
        self.identity, self.finished = identity, finished.without_nodes()
        self._fields, self.ensemble = fields, ensemble
        self.stopped_by = stopped_by
        self.versions = versions() if made_with is None else dict(made_with)
        self.parameters: Tree = deepcopy(identity.parameters)
        self.dt, self.t_end = self.parameters["dt"], self.parameters["t_end"]
        self.times, self.field_times = self._times()
        self.samples = len(finished.samples)
        self.sample_ranges = finished.samples.as_array()
        seeds = finished.samples.seeds
        self.seed = seeds[0] if len(seeds) == 1 else None
        self.components = identity.components
        self.scheme = self.parameters["scheme"]
        self.solvers = sorted(finished.solvers)
        self.resolution = finished.readings.figures(self.parameters["degree"])
        self.mean = {name: m.mean.copy() for name, m in self.moments.items()}
        self.variance = {name: m.variance for name, m in self.moments.items()}

    essentials = property(lambda self: (self.sample_ranges, self.t_end))

    @property
    def moments(self) -> dict[str, Moments]:
        return with_complex(self.finished.observables, self.identity.complex_names)

    def component(self, name: str) -> EnsembleResult:
        """The result of one component of a system, with its own observables, fields and states."""
        index, prefix = place_of(name, self.identity.components), of_component(name, "")
        own = {n: n.removeprefix(prefix) for n in self.finished.observables if n.startswith(prefix)}
        parameters = {k: v for k, v in self.identity.parameters.items() if k != "components"}
        parameters |= {"component": name, "observables": names.joined(sorted(own.values()))}
        parameters["complex"] = names.joined(
            own[n] for n in self.identity.complex_names if n in own
        )
        is_lost = isinstance(self._fields, PackedFields) and self._fields.image is None
        return EnsembleResult(
            replace(self.identity, parameters=parameters),
            self.finished.with_only(own),
            self._fields if is_lost else self.fields.of_component(index),
            self.stopped_by,
            self.ensemble,
            self.versions,
        )

    def _by_component(self, find: Callable[[Fields], T]) -> T | dict[str, T]:
        if not (components := self.identity.components):
            return find(self.fields)
        return {name: find(self.fields.of_component(i)) for i, name in enumerate(components)}

    def _times(self) -> tuple[Array, Array]:
        run = self.identity.parameters
        recorded = np.append(range(0, run["steps"], run["record_every"]), run["steps"])
        return run["dt"] * recorded, run["dt"] * run["field_steps"]

    @property
    def fields(self) -> Fields:
        return self._fields if isinstance(self._fields, Fields) else self._fields.unpacked

    @property
    def mesh(self) -> Mesh:
        """The mesh of the fields."""
        return self.fields.mesh

    @property
    def comm(self) -> Comm:
        """All ranks that hold this result."""
        if isinstance(self._fields, PackedFields):
            return MPI.COMM_SELF
        return self.mesh.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def across(self) -> Comm:
        """One rank of each member."""
        return MPI.COMM_SELF if self.ensemble is None else self.ensemble.ensemble_comm

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors of ``mean``."""
        if self.samples == 1:
            warn_accuracy("One sample has no standard error, so stderr is NaN; run more samples.")
        return {name: m.stderr for name, m in self.moments.items()}

    def confidence_interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """For the mean at each time: Student's, or for an event that of Clopper and Pearson.

        For a complex observable, the real and the imaginary parts each bound their own.
        """
        self.check_observable(name)
        if self.samples < 2:
            raise ValueError("One sample has no standard error; run at least 2 samples.")
        moments, level = self.finished.observables[name], fraction("level", level)
        interval = np.array(student_interval(moments, level))
        if name in self.identity.complex_names:
            interval = joined(interval)
        elif self.identity.is_random and name not in RESERVED:
            exact = np.where(is_event(moments), event_interval(moments, level), interval)
            first = 0 if self.identity.has_random_start else 1
            interval[:, first:] = exact[:, first:]
        return interval[0], interval[1]

    def check_observable(self, name: str) -> None:
        if name not in (known := self.finished.observables):
            raise ValueError(f'Unknown observable "{name}"; this result has {list(known)}.')

    @property
    def time_step_error(self) -> dict[str, Array]:
        """The estimated size of the error in ``mean`` that dt causes.

        It is the change at dt/2, over 1 - 2^-p for the order p of the scheme on this problem.
        """
        self._require("time_step_error")
        return {name: np.abs(m.mean) for name, m in self._step_errors().items()}

    @property
    def time_step_error_stderr(self) -> dict[str, Array]:
        """The standard error of ``time_step_error``."""
        self._require("time_step_error")
        return {name: m.stderr for name, m in self._step_errors().items()}

    def _step_errors(self) -> dict[str, Moments]:
        factor = 1 / (1 - 2**-self.finished.order_of_means)
        changes = with_complex(self.finished.half_step_change, self.identity.complex_names)
        return {name: m.scaled(factor) for name, m in changes.items()}

    @cached_property
    def sample_values(self) -> dict[str, Array]:
        """Each observable as (samples, times), in the order of ``sample_ids``."""
        self._require("keep_samples")
        pairs, kept = self.identity.complex_names, self.finished.kept_in_order()[1]
        return {name: joined(values) if name in pairs else values for name, values in kept.items()}

    @property
    def sample_ids(self) -> np.ndarray:
        """The (seed, sample) of each row of ``sample_values`` and ``stopping_times``."""
        if self.finished.stops:
            return self.finished.stops_in_order()[:, :2]
        self._require("keep_samples")
        return self.finished.kept_in_order()[0]

    def _stops(self) -> Stops:
        if not self.finished.stops:
            raise ValueError('This result does not hold that; run with stop_when={"peak": ...}.')
        return Stops.of(self.finished, self.identity.parameters["dt"])

    @property
    def stopping_times(self) -> Array:
        """For each sample, when it passed a bound of ``stop_when``; infinity if it never did."""
        return self._stops().times

    @property
    def survival(self) -> Array:
        """The share of the samples that are still running, at each of ``times``."""
        return self._stops().survival(self._times()[0]).mean

    def survival_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The exact interval of Clopper and Pearson, at each of ``times``."""
        return event_interval(self._stops().survival(self._times()[0]), fraction("level", level))

    def _require(self, option: str) -> None:
        if not self.identity.parameters.get(option):
            raise ValueError(f"This result does not hold that; run with {option}=True.")

    @collective(_ranks_of_the_mesh)
    def state(self, sample: int, seed: int | None = None) -> Any:
        """One sample's u at ``t_end``, as new Functions for its real and imaginary part.

        A system gives a dict of those by component.
        ``seed`` is needed only where runs with several were merged. Call it on all ranks.
        """
        self._require("keep_states")
        sample, ranges = whole_number("sample", sample), self.finished.samples.ranges
        seeds = [s for s, start, stop in ranges if start <= sample < stop and seed in (None, s)]
        if len(seeds) != 1:
            raise ValueError(
                f"This result has {len(seeds) or 'no'} samples with the number {sample}; give "
                f"one, and its seed, from these (seed, first, one past the last): {ranges}."
            )
        return self._by_component(lambda fields: fields.final_state(seeds[0], sample, self.across))

    @collective(_ranks_of_the_mesh)
    def fields_at(self, time: float) -> FieldStatistics:
        """New Functions with the statistics at one of ``field_times``."""
        run, times = self.identity.parameters, self._times()[1]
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
            self.field("density", "mean", slot),
            self.field("density", "variance", slot),
        )

    @collective(_ranks_of_the_mesh)
    def field(self, name: str, statistic: str, slot: int) -> Function:
        """The "mean" or "variance" of "real", "imag" or "density" at ``field_times[slot]``."""
        return self.fields.function(name, statistic, slot)

    @cached_property
    def _final(self) -> FieldStatistics:
        return self.fields_at(self.identity.parameters["t_end"])

    mean_field = property(
        lambda self: self._final.mean_field, doc="E u at t_end, as two Functions."
    )
    mean_density = property(lambda self: self._final.mean_density, doc="E|u|² at t_end.")
    density_variance = property(lambda self: self._final.density_variance, doc="Var|u|² at t_end.")

    @collective(ranks_of("self"), writes="path")
    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, atomically, for ``load_result``. Call it on all ranks."""
        tree = self.identity.to_tree() | self.finished.to_tree()
        tree |= {"versions": self.versions, "stopped_by": self.stopped_by}
        tree["times"], tree["field_times"] = self._times()
        if self.seed is not None:
            tree["seed"] = self.seed
        self.fields.write(path, tree, self.comm, self.across)

    @collective(ranks_of("self"), writes="path")
    def write_vtk(self, path: PathLike) -> None:
        """Write the fields at all ``field_times`` to a .pvd file. Call it on all ranks."""
        frames = ((time, self._frame(time)) for time in self._times()[1])
        write_vtk(path, None if self.across.rank else frames, self.mesh, self.comm)

    def _frame(self, time: float) -> list[Function]:
        at, functions = self.fields_at(time), list[Any]()
        for name in self.identity.components:
            for function in cast("list[Any]", self.component(name)._frame(time)):
                function.rename(f"{function.name()}_{plain_name(name)}")
                functions.append(function)
        return [*(functions or at.mean_field), at.mean_density, at.density_variance]

    def to_xarray(self) -> xarray.Dataset:
        """The observables as an ``xarray.Dataset``."""
        return export.dataset(self._outcome(), self._times()[0])

    def __repr__(self) -> str:
        return export.summary(self._outcome())

    def _outcome(self) -> export.Outcome:
        return self.finished, self._step_errors(), self.identity, self.stopped_by

    def __getstate__(self) -> dict[str, object]:
        fields = self._fields
        packed = PackedFields.of(fields, self.across) if isinstance(fields, Fields) else fields
        return self._plain_members() | {"_fields": packed, "ensemble": None}

    def __copy__(self) -> EnsembleResult:
        return self._twin(self._plain_members())

    def __deepcopy__(self, memo: dict[int, object]) -> EnsembleResult:
        return self._twin(deepcopy(self._plain_members(), memo))

    def _plain_members(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("_fields", "_final", "ensemble")}

    def _twin(self, members: dict[str, object]) -> EnsembleResult:
        """A copy stays on the same mesh and ranks."""
        twin = object.__new__(type(self))
        vars(twin).update(members, _fields=self._fields, ensemble=self.ensemble)
        return twin
