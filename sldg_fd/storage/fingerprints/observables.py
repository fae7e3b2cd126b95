"""What tells a user's observable from another of the same name."""

import numpy as np
import ufl

from ...expressions.formula import in_order
from ...kernels.layout import BatchState
from ...observables import BatchObservable, Meter, Observable
from ...statistics.complex_values import as_parts
from ...support.firedrake_types import Form
from ...support.types import Array, Fingerprint
from .probe import Probe

#: An event gives one bit for each trial state, so it gets more of them.
_TRIALS, _TRIALS_OF_EVENTS = 3, 16


def observable_marks(name: str, observable: Observable, probe: Probe) -> Fingerprint:
    if isinstance(observable, str):
        return {} if observable == name else {name: observable}
    if isinstance(observable, BatchObservable):
        return {name: observable.fingerprint(probe.equation, probe)}
    if isinstance(observable, ufl.Form):
        return {name: _form_text(observable, probe)}
    trials = probe.remembered("trials", lambda: _Trials(probe))
    found = probe.remembered(f"trials of {name}", lambda: trials(name, observable))
    values = np.concatenate(found)
    sizes = np.abs(values) + 1e-4 * probe.floor_of_trials(found, trials.charge)
    return {name: np.c_[values, sizes]}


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

    def __init__(self, probe: Probe) -> None:
        self._discrete = discrete = probe.discrete
        self._duration, self._meter = probe.duration, Meter(discrete, 1)
        self._initial = discrete.components[0].initial_values() @ [1, 1j]
        self._slow, self._fast = probe.functions[:2]
        volume, charge = probe.equation.quadrature.integrate(
            np.c_[self._slow**0, abs(self._initial) ** 2]
        )
        self._size = np.sqrt(charge / volume) or 1.0
        self.charge = self._size**2 * volume

    def __call__(self, name: str, function: object) -> list[Array]:
        found = [self._value(name, function, trial) for trial in range(_TRIALS)]
        if np.isin(np.concatenate(found), (0, 1)).all():
            found += [self._value(name, function, n) for n in range(_TRIALS, _TRIALS_OF_EVENTS)]
        return found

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
        coefficients = self._discrete.basis.project(np.c_[u.real, u.imag])
        time = self._duration * ((0.618 * trial + 0.31) % 1)
        return BatchState([0], 0, time, np.ascontiguousarray(coefficients[..., None]))
