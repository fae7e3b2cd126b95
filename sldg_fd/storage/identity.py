"""What must be equal for two runs to count as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..errors import warn_accuracy
from ..problem import Problem
from ..support.types import Fingerprint, Tree
from .fingerprint import JUMP_PENALTY, Probe, differences, fingerprint
from .outline import outline


@dataclass(frozen=True)
class RunIdentity:
    parameters: Tree
    outline: Fingerprint
    #: Empty for work that was stored in format 1.
    fingerprint: Fingerprint

    @classmethod
    def of(cls, problem: Problem, parameters: Tree, steps: int) -> RunIdentity:
        dt = parameters["dt"]
        # Work of format 1 has no fingerprint in which these could be missed.
        if further := [term.keyword for term in problem.terms if not term.is_in_format_1]:
            parameters = parameters | {"further_terms": "/".join(sorted(further))}
        probe = Probe(problem, dt * max(steps, 1))
        marks = fingerprint(problem, probe)
        return cls(parameters, outline(problem, dt, steps, probe.functions), marks)

    @property
    def has_random_start(self) -> bool:
        return "initial_noise" in self.parameters.get("further_terms", "")

    @property
    def is_random(self) -> bool:
        forced = "forcing" in self.parameters.get("further_terms", "")
        return bool(self.parameters["modes"]) or forced or self.has_random_start

    @property
    def complex_names(self) -> list[str]:
        """The observables that are kept as a real and an imaginary part."""
        return list(filter(None, self.parameters.get("complex", "").split("/")))

    @property
    def keeps_states(self) -> bool:
        return bool(self.parameters.get("keep_states"))

    def differences(self, other: RunIdentity) -> str:
        """A list for an error message; empty if there are none."""
        ours, theirs = self.parameters, other.parameters
        if changed := differences(ours, theirs):
            return ", ".join(f"{n} ({theirs.get(n)}, not {ours.get(n)})" for n in changed)
        changed = differences(self.outline, other.outline)
        if self.fingerprint and other.fingerprint:
            # Whether a number is a Constant matters only where the formula is not known.
            changed = [name for name in changed if name != "potential_constants"]
            changed += differences(self.fingerprint, other.fingerprint)
        return ", ".join(dict.fromkeys(changed))

    def obstacles_to_continuing(
        self, stored: RunIdentity, as_in_format_1: Callable[[], RunIdentity]
    ) -> str:
        """As ``differences``, but it accepts work of a method since corrected, with a warning."""
        changed = self.differences(stored)
        if changed and self.may_differ_by_ties(stored):
            if not (changed := as_in_format_1().differences(stored)):
                warn_accuracy(
                    "A jump in the data lies on quadrature points, and round-off decided its side "
                    "for the stored work, which is of format 1. New work decides it exactly, so "
                    "the two differ by a quadrature error. Start afresh to avoid the mixture."
                )
        if not changed:
            self.warn_of_mixed_methods(stored)
        return changed

    def may_differ_by_ties(self, other: RunIdentity) -> bool:
        """Format 1 left a jump on a quadrature point to round-off."""
        one_is_older = bool(self.fingerprint) != bool(other.fingerprint)
        return one_is_older and not differences(self.parameters, other.parameters)

    def warn_of_mixed_methods(self, other: RunIdentity) -> None:
        if (JUMP_PENALTY in self.fingerprint) != (JUMP_PENALTY in other.fingerprint):
            warn_accuracy(
                "Some of this work was stored in format 1, whose method had false modes on this "
                "mesh. New work has the jump penalty that removes them. Start afresh to avoid "
                "the mixture."
            )

    def to_tree(self) -> Tree:
        return {
            "parameters": self.parameters,
            "fingerprint": self.outline,
            "fine_fingerprint": self.fingerprint,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> RunIdentity:
        return cls(tree["parameters"], tree["fingerprint"], tree["fine_fingerprint"])
