"""What must be equal for two runs to count as one."""

from __future__ import annotations

from dataclasses import dataclass

from ..support.types import Fingerprint, Tree
from .fingerprint import differences


@dataclass(frozen=True)
class RunIdentity:
    parameters: Tree
    fingerprint: Fingerprint

    def differences(self, other: RunIdentity) -> str:
        """A list for an error message; empty if there are none."""
        ours, theirs = self.parameters, other.parameters
        if changed := differences(ours, theirs):
            return ", ".join(f"{n} ({theirs.get(n)}, not {ours.get(n)})" for n in changed)
        return ", ".join(differences(self.fingerprint, other.fingerprint))

    def to_tree(self) -> Tree:
        return dict(vars(self))

    @classmethod
    def from_tree(cls, tree: Tree) -> RunIdentity:
        return cls(tree["parameters"], tree["fingerprint"])
