"""What a batch adds to a run's statistics when it finishes."""

import numpy as np

from ...discrete import Discretisation
from ...statistics.moments import Moments
from ...statistics.samples import SampleSet
from ...support.pieces import pieces
from ..fields.sums import FieldSums
from ..finished import FinishedSamples
from ..schedule import Schedule
from ..unfinished import UnfinishedBatch


def statistics_of(batch: UnfinishedBatch, schedule: Schedule, may_stop: bool) -> FinishedSamples:
    ids, records = np.array([(batch.seed, s) for s in batch.samples], dtype=np.int64), batch.records
    kept = {name: np.moveaxis(values[0], -1, 0).copy() for name, values in records.items()}
    return FinishedSamples(
        SampleSet.of(batch.seed, batch.samples),
        {name: Moments.of(values[0], with_extremes=True) for name, values in records.items()},
        {name: Moments.of(v[1] - v[0]) for name, v in records.items() if len(v) > 1},
        kept=((ids, kept),) if schedule.keep_samples else (),
        stops=(np.c_[ids, batch.stops[0]],) if may_stop else (),
    )


def field_sums_of(batch: UnfinishedBatch, discrete: Discretisation) -> FieldSums:
    """A few cells at a time, since the densities would be the largest arrays of a run."""
    block, sums = discrete.basis.block, FieldSums()
    for slot, values in enumerate(batch.fields.swapaxes(0, 1), batch.first_slot):
        cells = pieces(len(values) // block, 2 * block * len(batch.samples))
        parts = [values[block * some.start : block * some.stop] for some in cells]
        sums["real", slot] = Moments.joined([Moments.of(part[:, 0]) for part in parts])
        sums["imag", slot] = Moments.joined([Moments.of(part[:, 1]) for part in parts])
        sums["density", slot] = Moments.joined(
            [Moments.of(discrete.basis.nodal_density(part)) for part in parts]
        )
    return sums
