"""What is measured on a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TypeAlias
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms.map_integrands import map_integrands

from .discrete import discretise
from .discrete.cell_kernels import CellKernels
from .mesh.expressions import Tracked, check_stand_ins, real_scalar, terminals
from .problem import Problem
from .schemes import BatchState
from .solvers.sparse import BatchMatrix
from .support.arguments import real_array
from .support.firedrake_types import Data, Expr, Form, Function
from .support.parallel import guarded, total
from .support.private_api import refresh_halos
from .support.types import Array

BUILT_IN = ("charge", "energy", "momentum")
_EVENT = PETSc.Log.Event("SLDGObserve")


class DensityIntegral:
    """The observable ∫ weight |u|², measured on a whole batch at once.

    It costs far less than the same integral written in UFL, which is assembled per sample.
    """

    def __init__(self, weight: Data) -> None:
        self.weight = real_scalar("The weight of a DensityIntegral", weight)


#: A built-in name, a DensityIntegral, UFL, or a function of (real, imag).
Observable: TypeAlias = str | DensityIntegral | Form | Expr | Callable[[Function, Function], object]
Observables: TypeAlias = Mapping[str, Observable]


def can_jump(observable: Observable) -> bool:
    """Whether it may be flat but for rare paths, as an event is. The others are smooth in u."""
    return not isinstance(observable, (str, DensityIntegral))


def parse_observables(problem: Problem, observables: object) -> dict[str, Observable]:
    """Checked observables by name, from a name, a dict, or a list of names and dicts."""
    if isinstance(observables, (str, Mapping)):
        observables = [observables]
    remedy = 'name your own in a dict, as observables={"name": ...}.'
    if isinstance(observables, ufl.core.expr.Expr) or not isinstance(observables, Iterable):
        raise TypeError(f"observables must be a list or a dict; {remedy}")
    parsed: dict[str, Observable] = {}
    for entry in observables:
        if not isinstance(entry, (str, Mapping)):
            raise TypeError(f"An observable in the list has no name; {remedy}")
        for name, value in ({entry: entry} if isinstance(entry, str) else entry).items():
            if not isinstance(name, str) or "/" in name or name in ("", ".", "time", "sample"):
                raise ValueError(
                    f'{name!r} cannot name an observable; use a string with no "/", other than '
                    '"time" and "sample".'
                )
            if (name in BUILT_IN or name in parsed) and not (
                isinstance(value, str) and value == name
            ):
                raise ValueError(f'The name "{name}" is taken; give your observable another.')
            parsed[name] = _checked(problem, name, value)
    return parsed


def _checked(problem: Problem, name: str, value: Observable) -> Observable:
    label = f'The observable "{name}"'
    if isinstance(value, str):
        if value not in BUILT_IN:
            raise ValueError(
                f'Unknown observable "{value}"; choose from {list(BUILT_IN)}, or give your own '
                'as observables={"name": UFL or a function of (real, imag)}.'
            )
    elif isinstance(value, DensityIntegral):
        real_scalar(label, value.weight, problem.mesh)
    elif isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
        value = _as_form(problem, label, value)
        used = terminals(_integrands(value), fd.Function)
        if not any(f is problem.real or f is problem.imag for f in used):
            raise ValueError(
                f"{label} does not depend on the solution; write it in terms of this problem's "
                "problem.real and problem.imag, or use DensityIntegral(weight)."
            )
    elif not callable(value):
        raise TypeError(f"{label} must be UFL, a DensityIntegral or a function of (real, imag).")
    return value


def _integrands(form: Form) -> list[Expr]:
    return [integral.integrand() for integral in form.integrals()]


def _as_form(problem: Problem, label: str, value: Form | Expr) -> Form:
    own = problem.real, problem.imag
    if not isinstance(value, ufl.Form):
        value = real_scalar(label, value, problem.mesh, own) * fd.dx(domain=problem.mesh)
    elif value.arguments() or any(mesh is not problem.mesh for mesh in value.ufl_domains()):
        raise ValueError(f"{label} must be a form on this mesh with no test or trial function.")
    check_stand_ins(label, _integrands(value), own)
    return value


class _DensityIntegrals:
    """Integrals over one state. Each pass through the cells gives the charge too."""

    def __init__(self, kernels: CellKernels, weights: Array, u: Array) -> None:
        self._kernels, self._any_weight, self._u = kernels, weights, u
        self._charge: Array | None = None

    def _sums(self, weight: Array, quartic: bool) -> Array:
        sums = self._kernels.density_integrals(self._u, weight, quartic)
        self._charge = sums[0]
        return sums

    def charge(self) -> Array:
        return self._sums(self._any_weight, False)[0] if self._charge is None else self._charge

    def weighted(self, weight: Array) -> Array:
        return self._sums(weight, False)[1]

    def quartic(self) -> Array:
        return self._sums(self._any_weight, True)[2]


class Meter:
    """Measures observables on the states of one problem, for batches of ``lanes`` samples."""

    def __init__(self, problem: Problem, lanes: int) -> None:
        self._problem, self._lanes, self._comm = problem, lanes, problem.mesh.comm
        discrete = discretise(problem)
        self._operators, self._coefficients = discrete.operators, discrete.coefficients
        self._kernels = CellKernels(self._operators, lanes)
        self._weights = WeakKeyDictionary[DensityIntegral, tuple[Expr, Tracked[Array]]]()
        self._forms: dict[str, tuple[Form | Expr, Form, list[Function]]] = {}
        #: The names of the observables that have returned a bool.
        self.events: set[str] = set()

    def __call__(self, observables: Observables, state: BatchState) -> dict[str, Array]:
        """The values by name, with the samples on the last axis."""
        with _EVENT:
            self._problem.set_time(state.t)
            integrals = _DensityIntegrals(self._kernels, self._operators.weights, state.u)
            # First, since its passes give the charge for nothing.
            wants_energy = any(isinstance(o, str) and o == "energy" for o in observables.values())
            energy = self._energy(state.u, integrals) if wants_energy else None
            values, slow = {}, {}
            for name, observable in observables.items():
                if isinstance(observable, DensityIntegral):
                    local = integrals.weighted(self._weight(observable))
                elif not isinstance(observable, str):
                    slow[name] = observable
                    continue
                elif observable == "energy" and energy is not None:
                    local = energy
                else:
                    local = (
                        integrals.charge() if observable == "charge" else self._momentum(state.u)
                    )
                values[name] = total(self._comm, local)[..., : len(state.samples)]
            if slow:
                values.update(self._one_by_one(slow, state))
        return values

    @cached_property
    def _gradient(self) -> list[BatchMatrix]:
        return [BatchMatrix(d, 1, self._lanes) for d in self._operators.gradient]

    @cached_property
    def _penalty(self) -> BatchMatrix:
        return BatchMatrix(self._operators.penalty, 1, self._lanes)

    def squared_gradient(self, u: Array) -> Array:
        """This rank's share of u*Ku. Summing |Du|² avoids the cancellation in that product."""
        result = sum(d.squared_product(u) for d in self._gradient)
        if self._operators.penalty is not None:
            result = result + self._penalty.products(u)[1]
        return np.asarray(result)

    def _energy(self, u: Array, integrals: _DensityIntegrals) -> Array:
        energy = self.squared_gradient(u) / 2
        for term, values in self._coefficients.by_term.items():
            energy += term.energy(values(), integrals)
        return energy

    def _momentum(self, u: Array) -> Array:
        components = np.array([d.products(u)[2] for d in self._gradient])
        return np.asarray(components[0]) if len(components) == 1 else components

    def _weight(self, integral: DensityIntegral) -> Array:
        weight = integral.weight
        if integral not in self._weights or self._weights[integral][0] is not weight:
            evaluate = self._problem.quadrature.evaluator("The weight", [weight])
            self._weights[integral] = weight, Tracked([weight], evaluate, self._comm)
        return self._weights[integral][1]()[:, 0]

    def _one_by_one(self, observables: Observables, state: BatchState) -> dict[str, Array]:
        values: dict[str, list[Array]] = {name: [] for name in observables}
        for lane, sample in enumerate(state.samples):
            for name, observable in observables.items():
                # Written anew each time, in case a user's function alters its arguments.
                self._operators.write(state.u[..., lane], self._problem.real, self._problem.imag)
                label = f'The observable "{name}" (sample {sample}, t = {state.t:g})'
                values[name].append(self._call(name, label, observable))
        for name, found in values.items():
            if len({value.shape for value in found}) > 1:
                raise ValueError(f'The observable "{name}" must always return the same shape.')
        return {name: np.stack(found, axis=-1) for name, found in values.items()}

    def _assemble(self, name: str, label: str, value: Form | Expr) -> float:
        if name not in self._forms or self._forms[name][0] is not value:
            form = _as_form(self._problem, label, value)
            settled = map_integrands(self._problem.quadrature.settled, form)
            self._forms[name] = value, settled, terminals(_integrands(form), fd.Function)
        _, settled, functions = self._forms[name]
        refresh_halos(functions)
        return float(fd.assemble(settled))

    def _call(self, name: str, label: str, observable: Form | Callable[..., object]) -> Array:
        problem = self._problem
        with guarded(self._comm):
            is_form = isinstance(observable, ufl.Form)
            value = observable if is_form else observable(problem.real, problem.imag)
        if isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
            value = self._assemble(name, label, value)
        if isinstance(value, (bool, np.bool_)):
            self.events.add(name)
        arrays = [real_array(label, v, or_bool=True) for v in self._comm.allgather(value)]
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
