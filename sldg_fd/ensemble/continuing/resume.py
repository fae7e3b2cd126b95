"""Find where a run starts: from nothing, from a checkpoint, or from a finished result."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import StorageError
from ...noise.brownian import shared_seed
from ...run.paused import PausedBatch
from ...run.ranks import Ranks
from ...storage.checkpoint import Checkpoint
from ...storage.fingerprints.run import Subject
from ...storage.identity import identify, obstacles_to_continuing
from ...support.arguments import whole_number
from ..fields.sums import with_fields
from ..finished import FinishedSamples
from ..request import Continuation, Request
from ..result import EnsembleResult, outcome_of
from ..schedule import Schedule
from .earlier import EarlierWork, Share, from_checkpoint, from_result


def earlier_work(
    ranks: Ranks, checkpoint: Checkpoint | None, extend: EnsembleResult | None, steps: int
) -> EarlierWork | None:
    """The checkpoint's content, or else that of ``extend``."""
    if checkpoint is not None and (tree := checkpoint.read_up_to(steps)) is not None:
        return from_checkpoint(checkpoint.source, tree, ranks)
    return None if extend is None else from_result(outcome_of(extend), ranks)


def chosen_paths(
    ranks: Ranks, continuation: Continuation, earlier: EarlierWork | None, samples: int
) -> tuple[int, int]:
    """The seed and the first sample: the user's, or else those of the earlier work."""
    seed, first = continuation.seed, continuation.first_sample
    if earlier is not None and earlier.seed >= 0:
        seed = earlier.seed if seed is None else seed
        first = earlier.first_sample if first is None else first
    first = whole_number("first_sample", 0 if first is None else first)
    whole_number("first_sample + samples", first + samples)
    return shared_seed(seed, ranks.world), first


def keeps_states(continuation: Continuation, earlier: EarlierWork | None) -> bool:
    if continuation.keep_states is not None:
        return bool(continuation.keep_states)
    return earlier is not None and earlier.identity.keeps_states


def check_continuation(
    earlier: EarlierWork,
    request: Request,
    subject_for: Callable[[Schedule], Subject],
    seed: int,
    first: int,
) -> None:
    """Refuses to go on from work that another problem, or other samples, produced."""
    source, extend = request.continuation.checkpoint, request.continuation.extend
    label = "The result to extend" if source is None else f"The checkpoint {source}"
    remedy = "Use its settings" + ("." if source is None else ", or another path; it is unchanged.")
    kind = ValueError if source is None else StorageError

    old, new = Schedule.stored_in(earlier.identity.parameters), request.schedule
    goes_on = new.steps > old.steps and math.isclose(new.dt, old.dt, rel_tol=1e-13)
    # Fingerprints depend on the length of a run, so ours is taken for the stored length.
    schedule = replace(new, steps=old.steps, field_steps=old.field_steps) if goes_on else new
    subject = subject_for(schedule)
    if earlier.identity.keeps_states:
        subject = replace(subject, parameters=subject.parameters | {"keep_states": True})
    changed = obstacles_to_continuing(subject, identify(subject), earlier.identity)
    if extend is None or len(earlier.samples) > len(earlier.finished.samples):
        for name, theirs, given in [
            ("seed", earlier.seed, seed),
            ("first_sample", earlier.first_sample, first),
        ]:
            changed = changed or (f"{name} ({theirs}, not {given})" if theirs != given else "")
    if changed:
        raise kind(f"{label} belongs to a run with another {changed}. {remedy}")
    if goes_on and not earlier.identity.keeps_states:
        raise kind(
            f"{label} belongs to a run with another t_end ({old.steps * old.dt:g}, not "
            f"{new.steps * new.dt:g}), and cannot go on in time, since that run did not have "
            f"keep_states=True. {remedy}"
        )
    if missed := [
        s * new.dt for s in new.field_steps if s <= old.steps and s not in old.field_steps
    ]:
        raise kind(
            f"{label} has passed the field times {missed} without keeping them; leave them out."
        )

    held = earlier.samples
    needed = len(held)
    if extend is None and held.seeds == [seed]:
        needed = held.ranges[-1][2] - first
    elif extend is not None:
        for other_seed, start, stop in outcome_of(extend).finished.samples.ranges:
            if held.unused(other_seed, start, 1)[0].start < stop:
                raise kind(f"{label} does not hold the samples of the result to extend. {remedy}")
    if request.goal.samples < needed:
        raise kind(
            f"{label} holds more samples than samples = {request.goal.samples}, which is the "
            f"total wanted; ask for at least {needed}."
        )


def with_a_later_end(
    earlier: EarlierWork, share: Share, new: Schedule, no_samples: FinishedSamples
) -> tuple[EarlierWork, Share]:
    """The finished samples become unfinished again. Their earlier fields stay counted."""
    old = Schedule.stored_in(earlier.identity.parameters)
    slots = {
        slot: new.field_steps.index(s)
        for slot, s in enumerate(old.field_steps)
        if s in new.field_steps
    }
    fields = {(name, slots[slot]): m for (name, slot), m in share.fields.items() if slot in slots}
    unfinished = [_rescheduled(batch, old, new) for batch in share.final_states + share.unfinished]
    readings = earlier.finished.readings.squeezed(old.steps / new.steps)
    finished = replace(no_samples, readings=readings, solvers=earlier.finished.solvers)
    restarts = [(seed, ids, sum(s < slot for s in slots)) for seed, ids, slot in share.restarts]
    return replace(earlier, finished=finished), Share(fields, unfinished, [], restarts)


def _rescheduled(batch: PausedBatch, old: Schedule, new: Schedule) -> PausedBatch:
    """The earlier field times of ``new`` are among those of ``old``."""
    # The last record is what stopped samples keep, and the others overwrite.
    rows = np.arange(new.records)
    rows[rows > old.steps // old.record_every] = old.records - 1
    records = {name: values[:, rows] for name, values in batch.memory["records"].items()}
    wanted = np.isin(old.field_steps, new.field_steps)
    if "fields" in batch.nodal:
        batch = with_fields(batch, wanted[batch.first_slot :][: batch.nodal["fields"].shape[1]])
    first_slot = int(wanted[: batch.first_slot].sum())
    return replace(batch, memory=batch.memory | {"records": records}, first_slot=first_slot)
