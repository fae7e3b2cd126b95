"""What must be equal for two runs to count as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import firedrake as fd
import numpy as np

from ..discrete import discretise
from ..errors import warn_accuracy
from ..expressions.data import holds_computed, terminals
from ..problem import Problem, as_without_zero_terms
from ..support.parallel import largest
from ..support.types import Fingerprint, Tree
from .fingerprint import JUMP_PENALTY, Probe, differences, fingerprints
from .outline import outline

#: What formats 1 and 2 did wrong, by the entry in a fingerprint of the problems that it touches.
_CORRECTIONS = {
    JUMP_PENALTY: "had false modes on this mesh. New work has the jump penalty that removes them",
    "hard walls": "let the solution slip into the potential's hard walls. New work does not",
    "fast loss": "weakened a forcing under a damping this fast. New work balances them exactly",
}
#: Of γ dt. From here on, a forcing may be scaled.
_FAST_LOSS = 0.07
#: The entries of an outline that no scale hides anything in.
_SHARP = ("degree", "flux_direction", "boundary", "modes")


@dataclass(frozen=True)
class RunIdentity:
    """It has what each format knows of a problem. Two are compared by the latest that both have."""

    parameters: Tree
    outline: Fingerprint
    #: That of format 2, and that of format 3. Each is empty for work that was stored before it.
    fingerprint: Fingerprint
    canonical: Fingerprint
    #: How the names begin of the entries whose data a solver has made, joined by "/".
    computed: str
    #: By how much entries of the outline may differ beyond round-off. It is not stored.
    slack: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, parameters: Tree, steps: int) -> RunIdentity:
        dt = parameters["dt"]
        # Work of format 1 has no fingerprint in which these could be missed.
        if further := [term.keyword for term in problem.terms if not term.is_in_format_1]:
            parameters = parameters | {"further_terms": "/".join(sorted(further))}
        probe = Probe(problem, dt * max(steps, 1))
        new, old = fingerprints(problem, probe)
        coarse = outline(problem, dt, steps, probe.functions)
        new |= {name: coarse[name] for name in _SHARP} | {"mesh's corners": coarse["mesh"][1:]}
        new |= dict.fromkeys(_corrections(problem, dt), probe.numbers(1))
        if (plain := as_without_zero_terms(problem)) is not problem:
            new = cls.of(plain, parameters, steps).canonical
        computed = [term.keyword for term in problem.terms if holds_computed(term.inputs)]
        if terminals(problem.initial, fd.Function):  # perhaps a user's copy of a state
            computed += ["initial", "definition of"]
        return cls(parameters, coarse, old, new, "/".join(computed))

    def with_observables(self, new: Fingerprint, old: Fingerprint, computed: bool) -> RunIdentity:
        """For their marks in formats 3 and 2."""
        names = "/".join(filter(None, [self.computed, *(new if computed else ())]))
        new, old = self.canonical | new, self.fingerprint | old
        return replace(self, canonical=new, fingerprint=old, computed=names)

    @property
    def format(self) -> int:
        return 1 if not self.fingerprint else 3 if self.canonical else 2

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
        computed = tuple(filter(None, f"{self.computed}/{other.computed}".split("/")))
        known = min(self.format, other.format)
        changed = [n for n in differences(ours, theirs) if known < 3 or n != "further_terms"]
        if changed:
            return ", ".join(f"{n} ({theirs.get(n)}, not {ours.get(n)})" for n in changed)
        if known == 3:
            return ", ".join(differences(self.canonical, other.canonical, computed))
        changed = differences(self.outline, other.outline, computed)
        for name in self.slack.keys() & changed & other.outline.keys():
            if (
                np.abs(np.subtract(self.outline[name], other.outline[name])).max()
                <= self.slack[name]
            ):
                changed.remove(name)
        if known == 2:
            # Whether a number is a Constant matters only where the formula is not known.
            changed = [name for name in changed if name != "potential_constants"]
            changed += differences(self.fingerprint, other.fingerprint, computed)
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
        ours, theirs = (each.fingerprint | each.canonical for each in (self, other))
        for name, fault in _CORRECTIONS.items():
            if (name in ours) != (name in theirs):
                warn_accuracy(
                    f"Some of this work was stored in format {min(self.format, other.format)}, "
                    f"whose method {fault}. Start afresh to avoid the mixture."
                )

    def to_tree(self) -> Tree:
        return {
            "parameters": self.parameters,
            "fingerprint": self.outline,
            "fine_fingerprint": self.fingerprint,
            "canonical_fingerprint": self.canonical,
            "computed": self.computed,
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> RunIdentity:
        marks = tree["fingerprint"], tree["fine_fingerprint"], tree["canonical_fingerprint"]
        return cls(tree["parameters"], *marks, tree["computed"])


def _corrections(problem: Problem, dt: float) -> list[str]:
    found, comm = ["hard walls"] * (problem.hard_walls is not None), problem.mesh.comm
    with problem.clock.at(0.0):
        values = discretise(problem).coefficients()
    if problem.forcing is not None and isinstance(rates := values.damping, np.ndarray):
        most = largest(comm, rates)
        found += ["fast loss"] * (most == -largest(comm, -rates) and abs(most) * dt > _FAST_LOSS)
    return found
