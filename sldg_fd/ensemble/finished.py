"""Everything that finished samples have added up to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ..monitor import Readings
from ..run.paused import PausedBatch
from ..statistics.moments import Moments, merge_named
from ..statistics.samples import SampleSet
from ..support.types import Array, Indices, Tree
from .fields.sums import FieldSums

T = TypeVar("T")


@dataclass(frozen=True)
class FinishedSamples:
    samples: SampleSet = field(default_factory=SampleSet)
    #: By observable, over the recorded times.
    observables: dict[str, Moments] = field(default_factory=dict)
    #: The same for the value at dt/2 minus that at dt, on one path.
    half_step_change: dict[str, Moments] = field(default_factory=dict)
    fields: FieldSums = field(default_factory=dict)
    #: If kept: rows of (seed, sample), and each observable with those rows as its first axis.
    kept: tuple[tuple[np.ndarray, dict[str, Array]], ...] = ()
    #: With ``stop_when``: rows of (seed, sample, the step at which it stopped or NEVER).
    stops: tuple[Indices, ...] = ()
    #: Of the resolution monitor. They include what it saw of unfinished samples.
    readings: Readings = field(default_factory=Readings)
    #: The methods that solved their steps.
    solvers: frozenset[str] = frozenset()
    #: With ``keep_states``, on this rank's nodes.
    final_states: tuple[PausedBatch, ...] = ()
    #: The order in dt of the error in their means.
    order_of_means: float = math.inf
    #: Whether the dispersion is negative, so that the Hamiltonian is -2 times the energy.
    is_negative: bool = False

    def __add__(self, other: FinishedSamples) -> FinishedSamples:
        return FinishedSamples(
            self.samples + other.samples,
            merge_named(self.observables, other.observables),
            merge_named(self.half_step_change, other.half_step_change),
            merge_named(self.fields, other.fields),
            self.kept + other.kept,
            self.stops + other.stops,
            self.readings + other.readings,
            self.solvers | other.solvers,
            self.final_states + other.final_states,
            min(self.order_of_means, other.order_of_means),
            self.is_negative or other.is_negative,
        )

    def without_nodes(self) -> FinishedSamples:
        """The part that is the same on all ranks of a mesh."""
        return replace(self, fields={}, final_states=())

    def with_only(self, names: Mapping[str, str]) -> FinishedSamples:
        """With some of its observables, each under a new name."""

        def chosen(by_name: Mapping[str, T]) -> dict[str, T]:
            return {new: by_name[old] for old, new in names.items() if old in by_name}

        return replace(
            self,
            observables=chosen(self.observables),
            half_step_change=chosen(self.half_step_change),
            kept=tuple((ids, chosen(values)) for ids, values in self.kept),
        )

    def kept_in_order(self) -> tuple[np.ndarray, dict[str, Array]]:
        ids = np.concatenate([ids for ids, _ in self.kept])
        order = np.lexsort(ids.T[::-1])
        return ids[order], {
            name: np.concatenate([values[name] for _, values in self.kept])[order]
            for name in self.kept[0][1]
        }

    def stops_in_order(self) -> Indices:
        rows = np.concatenate(self.stops)
        return np.asarray(rows[np.lexsort(rows.T[::-1])])

    def to_tree(self) -> Tree:
        tree: Tree = {"sample_ranges": self.samples.as_array(), "samples": len(self.samples)}
        for group in ("observables", "half_step_change"):
            tree[group] = {}
            for name, moments in getattr(self, group).items():
                entry = tree[group][name] = {"mean": moments.mean, "m2": moments.m2}
                entry["stderr"] = moments.stderr
                if moments.extremes is not None:
                    entry["extremes"] = moments.extremes
        tree["resolution"] = vars(self.readings)
        tree["order_of_means"], tree["is_negative"] = self.order_of_means, self.is_negative
        tree["solvers"] = "/".join(sorted(self.solvers))
        if self.kept:
            tree["sample_ids"], tree["sample_values"] = self.kept_in_order()
        if self.stops:
            tree["stops"] = self.stops_in_order()
        return tree

    @classmethod
    def from_tree(cls, tree: Tree) -> FinishedSamples:
        observables, changes = (
            {
                name: Moments(tree["samples"], m["mean"], m["m2"], m.get("extremes"))
                for name, m in tree[group].items()
            }
            for group in ("observables", "half_step_change")
        )
        kept = ((tree["sample_ids"], tree["sample_values"]),) if "sample_ids" in tree else ()
        found = cls(SampleSet(tree["sample_ranges"]), observables, changes, kept=kept)
        return replace(
            found,
            stops=(tree["stops"],) if "stops" in tree else (),
            readings=Readings(**tree["resolution"]),
            solvers=frozenset(filter(None, tree["solvers"].split("/"))),
            order_of_means=tree["order_of_means"],
            is_negative=tree["is_negative"],
        )
