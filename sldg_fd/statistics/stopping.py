"""The rule that ends a run at a target standard error."""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from ..support.arguments import positive_number
from .intervals import cautious_variance, samples_to_trust_no_variance
from .moments import Moments

# Fewer samples estimate the variance too poorly to stop on.
_FIRST_CHECK = 32
# How far above its target a standard error may lie if rare samples were missed.
_ALLOWED_DOUBT = 1.25
# A count of samples, and a distance from the mean in standard deviations.
_FEW, _FAR = 5, 4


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


def targets_met(
    targets: Mapping[str, float], moments: Mapping[str, Moments], may_jump: Collection[str]
) -> bool:
    """``may_jump`` names the observables that can stay constant but for rare samples."""
    return bool(targets) and all(
        _is_met(goal, moments[name], name in may_jump) for name, goal in targets.items()
    )


def _is_met(goal: float, moments: Moments, may_jump: bool) -> bool:
    if not moments.stderr.max() <= goal:
        return False
    if not may_jump:
        return True
    if _rests_on_few(moments) and moments.count < samples_to_trust_no_variance(goal):
        return False
    # A run that has met too few of the rare samples would stop early because of that.
    cautious = cautious_variance(moments, moments.largest_deviation) / moments.count
    return bool(cautious.max() <= (_ALLOWED_DOUBT * goal) ** 2)


def _rests_on_few(moments: Moments) -> bool:
    """Whether, where some component varies most, a few far samples or none make its variance."""
    time = moments.m2.argmax(axis=0)[None]
    m2, farthest = (np.take_along_axis(a, time, 0) for a in (moments.m2, moments.largest_deviation))
    return bool((m2 <= farthest**2 * min(_FEW, moments.count / _FAR**2)).any())


def shows_no_variance(moments: Moments) -> bool:
    """Whether some component was the same in all samples, at all times (the first axis)."""
    return bool((moments.m2 == 0).all(axis=0).any())
