"""What stands behind an ``EnsembleResult``, for saving, merging and extending it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from ..statistics.complex_values import with_complex
from ..statistics.moments import Moments
from ..storage.fingerprints.run import RunIdentity, Subject
from ..storage.hdf5 import versions
from ..support.firedrake_types import Ensemble
from ..support.names import joined, of_component, place_of
from ..support.types import Array, Comm
from .fields.functions import Fields, PackedFields
from .finished import FinishedSamples


@dataclass(frozen=True)
class Outcome:
    identity: RunIdentity
    #: Without what lives on the nodes.
    finished: FinishedSamples
    held_fields: Fields | PackedFields
    stopped_by: str
    ensemble: Ensemble | None = None
    #: The versions of the packages that made it.
    made_with: dict[str, str] = field(default_factory=versions)
    #: It gives the run's problem, from which a merge with an old file works out its fingerprints.
    recall: Callable[[], Subject] | None = None

    @property
    def fields(self) -> Fields:
        held = self.held_fields
        return held if isinstance(held, Fields) else held.unpacked

    @property
    def comm(self) -> Comm:
        """All ranks that hold it."""
        if isinstance(self.held_fields, PackedFields):
            return MPI.COMM_SELF
        return self.fields.mesh.comm if self.ensemble is None else self.ensemble.global_comm

    @property
    def across(self) -> Comm:
        """One rank of each member."""
        return MPI.COMM_SELF if self.ensemble is None else self.ensemble.ensemble_comm

    @property
    def times(self) -> Array:
        run = self.identity.parameters
        return np.asarray(
            run["dt"] * np.append(range(0, run["steps"], run["record_every"]), run["steps"])
        )

    @property
    def field_times(self) -> Array:
        run = self.identity.parameters
        return np.asarray(run["dt"] * run["field_steps"])

    @property
    def moments(self) -> dict[str, Moments]:
        return with_complex(self.finished.observables, self.identity.complex_names)

    @property
    def step_errors(self) -> dict[str, Moments]:
        """The error that dt causes in each observable, if the run has estimated it."""
        factor = 1 / (1 - 2**-self.finished.order_of_means)
        changes = with_complex(self.finished.half_step_change, self.identity.complex_names)
        return {name: moments.scaled(factor) for name, moments in changes.items()}

    def check_observable(self, name: str) -> None:
        if name not in self.finished.observables:
            known = list(self.finished.observables)
            raise ValueError(f'Unknown observable "{name}"; this result has {known}.')

    def of_component(self, name: str) -> Outcome:
        index, prefix = place_of(name, self.identity.components), of_component(name, "")
        own = {n: n.removeprefix(prefix) for n in self.finished.observables if n.startswith(prefix)}
        parameters = {k: v for k, v in self.identity.parameters.items() if k != "components"}
        parameters |= {"component": name, "observables": joined(sorted(own.values()))}
        parameters["complex"] = joined(own[n] for n in self.identity.complex_names if n in own)
        is_lost = isinstance(self.held_fields, PackedFields) and self.held_fields.image is None
        return replace(
            self,
            identity=replace(self.identity, parameters=parameters),
            finished=self.finished.with_only(own),
            recall=None,
            held_fields=self.held_fields if is_lost else self.fields.of_component(index),
        )

    def packed(self) -> Outcome:
        """The same, with nothing that cannot be pickled."""
        held = self.held_fields
        packed = PackedFields.of(held, self.across) if isinstance(held, Fields) else held
        return replace(self, held_fields=packed, ensemble=None, recall=None)
