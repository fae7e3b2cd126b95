"""Whether stored work belongs to a run."""

from dataclasses import replace

from ..support.names import joined, parted
from . import legacy
from .fingerprints import comparison
from .fingerprints.run import RunIdentity, Subject


def identify(subject: Subject) -> RunIdentity:
    if names := subject.problem.names:
        parameters = subject.parameters | {"components": joined(names)}
    else:
        parameters = subject.parameters | legacy.older_parameters(subject.problem)
    return replace(subject, parameters=parameters).identity(legacy.older_marks(subject))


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
    if (changed := differences(ours, stored)) and legacy.may_differ_by_ties(ours, stored):
        changed = ", ".join(legacy.changed_beyond_ties(subject, ours, stored))
    if changed and not legacy.changed_parameters(ours, stored):
        if not differences(identify(legacy.as_format_3_read_it(subject)), stored):
            changed = ""
            legacy.warn_of_another_reading()
    if not changed:
        legacy.warn_of_mixed_methods(ours, stored)
    return changed
