"""Whether stored work belongs to a run."""

from collections.abc import Callable
from dataclasses import replace

from ..support.names import joined, parted
from . import legacy
from .fingerprints import comparison
from .fingerprints.run import RunIdentity, Subject


def identify(subject: Subject) -> RunIdentity:
    names = subject.discrete.equation.names
    if names:
        subject = replace(subject, parameters=subject.parameters | {"components": joined(names)})
    return subject.identity(
        {"format_1": {}, "format_2": {}, "corrected": legacy.corrections(subject)}
    )


def differences(ours: RunIdentity, theirs: RunIdentity) -> str:
    """A list for an error message; empty if there are none."""
    new, old = ours.parameters, theirs.parameters
    computed = (*parted(ours.computed), *parted(theirs.computed))
    if changed := legacy.changed_parameters(ours, theirs):
        return ", ".join(f"{name} ({old.get(name)}, not {new.get(name)})" for name in changed)
    if ours.fingerprint and theirs.fingerprint:
        return ", ".join(comparison.differences(ours.fingerprint, theirs.fingerprint, computed))
    return ", ".join(legacy.changed_marks(ours, theirs, computed))


def obstacles_to_continuing(subject: Subject, ours: RunIdentity, stored: RunIdentity) -> str:
    """As ``differences``, but it accepts work of a method since corrected, with a warning."""
    ours = legacy.comparable_with(stored, subject, ours)
    changed = differences(ours, stored)
    if changed and legacy.may_differ_by_ties(ours, stored):
        changed = ", ".join(legacy.changed_beyond_ties(subject, ours, stored))
    if changed and not legacy.changed_parameters(ours, stored):
        then = legacy.as_format_3_read_it(subject)
        if not differences(legacy.comparable_with(stored, then, identify(then)), stored):
            changed = ""
            legacy.warn_of_another_reading()
    if not changed:
        legacy.warn_of_mixed_methods(ours, stored)
    return changed


def comparable_in_a_merge(
    ours: RunIdentity, recall: Callable[[], Subject] | None, theirs: RunIdentity, index: int
) -> RunIdentity:
    """Our identity, with any older fingerprints that it needs beside the result ``index``."""
    if theirs.fingerprint or ours.older["format_1"]:
        return ours
    subject = None if recall is None else recall()
    # A script may have changed the problem's data since the run.
    if subject is None or differences(identify(subject), ours):
        raise ValueError(
            f"Result {index} is of format {legacy.format_of(theirs)}, and cannot be compared with "
            "newer work without the problem. Upgrade it first, which runs no sample: "
            "old = run_ensemble(problem, ..., samples=old.samples, extend=old)."
        )
    return legacy.comparable_with(theirs, subject, ours)
