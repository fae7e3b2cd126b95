"""Find where a run starts: from nothing, from a checkpoint, or from a finished result."""

from __future__ import annotations

from typing import Any

from ..errors import StorageError
from ..mesh.node_order import NodeOrder
from ..statistics.samples import SampleSet
from ..support.parallel import on_root
from .checkpoint import Checkpoint, Progress
from .plan import Origin
from .result import EnsembleResult
from .tally import Tally
from .team import Team


def earlier_work(
    team: Team, checkpoint: Checkpoint | None, extend: EnsembleResult | None
) -> Progress | None:
    """The checkpoint's content, or else that of ``extend``; whole on each member's rank 0."""
    found: list[Progress] = []

    def read() -> bool:
        if checkpoint is not None and (progress := checkpoint.read()) is not None:
            found.append(progress)
        return bool(found)

    stored = on_root(team.world, read)
    if extend is not None:
        orders = extend.node_orders()
        keys = {name: order.keys for name, order in orders.items()}
        seed, first, _ = extend.tally.samples.ranges[0] if extend.samples else (-1, 0, 0)
        found.append(Progress(extend.origin, seed, first, keys, extend.tally.collected(orders), []))
    elif not stored:
        return None
    whole = team.across.bcast(found[0] if found else None) if team.is_leader else None
    light = team.space.bcast(None if whole is None else whole.without_nodes())
    return light if whole is None else whole


def blank_progress(
    team: Team, origin: Origin, seed: int, first: int, orders: dict[str, NodeOrder], tally: Tally
) -> Progress:
    # Members need not partition the mesh alike, so all take the first one's order.
    keys = team.across.bcast({name: order.keys for name, order in orders.items()})
    return Progress(origin, seed, first, keys, tally.collected(orders), [])


def check_continuation(
    earlier: Progress,
    source: Any,
    origin: Origin,
    seed: int,
    first: int,
    samples: int,
    extend: EnsembleResult | None,
) -> None:
    """Refuse to go on from work that another problem, or other samples, produced."""
    label = "The result to extend" if source is None else f"The checkpoint {source}"
    remedy = "Use its settings" + ("." if source is None else ", or another path; it is unchanged.")
    kind = ValueError if source is None else StorageError
    changed = origin.differences(earlier.origin)
    if extend is None or earlier.cohorts:
        for name, theirs, ours in [
            ("seed", earlier.seed, seed),
            ("first_sample", earlier.first_sample, first),
        ]:
            changed = changed or (f"{name} ({theirs}, not {ours})" if theirs != ours else "")
    if changed:
        raise kind(f"{label} belongs to a run with another {changed}. {remedy}")

    held = earlier.tally.samples
    for cohort in earlier.cohorts:
        held += SampleSet.of(earlier.seed, cohort.samples)
    needed = len(held)
    if extend is None and held.seeds == [seed]:
        needed = held.ranges[-1][2] - first
    elif extend is not None:
        done = earlier.tally.samples
        for other_seed, start, stop in extend.tally.samples.ranges:
            if done.unused(other_seed, start, 1)[0].start < stop:
                raise kind(f"{label} does not hold the samples of the result to extend. {remedy}")
    if samples < needed:
        raise kind(
            f"{label} holds more samples than samples = {samples}, which is the total wanted; "
            f"ask for at least {needed}."
        )
