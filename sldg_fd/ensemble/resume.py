"""Find where a run starts: from nothing, from a checkpoint, or from a finished result."""

from __future__ import annotations

from dataclasses import replace

from ..errors import StorageError
from ..mesh.node_order import NodeOrder
from ..noise.brownian import checked_index, shared_seed
from ..storage.identity import RunIdentity
from ..support.parallel import on_root
from .checkpoint import Checkpoint, SavedRun
from .finished import FinishedSamples
from .ranks import Ranks
from .request import Continuation, Request
from .result import EnsembleResult


def earlier_work(
    ranks: Ranks, checkpoint: Checkpoint | None, extend: EnsembleResult | None
) -> SavedRun | None:
    """The checkpoint's content, or else that of ``extend``; whole on each member's rank 0."""
    found: list[SavedRun] = []

    def read() -> bool:
        if checkpoint is not None and (run := checkpoint.read()) is not None:
            found.append(run)
        return bool(found)

    stored = on_root(ranks.world, read)
    if extend is not None:
        orders = extend.fields.node_orders()
        finished = replace(extend.finished, fields=extend.fields.moments).collected(orders)
        keys = {name: order.keys for name, order in orders.items()}
        seed, first, _ = extend.finished.samples.ranges[0] if extend.samples else (-1, 0, 0)
        found.append(
            SavedRun(
                extend.identity, seed, first, keys, finished, [], extend.stopped_by == "failure"
            )
        )
    elif not stored:
        return None
    whole = ranks.across.bcast(found[0] if found else None) if ranks.is_leader else None
    light = ranks.space.bcast(None if whole is None else whole.without_nodes())
    return light if whole is None else whole


def chosen_paths(
    ranks: Ranks, continuation: Continuation, earlier: SavedRun | None
) -> tuple[int, int]:
    """The seed and the first sample: the user's, or else those of the earlier work."""
    seed, first = continuation.seed, continuation.first_sample
    if earlier is not None and earlier.seed >= 0:
        seed = earlier.seed if seed is None else seed
        first = earlier.first_sample if first is None else first
    return shared_seed(seed, ranks.world), checked_index(
        "first_sample", 0 if first is None else first
    )


def new_run(
    ranks: Ranks,
    identity: RunIdentity,
    seed: int,
    first: int,
    orders: dict[str, NodeOrder],
    no_samples: FinishedSamples,
) -> SavedRun:
    # Members need not partition the mesh alike, so all take the first one's order.
    keys = ranks.across.bcast({name: order.keys for name, order in orders.items()})
    return SavedRun(identity, seed, first, keys, no_samples.collected(orders), [])


def continued_run(
    earlier: SavedRun, request: Request, identity: RunIdentity, seed: int, first: int
) -> SavedRun:
    """Refuses to go on from work that another problem, or other samples, produced."""
    source, extend = request.continuation.checkpoint, request.continuation.extend
    label = "The result to extend" if source is None else f"The checkpoint {source}"
    remedy = "Use its settings" + ("." if source is None else ", or another path; it is unchanged.")
    kind = ValueError if source is None else StorageError
    changed = identity.obstacles_to_continuing(
        earlier.identity, request.problem, request.schedule.steps
    )
    if extend is None or earlier.unfinished:
        for name, theirs, ours in [
            ("seed", earlier.seed, seed),
            ("first_sample", earlier.first_sample, first),
        ]:
            changed = changed or (f"{name} ({theirs}, not {ours})" if theirs != ours else "")
    if changed:
        raise kind(f"{label} belongs to a run with another {changed}. {remedy}")

    held = earlier.samples
    needed = len(held)
    if extend is None and held.seeds == [seed]:
        needed = held.ranges[-1][2] - first
    elif extend is not None:
        done = earlier.finished.samples
        for other_seed, start, stop in extend.finished.samples.ranges:
            if done.unused(other_seed, start, 1)[0].start < stop:
                raise kind(f"{label} does not hold the samples of the result to extend. {remedy}")
    if request.goal.samples < needed:
        raise kind(
            f"{label} holds more samples than samples = {request.goal.samples}, which is the "
            f"total wanted; ask for at least {needed}."
        )
    biased = earlier.biased or (extend is not None and extend.stopped_by == "failure")
    return replace(earlier, identity=identity, seed=seed, first_sample=first, biased=biased)
