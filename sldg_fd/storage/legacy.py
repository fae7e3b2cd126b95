"""All that is known of formats 1 to 3: how their trees become today's, and their fingerprints.

New work carries those fingerprints too, since two results are merged with no problem at hand.
Stored files rely on every number here, so none may change.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrands

from ..equation.problem import Problem
from ..errors import warn_accuracy
from ..expressions.data import terminals, value_of
from ..expressions.formula import Formula, Leaf, text_of
from ..flows.loss import Decay
from ..kernels.layout import BatchState
from ..mesh.quadrature import Quadrature
from ..noise.base import mix_modes
from ..noise.brownian import LEAST_BOUND, papers_bound
from ..observables import meter_for
from ..space import discretise, is_nonlinear
from ..statistics.complex_values import as_parts
from ..support.firedrake_types import Expr, Form
from ..support.names import parted
from ..support.parallel import total
from ..support.types import Array, Fingerprint, Tree
from ..terms import Cubic, Dispersion, MultiplicativeNoise, Potential, SourceTerm, Term
from .fingerprints.comparison import differences
from .fingerprints.probe import Probe
from .fingerprints.run import RunIdentity, Subject, corners, method_marks

#: The datasets that have a row for each node, and in format 1 no checksum to show it.
UNMARKED_BY_NODE = re.compile(r"node_keys(/.*)?|state|fields/.*|cohorts/\d+/states")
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
#: Of the monitor's memory of a sample, in format 3.
_HISTORY_ROWS = 17
#: The figures that only format 3 has: their row among a sample's totals, and their limit.
_RETIRED = {"loss_per_step": (3, 0.5), "capped_share": (5, 0.01)}


def migrated(tree: Tree) -> Tree:
    for step in (_from_format_1, _from_format_2, _from_format_3)[tree["format_version"] - 1 :]:
        step(tree)
    return tree


def _from_format_1(tree: Tree) -> None:
    tree["parameters"]["scheme"] = "midpoint"
    tree["fine_fingerprint"] = {}
    if tree["kind"] != "stepper":
        tree["resolution"], tree["solvers"], tree["final_states"] = {}, "", {}
    if tree["kind"] == "checkpoint":
        tree["biased"] = False
        tree["field_counts"] = np.full(len(tree["parameters"]["field_steps"]), tree["samples"])
        for batch in tree["cohorts"].values():
            batch |= {"seed": tree["seed"], "first_slot": 0, "half_step": 0}
            repeats = len(batch["records"]["charge"])
            batch["stops"] = np.full((repeats, len(batch["samples"])), -1)


def _identities_in(tree: Tree) -> list[Tree]:
    studied = [run for level in tree.get("levels", {}).values() for run in level["runs"].values()]
    return studied or [tree] * ("fingerprint" in tree)


def _from_format_2(tree: Tree) -> None:
    for identity in _identities_in(tree):
        first, second = identity["fingerprint"], identity.pop("fine_fingerprint")
        corrected = "jump penalty" * ("jump penalty" in second)
        identity["older"] = {"format_1": first, "format_2": second, "corrected": corrected}
        terms = identity["parameters"].get("further_terms", "").split("/")
        identity |= {
            "fingerprint": {},
            "computed": "",
            "has_random_start": "initial_noise" in terms,
        }
        identity["is_random"] = bool(
            first["modes"].any() or {"forcing", "initial_noise"} & {*terms}
        )
    if tree["kind"] not in ("result", "checkpoint"):
        return
    for name, moments in tree["observables"].items():
        if f"definition of {name}" in first:
            first[f"definition of {name}, by its shape"] = str(moments["mean"].shape[1:])
    tree["order_of_means"], tree["is_negative"] = _order_of_means(tree), False
    tree["kept_steps"], tree["ahead"] = np.zeros(0, int), np.zeros((0, 3), int)
    if readings := tree["resolution"]:
        readings["motion"] = np.pad(readings["motion"], ((0, 2), (0, 0)))
        readings["largest"] = np.append(readings["largest"], [np.nan] * 3)
    for batch in [*tree.get("cohorts", {}).values(), *tree["final_states"].values()]:
        batch["history"] = np.zeros((_HISTORY_ROWS, len(batch["samples"])))


def _from_format_3(tree: Tree) -> None:
    for identity in _identities_in(tree):
        for marks in (identity["fingerprint"], identity["older"]["format_2"]):
            for name in [name for name in marks if ", by its numbers" in name]:
                del marks[name]  # those in the code of an event, which nothing reads any more
    if tree["kind"] not in ("result", "checkpoint"):
        return
    # Of a component: the charge, the lost share, the energy's error, the loss, the potential's
    # error, the capped share, and 1 if the energy was followed. Totals have a count for the charge.
    begun = np.zeros(7)
    for group in ("cohorts", "final_states"):
        for batch in tree.get(group, {}).values():
            blocks = batch["history"].reshape(-1, _HISTORY_ROWS, len(batch["samples"]))
            if group == "cohorts":
                begun += np.append(blocks.shape[2], blocks.max(axis=0)[1:7].sum(axis=1))
            components = blocks[: max(len(blocks) - 1, 1)]  # a system has a last block of its own
            batch["history"] = np.vstack([*components[:, [0, 1, 4]], blocks[-1, 9:11]])
    if not (readings := tree["resolution"]):
        return
    totals = readings.get("totals", np.zeros(7))
    sums = totals + begun
    means = sums / np.maximum(sums[[0, 0, 6, 0, 0, 6, 0]], 1)
    readings["totals"] = totals[[0, 1, 4]]
    readings["largest"] = np.append(readings["largest"], [min(means[2], 5.0), *[np.nan] * 4])
    readings["retired"] = {
        name: np.array([means[row], limit]) for name, (row, limit) in _RETIRED.items() if means[row]
    }


def _order_of_means(tree: Tree) -> float:
    """As the schemes give it, from what the file says of the terms."""
    parameters, terms = tree["parameters"], set(tree["older"]["format_2"])
    if tree["older"]["format_1"]["noise"].any():
        terms.add("noise")
    if "stops" in tree and (tree["stops"][:, 2] >= 0).any():
        return 1.0
    if parameters["scheme"] == "midpoint":
        return 1.0 if terms & {"noise", "forcing"} else 2.0
    kicks = {"noise", "forcing", "nonlinearity", "damping", "damping formula", "potential formula"}
    return 2.0 if terms & kicks else 2.0 * parameters["pade_degree"]


def older_parameters(problem: Problem) -> Tree:
    """Format 1 has no fingerprint in which its missing terms could be missed."""
    known = Potential, Cubic, MultiplicativeNoise
    further = sorted(term.keyword for term in problem.terms if not isinstance(term, known))
    return {"further_terms": "/".join(further)} if further else {}


def older_marks(subject: Subject) -> Tree:
    problem, corrected = subject.problem, _corrected_since_format_3(subject)
    if problem.names:  # which formats 1 and 2 could not hold
        return {"format_1": {}, "format_2": {}, "corrected": "/".join(corrected)}
    probe = _ProbeOfFormat2(problem, subject.duration, subject.memory)
    first, second = _marks_of_format_1(subject, probe), subject.marks(probe)
    with problem.clock.at(0.0):
        decay = discretise(problem).coefficients().the(Decay)
    rate = decay.uniform_rate(problem.mesh.comm) if decay and problem.forcing else None
    is_fast = rate is not None and abs(rate) * subject.parameters["dt"] > _FAST_LOSS
    touched = "jump penalty" in second, problem.hard_walls is not None, is_fast
    corrected += [name for name, applies in zip(_CORRECTIONS, touched) if applies]
    return {"format_1": first, "format_2": second, "corrected": "/".join(corrected)}


def _corrected_since_format_3(subject: Subject) -> list[str]:
    problem, parameters = subject.problem, subject.parameters
    with problem.clock.at(0.0):
        is_capped = parameters.get("cap", math.inf) < math.inf and is_nonlinear(problem)
    touched = {
        "resonance": is_capped,
        "source": "cap" in parameters and any(p.term(SourceTerm) for p in problem.parts),
        "clipping": papers_bound(parameters["dt"]) < parameters.get("clip", 0) == LEAST_BOUND,
    }
    return [name for name, applies in touched.items() if applies]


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
        return self.text(expression) if self.problem.clock.drives([expression]) else ""

    def _text(
        self, formula: Formula, numbers_of: Callable[[Leaf], Sequence[float]], tiny: float
    ) -> str:
        return text_of(formula, numbers_of, tiny)


def _marks_of_format_1(subject: Subject, probe: Probe) -> Fingerprint:
    """Integrals against the probe's functions. Each row is compared beside its largest part."""
    problem, steps = subject.problem, subject.steps
    quadrature, discrete = problem.quadrature, discretise(problem)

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
    parameters = [v for c in constants if c is not problem.time for v in c.values()]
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
    rule = subject.problem.quadrature.leaving_ties_to_roundoff()
    twin = _by_another_rule(subject, rule, subject.observables)
    problem = twin.problem
    then = _marks_of_format_1(twin, Probe(problem, twin.duration, {}))
    theirs = stored.older["format_1"]
    changed = differences(then, theirs, tuple(parted(ours.computed)))
    for name, form in subject.observables.items():
        if (
            isinstance(form, ufl.Form)
            and (key := subject.label + name) in changed
            and key in theirs
        ):
            if np.abs(then[key] - theirs[key]).max() <= _left_to_the_compiler(problem, form):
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
    return _by_another_rule(subject, subject.problem.quadrature.as_in_format_3(), subject.at_start)


def _by_another_rule(subject: Subject, rule: Quadrature, measured: Iterable[str]) -> Subject:
    """With the ``measured`` observables taken again at time 0."""
    problem = subject.problem.with_quadrature(rule)
    start = BatchState([0], 0, 0.0, discretise(problem).initial_state()[..., None])
    values = meter_for(problem, 1)({name: subject.observables[name] for name in measured}, start)
    at_start = {name: as_parts(value)[..., 0] for name, value in values.items()}
    return replace(subject, problem=problem, at_start=at_start, memory={})


def warn_of_another_reading() -> None:
    warn_accuracy(
        "The stored work interpolated a NumPy function that new work calls exactly, joined an "
        "array by splines alone, or took 0 for a kernel at k = 0 where new work takes its limit. "
        "Start afresh to avoid the mixture."
    )


def _left_to_the_compiler(problem: Problem, form: Form) -> float:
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
