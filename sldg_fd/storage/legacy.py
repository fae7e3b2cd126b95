"""How the work of formats 1 to 3 is recognised: their fingerprints, and what was corrected since.

Stored files rely on every number here, so none may change.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrands

from ..equation import Component
from ..errors import warn_accuracy
from ..expressions.data import terminals, value_of
from ..expressions.formula import Formula, Leaf, text_of
from ..flows.loss import Decay
from ..kernels.layout import BatchState
from ..mesh.quadrature import Quadrature
from ..noise.base import mix_modes
from ..noise.brownian import LEAST_BOUND, papers_bound
from ..observables import Meter
from ..space import Discretisation
from ..statistics.complex_values import as_parts
from ..support.firedrake_types import Expr, Form
from ..support.names import parted
from ..support.parallel import total
from ..support.types import Array, Fingerprint
from ..terms import Cubic, Dispersion, Forcing, MultiplicativeNoise, Potential, SourceTerm, Term
from .fingerprints.comparison import differences
from .fingerprints.probe import Probe
from .fingerprints.run import RunIdentity, Subject, corners, method_marks

#: What the older methods did wrong, by the problems that it touches.
_CORRECTIONS = {
    "jump penalty": "had false modes on this mesh. New work has the jump penalty that removes them",
    "hard walls": "let the solution slip into the potential's hard walls. New work does not",
    "fast loss": "weakened a forcing under a damping this fast. New work balances them exactly",
    "resonance": "let short waves resonate with the nonlinearity. New work caps their phase",
    "source": "applied the source in its kicks, which costs accuracy at walls. New work does not",
    "clipping": "clipped the draws below 4 at this step, and so lost variance. New work does not",
}
#: Of γ dt. From here on, a forcing may be scaled.
_FAST_LOSS = 0.07
_MOST_TIMES = 128


def comparable_with(stored: RunIdentity, subject: Subject, ours: RunIdentity) -> RunIdentity:
    """Our identity, with the fingerprints of formats 1 and 2 if the stored one has no other."""
    if stored.fingerprint or subject.discrete.equation.names:  # those formats held no system
        return ours
    # Format 1 has no fingerprint in which the terms that it lacks could be missed.
    known, terms = (Potential, Cubic, MultiplicativeNoise), subject.discrete.equation.all_terms
    further = "/".join(sorted(term.keyword for term in terms if not isinstance(term, known)))
    parameters = ours.parameters | ({"further_terms": further} if further else {})
    probe = _ProbeOfFormat2(subject.discrete, subject.duration, subject.memory)
    marks = {"format_1": _marks_of_format_1(subject, probe), "format_2": subject.marks(probe)}
    return replace(ours, parameters=parameters, older=ours.older | marks)


def recollection(subject: Subject) -> Callable[[], Subject]:
    """It gives the subject again, for a later merge, and meanwhile holds no large array."""
    equation = subject.discrete.equation
    rule = Quadrature(equation.mesh, equation.quadrature.degree, lazy=True)
    bare = equation.with_quadrature(rule, rule_of_nodes=rule, checking_rule=rule)
    rest = {name: v for name, v in vars(subject).items() if name not in ("discrete", "memory")}
    return lambda: Subject(Discretisation.of(bare), **rest)


def corrections(subject: Subject) -> str:
    """The names of the corrections that touch a run, joined by "/"."""
    discrete, parameters = subject.discrete, subject.parameters
    equation = discrete.equation
    with equation.clock.at(0.0):
        is_capped = parameters.get("cap", math.inf) < math.inf and discrete.is_nonlinear
        decay = discrete.components[0].coefficients().the(Decay)
    touched = {
        "resonance": is_capped,
        "source": "cap" in parameters
        and any(each.term(SourceTerm) for each in equation.components),
        "clipping": papers_bound(parameters["dt"]) < parameters.get("clip", 0) == LEAST_BOUND,
    }
    if not equation.names:  # the first formats held no system, and format 3 does not mark one
        (component,) = equation.components
        rate = decay.uniform_rate(equation.mesh.comm) if decay and component.term(Forcing) else None
        touched["jump penalty"] = component.penalised_facets is not None
        touched["hard walls"] = component.hard_walls is not None
        touched["fast loss"] = rate is not None and abs(rate) * parameters["dt"] > _FAST_LOSS
    return "/".join(name for name, applies in touched.items() if applies)


class _ProbeOfFormat2(Probe):
    """It took any tiny number for zero, and told a term's ways of being written apart."""

    nothing = ("",)

    def of_term(self, term: Term, values: Any) -> Fingerprint:
        if isinstance(term, Cubic):
            return {term.keyword: self.numbers(values.slope)}
        if type(term) is not Dispersion:
            return super().of_term(term, values)
        a = values.values
        return {
            term.keyword: self.own_scale(a) if a.ndim == 1 else np.append(a, abs(a).max())[None]
        }

    def floor_of_trials(self, found: list[Array], charge: float) -> float:
        return charge

    def formula(self, expression: Expr) -> str:
        return self.text(expression) if self.equation.clock.drives([expression]) else ""

    def _text(
        self, formula: Formula, numbers_of: Callable[[Leaf], Sequence[float]], tiny: float
    ) -> str:
        return text_of(formula, numbers_of, tiny)


def _marks_of_format_1(subject: Subject, probe: Probe) -> Fingerprint:
    """Integrals against the probe's functions. Each row is compared beside its largest part."""
    (discrete,), steps = subject.discrete.components, subject.steps
    problem = discrete.equation
    quadrature = problem.quadrature

    def integrals(values: Array | None) -> Array:
        values = np.c_[np.zeros(quadrature.size) if values is None else values]
        weighted = probe.functions @ (quadrature.weights[:, None] * values)
        return total(problem.mesh.comm, np.vstack([weighted, quadrature.weights @ abs(values)]).T)

    with problem.clock.at(0.0):
        initial, start = integrals(discrete.initial_values()), discrete.coefficients()
        cubic = problem.term(Cubic)
        strength = value_of(cubic.strength) if cubic else 0.0
    initial[:, -1] = initial[:, -1].sum()
    driven = problem.potential is not None and problem.clock.drives([problem.potential])
    count, potentials = min(steps, _MOST_TIMES) * driven, [integrals(start.potential)]
    for step in np.arange(count) * steps // max(count, 1):
        with problem.clock.at((step + 0.5) * subject.parameters["dt"]):
            potentials.append(integrals(discrete.coefficients().potential))
    constants = terminals([problem.potential], fd.Constant) if 0 < count < steps else []
    parameters = [v for c in constants if c is not problem.clock.constant for v in c.values()]
    noise = mix_modes(start.noises["noise"], problem.modes, probe.points) if problem.modes else None
    return {
        "mesh": np.vstack([integrals(np.ones(quadrature.size)), corners(problem)]),
        "initial": initial,
        "potential": np.vstack(potentials),
        "potential_constants": probe.numbers(*sorted(parameters)),
        "noise": integrals(noise),
        "nonlinearity": probe.numbers(strength),
        **method_marks(probe),
        **{name.removesuffix(", at time 0"): v for name, v in subject.marks_at_start().items()},
    }


def format_of(*identities: RunIdentity) -> int:
    """The latest whose fingerprint all of them have."""
    return min(3 if i.fingerprint else 2 if i.older["format_2"] else 1 for i in identities)


def changed_parameters(ours: RunIdentity, theirs: RunIdentity) -> list[str]:
    changed = differences(ours.parameters, theirs.parameters)
    excused = {"further_terms"} if format_of(ours, theirs) == 3 else set()
    for old, new in itertools.permutations([ours.parameters, theirs.parameters]):
        if "pade_degree" in old and "cap" not in old:  # the splitting had none
            excused.add("cap")
        if old.get("clip") == papers_bound(old["dt"]) and new.get("clip") == LEAST_BOUND:
            excused |= {"clip"} if old["clip"] < LEAST_BOUND else set()
    return [name for name in changed if name not in excused]


def changed_marks(ours: RunIdentity, theirs: RunIdentity, computed: tuple[str, ...]) -> list[str]:
    changed = differences(ours.older["format_1"], theirs.older["format_1"], computed)
    if format_of(ours, theirs) == 2:
        # Whether a number is a Constant matters only where the formula is not known.
        changed = [name for name in changed if name != "potential_constants"]
        changed += differences(ours.older["format_2"], theirs.older["format_2"], computed)
    return list(dict.fromkeys(changed))


def may_differ_by_ties(ours: RunIdentity, theirs: RunIdentity) -> bool:
    """Format 1 left a jump on a quadrature point to round-off."""
    one_is_older = (format_of(ours) == 1) != (format_of(theirs) == 1)
    return one_is_older and not changed_parameters(ours, theirs)


def changed_beyond_ties(subject: Subject, ours: RunIdentity, stored: RunIdentity) -> list[str]:
    """For those that ``may_differ_by_ties``. It warns if nothing else has changed."""
    rule = subject.discrete.equation.quadrature.leaving_ties_to_roundoff()
    twin = _by_another_rule(subject, rule, subject.observables)
    then = _marks_of_format_1(twin, Probe(twin.discrete, twin.duration, {}))
    theirs = stored.older["format_1"]
    changed = differences(then, theirs, tuple(parted(ours.computed)))
    for name, form in subject.observables.items():
        if (
            isinstance(form, ufl.Form)
            and (key := subject.label + name) in changed
            and key in theirs
        ):
            if np.abs(then[key] - theirs[key]).max() <= _left_to_the_compiler(
                twin.discrete.equation.components[0], form
            ):
                changed.remove(key)
    if not changed:
        warn_accuracy(
            "A jump in the data lies on quadrature points, and round-off decided its side for the "
            "stored work, which is of format 1. New work decides it exactly, so the two differ by "
            "a quadrature error. Start afresh to avoid the mixture."
        )
    return changed


def as_format_3_read_it(subject: Subject) -> Subject:
    """It interpolated arrays and called functions, and took 0 for a kernel's 0/0."""
    return _by_another_rule(
        subject, subject.discrete.equation.quadrature.as_in_format_3(), subject.at_start
    )


def _by_another_rule(subject: Subject, rule: Quadrature, measured: Iterable[str]) -> Subject:
    """With the ``measured`` observables taken again at time 0."""
    discrete = subject.discrete.with_quadrature(rule)
    start = BatchState([0], 0, 0.0, discrete.initial_state()[..., None])
    values = Meter(discrete, 1)({name: subject.observables[name] for name in measured}, start)
    at_start = {name: as_parts(value)[..., 0] for name, value in values.items()}
    return replace(subject, discrete=discrete, at_start=at_start, memory={})


def warn_of_another_reading() -> None:
    warn_accuracy(
        "The stored work interpolated a NumPy function that new work calls exactly, joined an "
        "array by splines alone, or took 0 for a kernel at k = 0 where new work takes its limit. "
        "Start afresh to avoid the mixture."
    )


def _left_to_the_compiler(problem: Component, form: Form) -> float:
    """The most that a jump on quadrature points can change a form by, if round-off decides it.

    That round-off depends on the compiler. The stand-ins hold the last state that was measured.
    """
    x, reach = ufl.SpatialCoordinate(problem.mesh), np.abs(problem.quadrature.box).max(axis=0)
    shift = fd.Constant(1e-12 * reach * problem.flux_direction)

    def gap(integrand: Expr) -> Expr:
        return abs(ufl.replace(integrand, {x: x + shift}) - ufl.replace(integrand, {x: x - shift}))

    gaps = map_integrands(gap, form)
    return float(fd.assemble(gaps)) if gaps.integrals() else 0.0


def advice_on_merging(ours: RunIdentity, theirs: RunIdentity, index: int) -> str:
    return may_differ_by_ties(ours, theirs) * (
        f" Result {index} is of format 1. If its problem is the same and has a jump on quadrature "
        "points, upgrade it first: old = run_ensemble(problem, ..., samples=old.samples, "
        "extend=old)."
    )


def warn_of_mixed_methods(ours: RunIdentity, theirs: RunIdentity) -> None:
    for name, fault in _CORRECTIONS.items():
        if (name in ours.older["corrected"]) != (name in theirs.older["corrected"]):
            warn_accuracy(
                f"Some of this work was stored in format {format_of(ours, theirs)}, whose method "
                f"{fault}. Start afresh to avoid the mixture."
            )
