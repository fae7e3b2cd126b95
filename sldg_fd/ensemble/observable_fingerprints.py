"""What tells a user's observable from another of the same name. Stored files hold this."""

from __future__ import annotations

import dis
import functools
import inspect
import numbers
from collections.abc import Iterator
from types import CodeType

import firedrake as fd
import numpy as np
import ufl

from ..discrete import discretise
from ..expressions.data import holds_computed
from ..expressions.formula import in_order
from ..observables import BatchObservable, Meter, Observable, Observables
from ..problem import Problem, as_without_zero_terms
from ..schemes import BatchState
from ..statistics.complex_values import as_parts
from ..storage.fingerprint import Probe
from ..storage.identity import RunIdentity
from ..storage.outline import probe_functions
from ..support.firedrake_types import Form
from ..support.types import Array, Fingerprint

#: An event gives one bit for each trial state, so it gets more of them.
_TRIALS, _TRIALS_OF_EVENTS = 3, 16


def with_observables(
    identity: RunIdentity, problem: Problem, observables: Observables, duration: float, label: str
) -> RunIdentity:
    """``label`` stands before each one's name."""
    own = {name: value for name, value in observables.items() if not _is_itself(name, value)}
    if not own:
        return identity
    plain = as_without_zero_terms(problem)
    probes = {each: Probe(each, duration) for each in dict.fromkeys([problem, plain])}
    with problem.clock.at(0.0):
        for name, observable in own.items():
            found = [_marks(name, observable, *pair) for pair in probes.items()]
            new, old = ({label + k: v for k, v in m.items()} for m in (found[-1][0], found[0][1]))
            is_computed = holds_computed(getattr(observable, "essentials", observable))
            identity = identity.with_observables(new, old, is_computed)
    return identity


def _marks(
    name: str, observable: Observable, problem: Problem, probe: Probe
) -> tuple[Fingerprint, Fingerprint]:
    """For formats 3 and 2."""
    if isinstance(observable, str):
        return {name: observable}, {name: observable}
    if isinstance(observable, BatchObservable):
        return probe.in_both_formats(lambda: {name: observable.fingerprint(problem, probe)})
    if isinstance(observable, ufl.Form):
        return probe.in_both_formats(lambda: {name: _form_text(observable, probe)})
    return _Trials(problem, probe.duration).fingerprints(name, observable)


def _is_itself(name: str, observable: object) -> bool:
    return isinstance(observable, str) and observable == name


def _form_text(form: Form, probe: Probe) -> str:
    texts = []
    for integral in form.integrals():
        markers = np.ravel(integral.subdomain_id())
        where = " ".join([integral.integral_type(), *sorted(map(str, markers))])
        degree = integral.metadata().get("quadrature_degree", "any")
        texts.append(f"{where}, degree {degree}: {probe.text(integral.integrand())}")
    return "; ".join(in_order(texts))


class _Trials:
    """A function cannot be read, so it is called on some fixed states near the initial one."""

    def __init__(self, problem: Problem, duration: float) -> None:
        self._problem, self._duration, self._meter = problem, duration, Meter(problem, 1)
        self._initial = discretise(problem).initial_values() @ [1, 1j]
        self._slow, self._fast = probe_functions(problem.quadrature)[:2]
        volume, charge = problem.quadrature.integrate(np.c_[self._slow**0, abs(self._initial) ** 2])
        self._size = np.sqrt(charge / volume) or 1.0
        self._charge = self._size**2 * volume

    def fingerprints(self, name: str, function: object) -> tuple[Fingerprint, Fingerprint]:
        found = [self._value(name, function, trial) for trial in range(_TRIALS)]
        marks: Fingerprint = {}
        if np.isin(np.concatenate(found), (0, 1)).all():
            found += [self._value(name, function, n) for n in range(_TRIALS, _TRIALS_OF_EVENTS)]
            if name in self._meter.events or len(np.unique(np.concatenate(found))) > 1:
                thresholds = sorted(set(_numbers_in(function)) - {0.0, 1.0})
                marks[f"{name}, by its numbers"] = " ".join(f"<{n!r}>" for n in thresholds)
        values = np.concatenate(found)
        # A floor keeps the round-off of a value that vanishes from counting: the same component's
        # size on the other states. Format 2 took the charge, which hid small values.
        is_regular = len({len(each) for each in found}) == 1
        sizes = (
            np.tile(np.abs(found).max(axis=0), len(found)) if is_regular else np.abs(values).max()
        )
        new, old = (np.c_[values, np.abs(values) + 1e-4 * floor] for floor in (sizes, self._charge))
        return marks | {name: new}, marks | {name: old}

    def _value(self, name: str, function: object, trial: int) -> Array:
        """Nothing for a state on which the function is not defined."""
        state = self._state(trial)
        try:
            return as_parts(self._meter({name: function}, state)[name]).ravel()
        except Exception as error:
            try:
                self._meter({name: function}, state)
            except Exception:
                return np.zeros(0)
            raise error  # it had nothing to do with the state

    def _state(self, trial: int) -> BatchState:
        turn = 2.4 * trial + 0.7
        twist = np.exp(1j * (turn + np.cos(3 * turn) * self._fast))
        wave = 0.5 * self._size * np.exp(1j * (3 * self._slow - 2 * turn)) * (1 + self._fast / 2)
        u = twist * self._initial * (1 + np.sin(turn) * self._slow / 2) + wave
        coefficients = discretise(self._problem).operators.project(np.c_[u.real, u.imag])
        time = self._duration * ((0.618 * trial + 0.31) % 1)
        return BatchState([0], 0, time, np.ascontiguousarray(coefficients[..., None]))


def _numbers_in(thing: object, depth: int = 4) -> Iterator[float]:
    """Those written in a function, and those that it takes from its surroundings."""
    parts: list[object] = []
    if isinstance(thing, fd.Constant):
        yield from map(float, thing.values())
    elif isinstance(thing, numbers.Real):
        yield float(thing)
    elif isinstance(thing, tuple):
        parts += thing
    elif isinstance(thing, functools.partial):
        parts += [thing.func, *thing.args, *thing.keywords.values()]
    elif isinstance(thing, CodeType):
        loads = ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
        parts += [step.argval for step in dis.get_instructions(thing) if step.opname in loads]
    elif inspect.isfunction(thing):
        around = inspect.getclosurevars(thing)
        used = [*around.nonlocals.values(), *around.globals.values()]
        # A library's functions change between its versions, so only the user's own are followed.
        parts += [
            p
            for p in used
            if not callable(p) or _module(p) == thing.__module__ or isinstance(p, fd.Constant)
        ]
        parts += [thing.__code__, thing.__defaults__, *(thing.__kwdefaults__ or {}).values()]
    for part in parts if depth else ():
        yield from _numbers_in(part, depth - 1)


def _module(thing: object) -> object:
    return getattr(thing, "__module__", None)
