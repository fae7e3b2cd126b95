"""UFL and users' functions, which are evaluated sample by sample."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrands

from ..equation import Component
from ..expressions.data import terminals
from ..kernels.layout import BatchState
from ..space import Discretisation
from ..support.arguments import real_array
from ..support.firedrake_types import Expr, Form, Function
from ..support.parallel import guarded
from ..support.private_api import refresh_halos
from ..support.types import Array
from .kinds import Observables, OfComponent, plain
from .parsing import as_form, integrands


class OneByOne:
    def __init__(self, discrete: Discretisation) -> None:
        self._discrete, self._equation = discrete, discrete.equation
        self._comm = discrete.equation.mesh.comm
        self._forms: dict[str, tuple[Form | Expr, Form, list[Function]]] = {}

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, np.ndarray]:
        values: dict[str, list[Array]] = {name: [] for name in observables}
        for lane, sample in enumerate(state.samples):
            waves = list(
                zip(self._equation.components, self._discrete.by_component(state.u[..., lane]))
            )
            for name, observable in observables.items():
                own = [waves[observable.index]] if isinstance(observable, OfComponent) else waves
                # Written anew each time, in case a user's function alters its arguments.
                for component, u in own:
                    self._discrete.basis.write(u, component.real, component.imag)
                label = f'The observable "{name}" (sample {sample}, t = {state.t:g})'
                values[name].append(self._call(name, label, plain(observable), own[0][0]))
        for name, found in values.items():
            if len({value.shape for value in found}) > 1:
                raise ValueError(f'The observable "{name}" must always return the same shape.')
        return {name: np.stack(found, axis=-1) for name, found in values.items()}

    def _assemble(self, name: str, label: str, value: Form | Expr) -> float:
        if name not in self._forms or self._forms[name][0] is not value:
            form = as_form(self._equation, label, value)
            settled = map_integrands(self._equation.quadrature.settled, form)
            self._forms[name] = value, settled, terminals(integrands(form), fd.Function)
        _, settled, functions = self._forms[name]
        refresh_halos(functions)
        return float(fd.assemble(settled))

    def _call(self, name: str, label: str, observable: Any, wave: Component) -> Array:
        with guarded(self._comm):
            is_form = isinstance(observable, ufl.Form)
            value = observable if is_form else observable(wave.real, wave.imag)
        if isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
            value = self._assemble(name, label, value)
        arrays = [_numbers(label, v) for v in self._comm.allgather(value)]
        if arrays[0].ndim > 1:
            raise ValueError(f"{label} has shape {arrays[0].shape}; return a number or a vector.")
        if any(
            a.shape != arrays[0].shape or not np.allclose(a, arrays[0], 1e-9, 0) for a in arrays
        ):
            raise ValueError(
                f"{label} differs between the ranks of the mesh; reduce it over mesh.comm, as "
                "assemble does."
            )
        return arrays[0]


def _numbers(label: str, value: object) -> np.ndarray:
    try:
        is_complex = np.iscomplexobj(np.asarray(value))
    except ValueError:
        is_complex = False  # the next line says what is wrong
    if not is_complex:
        return real_array(label, value, or_bool=True)
    array = np.asarray(value)
    return np.asarray(real_array(label, array.real) + 1j * real_array(label, array.imag))
