"""What a batch adds to a run's statistics when it finishes."""

import numpy as np

from ...cells.basis import CellBasis
from ...mesh import spaces
from ...run.paused import PausedBatch
from ...statistics.moments import Moments
from ...statistics.samples import SampleSet
from ...support.pieces import pieces
from ...support.types import Array
from ..fields.sums import FieldSums, field_names, fields_of, space_of
from ..finished import FinishedSamples
from ..schedule import Schedule


def statistics_of(batch: PausedBatch, schedule: Schedule, may_stop: bool) -> FinishedSamples:
    ids, records = (
        np.array([(batch.seed, s) for s in batch.samples], dtype=np.int64),
        batch.memory["records"],
    )
    kept = {name: np.moveaxis(values[0], -1, 0).copy() for name, values in records.items()}
    return FinishedSamples(
        SampleSet.of(batch.seed, batch.samples),
        {name: Moments.of(values[0], with_extremes=True) for name, values in records.items()},
        {name: Moments.of(v[1] - v[0]) for name, v in records.items() if len(v) > 1},
        kept=((ids, kept),) if schedule.keep_samples else (),
        stops=(np.c_[ids, batch.stops[0]],) if may_stop else (),
    )


def field_sums_of(batch: PausedBatch, basis: CellBasis, components: int) -> FieldSums:
    """A few cells at a time, since the densities would be the largest arrays of a run."""
    block, names, sums = basis.block, field_names(components), FieldSums()
    density_nodes = spaces.cell_nodes(basis.density_space).shape[1]
    for slot, values in enumerate(batch.nodal["fields"].swapaxes(0, 1), batch.first_slot):
        widths = [density_nodes if space_of(name) == "density" else block for name in names]
        found = [np.zeros((2, basis.cells, width)) for width in widths]
        # A rank without cells takes one empty piece, since the ranks compile together.
        for some in pieces(basis.cells, 2 * block * len(batch.samples)):
            waves = values[block * some.start : block * some.stop]
            for out, field in zip(found, fields_of(waves, basis.nodal_density, components)):
                for rows, statistic in zip(out, _mean_and_any_spread(field)):
                    rows[some] = statistic.reshape(-1, rows.shape[1])
        for name, out in zip(names, found):
            sums[name, slot] = Moments(len(batch.samples), out[0].ravel(), out[1].ravel())
    return sums


def _mean_and_any_spread(field: Array) -> list[Array]:
    """One sample has no spread, and zeros that are never written take no memory."""
    if field.shape[-1] == 1:
        return [field]
    moments = Moments.of(field)
    return [moments.mean, moments.m2]
