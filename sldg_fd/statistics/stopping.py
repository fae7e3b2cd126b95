"""The rule that ends a run at a target standard error."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from ..support.arguments import positive_number
from .moments import Moments

# Fewer samples estimate the variance too poorly to stop on.
_FIRST_CHECK = 32


def checked_targets(target_stderr: object, names: Iterable[str]) -> dict[str, float]:
    if target_stderr is None:
        return {}
    if not isinstance(target_stderr, Mapping) or not target_stderr:
        raise TypeError('target_stderr must be a dict by observable, such as {"energy": 1e-3}.')
    if unknown := [name for name in target_stderr if name not in names]:
        raise ValueError(
            f"target_stderr names the unknown observables {unknown}; this run has {list(names)}."
        )
    return {n: positive_number(f'target_stderr["{n}"]', v) for n, v in target_stderr.items()}


def milestones(targets: Mapping[str, float], begun: int, samples: int) -> Iterator[int]:
    """The sample counts at which to check the targets.

    They are fixed, so that where a run stops depends on neither the ranks nor interruptions.
    """
    count = _FIRST_CHECK
    while targets and count < samples:
        if count >= begun:
            yield count
        count += 8 * -(-count // 32)
    yield samples


def targets_met(targets: Mapping[str, float], moments: Mapping[str, Moments]) -> bool:
    return bool(targets) and all(moments[n].stderr.max() <= goal for n, goal in targets.items())
