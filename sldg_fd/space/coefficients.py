"""The terms' effects, kept in step with the user's changes."""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar, cast

from ..expressions.data import Tracked
from ..flows.base import Effect, LocalFlow
from ..flows.turns import StillTurn, Turn, potential_of
from ..mesh.quadrature import Quadrature
from ..noise.base import Synthesis
from ..support.types import Array
from ..terms import Term
from ..terms.base import Values, effects_in
from ..terms.clock import Clock

E = TypeVar("E", bound=Effect)


class Effects(list[Effect]):
    """The effects of all terms at one moment. They are joined where they can be, and sorted."""

    def __init__(self, effects: Iterable[Effect] = ()) -> None:
        super().__init__(sorted(effects, key=lambda effect: getattr(effect, "place", 0)))
        self.flows = [effect for effect in self if isinstance(effect, LocalFlow)]
        self._by_kind = dict[type, Any]()

    def the(self, kind: type[E]) -> E | None:
        """Give the one effect of a kind whose effects join, or None."""
        if kind not in self._by_kind:
            self._by_kind[kind] = next((e for e in self if isinstance(e, kind)), None)
        return cast("E | None", self._by_kind[kind])

    @cached_property
    def potential(self) -> Array | None:
        return potential_of(self)

    @cached_property
    def noises(self) -> dict[str, Synthesis]:
        return {driver.name: modes for effect in self for driver, modes in effect.noises.items()}


class Coefficients:
    def __init__(self, terms: Sequence[Term], quadrature: Quadrature, clock: Clock) -> None:
        comm = quadrature.mesh.comm
        #: For each term, a function that gives its present values.
        self.by_term = {t: Tracked(t.inputs, _evaluator(t, quadrature), comm) for t in terms}
        #: Each term with each of its effects, as they were at first.
        self.pairs = [(t, e) for t, values in self.by_term.items() for e in effects_in(values())]
        self._clock, self._values = clock, list[object]()
        self._by_kind = dict[type, tuple[list[Effect], list[Effect]]]()
        #: What the last call gave.
        self.latest = self._plain = Effects()
        self._behind_latest = list[object]()
        #: If it is set, the potential is given as this one, plus a part that moves.
        self.standing: StillTurn | None = None
        #: It grows whenever an effect is new, but for a potential's part that moves.
        self.revision = 0
        self()

    def __call__(self) -> Effects:
        """Each object comes back for as long as the terms behind it stay the same."""
        values = [present() for present in self.by_term.values()]
        if not are_same(values, self._values):
            self._values, effects = [*values], [e for each in values for e in effects_in(each)]
            for kind in dict.fromkeys(map(type, effects)):
                parts = [effect for effect in effects if type(effect) is kind]
                if kind not in self._by_kind or not are_same(parts, self._by_kind[kind][0]):
                    self._by_kind[kind] = parts, _joined(parts)
                    self.revision += kind is not Turn
            self._plain = Effects(e for _, joined in self._by_kind.values() for e in joined)
        still = self.standing or self._plain.the(StillTurn)
        if not are_same([self._plain, still], self._behind_latest):
            self._behind_latest = [self._plain, still]
            self.latest = plain = _with_standing(self._plain, still)
            if any(effect.among for effect in plain):
                self.latest = Effects(
                    f for e in plain for f in (e.among(plain) if e.among else [e])
                )
        return self.latest

    def is_driven(self, kind: type[Effect]) -> bool:
        """Whether the time is in any term that has such an effect."""
        return any(isinstance(e, kind) and self._clock.drives(t.inputs) for t, e in self.pairs)

    def refuse_all_but(self, takes: Callable[[Effect], bool], who: str, remedy: str) -> None:
        for term, effect in self.pairs:
            if not takes(effect):
                if effect.needs_axes:
                    remedy = 'As it is given, it needs scheme="tensor", which takes boxes.'
                raise ValueError(f"{who} cannot apply the term {term.keyword}. {remedy}")


def _with_standing(effects: Effects, standing: StillTurn | None) -> Effects:
    still, turn = effects.the(StillTurn), effects.the(Turn)
    if still is None or standing is None or still is standing:
        return effects
    change = Turn(still.values - standing.values)
    others = [effect for effect in effects if effect is not still and effect is not turn]
    return Effects([*others, standing, change if turn is None else turn.joined(change)])


def _evaluator(term: Term, quadrature: Quadrature) -> Callable[[], Values]:
    """Schemes treat noisy flows apart. If a noisy term marks none as such, all of its own are."""
    evaluate, drivers = term.evaluator(quadrature), [d for d in term.noises if not d.at_start]

    def with_noises() -> Values:
        values = evaluate()
        effects = effects_in(values)
        if not any(effect.noises for effect in effects):
            for flow in (effect for effect in effects if isinstance(effect, LocalFlow)):
                flow.noises = {driver: driver.modes.synthesis(quadrature) for driver in drivers}
        return values

    return with_noises if drivers else evaluate


def are_same(ours: Sequence[object], theirs: Sequence[object]) -> bool:
    return len(ours) == len(theirs) and all(map(operator.is_, ours, theirs))


def _joined(parts: list[Effect]) -> list[Effect]:
    done = parts[:1]
    for part in parts[1:]:
        both = done[-1].joined(part)
        done[-1:] = [done[-1], part] if both is None else [both]
    return done
