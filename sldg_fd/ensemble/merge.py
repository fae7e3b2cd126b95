"""Combine the results of separate jobs."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..statistics.samples import shares
from ..storage import legacy
from ..storage.identity import comparable_in_a_merge, differences
from ..support.agreement import collective
from .fields.functions import Fields
from .finished import FinishedSamples
from .outcome import Outcome
from .result import EnsembleResult, outcome_of


@collective(lambda arguments: arguments["results"][0].mesh.comm)
def merge_results(results: Iterable[EnsembleResult]) -> EnsembleResult:
    """One result from runs of the same problem over different samples, on the first one's mesh.

    Args:
        results: a list of results, in which no pair of a seed and a sample occurs twice.

    Returns:
        An ``EnsembleResult``.

    Example:
        >>> jobs = [sl.run_ensemble(problem, 0.01, 0.02, 4, seed, scheme="auto") for seed in (1, 2)]
        >>> whole = sl.merge_results(jobs)
    """
    given = list(results) if isinstance(results, Iterable) else []
    if not given or not all(isinstance(each, EnsembleResult) for each in given):
        raise TypeError("merge_results takes a list of results, from run_ensemble or load_result.")
    parts = [outcome_of(each) for each in given]
    first, finished = parts[0], FinishedSamples()
    spaces, across = first.fields.spaces, max((p.across for p in parts), key=lambda c: c.size)
    ensemble = next((part.ensemble for part in parts if part.ensemble is not None), None)
    # One that was stored in an older format says less, and would let others differ from each other.
    standard = max(range(len(parts)), key=lambda index: legacy.format_of(parts[index].identity))
    identity, recall = parts[standard].identity, parts[standard].recall
    for index, part in enumerate(parts):
        ours = comparable_in_a_merge(identity, recall, part.identity, index)
        if changed := differences(ours, part.identity):
            raise ValueError(
                f"Result {max(index, standard)} is of a different run than one before it, with "
                f"another {changed}. Only runs of one problem with the same settings can be merged."
                + legacy.advice_on_merging(ours, part.identity, index)
            )
        legacy.warn_of_mixed_methods(identity, part.identity)
        fields = part.fields.moved_to(spaces)
        states = fields.final_states
        if part.across.size < across.size:  # every member has them all
            mine = shares([len(batch.samples) for batch in states], across.rank, across.size)
            states = tuple(states[index].select(chosen) for index, chosen in mine)
        finished += replace(part.finished, fields=fields.moments, final_states=states)
    # The bias of a run that failed must stay visible.
    reason = "failure" if any(part.stopped_by == "failure" for part in parts) else "merged"
    ahead = np.concatenate([part.fields.ahead for part in parts])
    fields = Fields(spaces, finished.fields, finished.final_states, ahead)
    return EnsembleResult(
        Outcome(identity, finished.without_nodes(), fields, reason, ensemble, recall=recall)
    )
