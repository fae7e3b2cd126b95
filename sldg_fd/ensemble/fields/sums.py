"""The moments of the fields on this rank's nodes, and their sum over the members."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ...cells.densities import Densities
from ...mesh.node_order import SharedOrder
from ...run.paused import PausedBatch
from ...statistics.moments import Moments
from ...support.parallel import total
from ...support.types import Array, Comm

#: By field and field time. One with no samples may be missing.
FieldSums: TypeAlias = dict[tuple[str, int], Moments]


def field_names(components: int) -> list[str]:
    """Without a system, ``components`` is 0. A system has the total density, and each one's own."""
    own = ["real", "imag", "density"]
    return ["density", *(f"{n}_{i}" for i in range(components) for n in own)] if components else own


def fields_of(waves: Array, density: Densities, components: int) -> list[Array]:
    """Those of ``field_names``, from nodal values (nodes, parts of all components, samples)."""
    fields = []
    for own in np.split(waves, components or 1, axis=1):
        fields += [own[:, 0], own[:, 1], density(own)]
    return [np.sum(fields[2::3], axis=0), *fields] if components else fields


def space_of(name: str) -> str:
    return "density" if name.startswith("density") else "solution"


def over_members(
    counts: np.ndarray | int, mean: Array, m2: Array, across: Comm
) -> tuple[Array, Array]:
    """Each rank meets only those that hold the same nodes in the other members."""
    if across.size == 1:
        return mean, m2
    whole = total(across, counts * mean) / np.maximum(total(across, counts), 1)
    return whole, total(across, m2 + counts * (mean - whole) ** 2)


def whole_sums(
    sums: FieldSums, names: list[str], slots: int, orders: dict[str, SharedOrder]
) -> FieldSums:
    """Of all members, on each."""
    whole: FieldSums = {}
    for name in names:
        order = orders[space_of(name)]
        none = Moments(0, *np.zeros((2, order.rows)))
        for slot in range(slots):
            own = sums[name, slot].map(order.to_shared) if (name, slot) in sums else none
            mean, m2 = over_members(own.count, own.mean, own.m2, order.across)
            if not (samples := int(total(order.across, own.count))):
                mean = m2 = np.full_like(mean, np.nan)
            whole[name, slot] = Moments(samples, mean, m2).map(order.to_own)
    return whole


def with_fields(batch: PausedBatch, slots: slice | np.ndarray) -> PausedBatch:
    """The batch with only some of the field times that it holds."""
    if "fields" not in batch.nodal:
        return batch
    nodal = dict(batch.nodal)
    fields = nodal.pop("fields")[:, slots]
    return replace(batch, nodal=nodal | {"fields": fields} if fields.shape[1] else nodal)
