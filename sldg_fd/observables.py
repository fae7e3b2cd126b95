"""What is measured on a batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from .mesh import spaces
from .mesh.expressions import Watch, real_scalar, terminals
from .problem import Problem
from .schemes.midpoint import Batch
from .solvers.sparse import BatchMatrix
from .support.arguments import real_array
from .support.parallel import anywhere, guarded, total
from .support.types import Array

BUILT_IN = ("charge", "energy", "momentum")
_EVENT = PETSc.Log.Event("SLDGObserve")


class DensityIntegral:
    """The observable ∫ weight |u|², measured on a whole batch at once.

    It costs far less than the same integral written in UFL, which is assembled per sample.
    """

    def __init__(self, weight: Any) -> None:
        self.weight = real_scalar("The weight of a DensityIntegral", weight)


def parse_observables(problem: Problem, observables: Any) -> dict[str, Any]:
    """Checked observables by name, from a name, a dict, or a list of names and dicts."""
    if isinstance(observables, (str, Mapping)):
        observables = [observables]
    remedy = 'name your own in a dict, as observables={"name": ...}.'
    if isinstance(observables, ufl.core.expr.Expr) or not isinstance(observables, Iterable):
        raise TypeError(f"observables must be a list or a dict; {remedy}")
    parsed: dict[str, Any] = {}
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


def _checked(problem: Problem, name: str, value: Any) -> Any:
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
        used = terminals([i.integrand() for i in value.integrals()], fd.Function)
        if not any(f is problem.real or f is problem.imag for f in used):
            raise ValueError(
                f"{label} does not depend on the solution; write it in terms of this problem's "
                "problem.real and problem.imag, or use DensityIntegral(weight)."
            )
    elif not callable(value):
        raise TypeError(f"{label} must be UFL, a DensityIntegral or a function of (real, imag).")
    return value


def _as_form(problem: Problem, label: str, value: Any) -> Any:
    if not isinstance(value, ufl.Form):
        return real_scalar(label, value, problem.mesh) * fd.dx(domain=problem.mesh)
    if value.arguments() or any(mesh is not problem.mesh for mesh in value.ufl_domains()):
        raise ValueError(f"{label} must be a form on this mesh with no test or trial function.")
    return value


class Meter:
    """Measures observables on the present state of a batch."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._problem = batch, batch.problem
        self._comm = batch.problem.mesh.comm
        self._weights: dict[DensityIntegral, tuple[Watch, Callable[[], Array], Array]] = {}

    def __call__(self, observables: Mapping[str, Any]) -> dict[str, Array]:
        """The values by name, with the samples on the last axis."""
        batch, count = self._batch, len(self._batch.samples)
        with _EVENT:
            self._problem.set_time(batch.t)
            strength = batch.data.nonlinearity()
            charge, potential, quartic = batch.kernels.density_integrals(
                batch.state, batch.data.potential(), quartic=bool(strength)
            )
            values, slow = {}, {}
            for name, observable in observables.items():
                if isinstance(observable, DensityIntegral):
                    local = batch.kernels.density_integrals(batch.state, self._weight(observable))[
                        1
                    ]
                elif not isinstance(observable, str):
                    slow[name] = observable
                    continue
                elif observable == "energy":
                    local = (self.squared_gradient(batch.state) - potential) / 2
                    local -= strength / 4 * quartic
                else:
                    local = charge if observable == "charge" else self._momentum()
                values[name] = total(self._comm, local)[..., :count]
            if slow:
                values.update(self._one_by_one(slow))
        return values

    @cached_property
    def _gradient(self) -> list[BatchMatrix]:
        return [BatchMatrix(d, 1, self._batch.size) for d in self._batch.operators.gradient]

    @cached_property
    def _penalty(self) -> BatchMatrix:
        return BatchMatrix(self._batch.operators.penalty, 1, self._batch.size)

    def squared_gradient(self, state: Array) -> Array:
        """This rank's share of u*Ku. Summing |Du|² avoids the cancellation in that product."""
        result = sum(d.squared_product(state) for d in self._gradient)
        if self._batch.operators.penalty is not None:
            result = result + self._penalty.products(state)[1]
        return np.asarray(result)

    def _momentum(self) -> Array:
        components = np.array([d.products(self._batch.state)[2] for d in self._gradient])
        return np.asarray(components[0]) if len(components) == 1 else components

    def _weight(self, integral: DensityIntegral) -> Array:
        if integral not in self._weights:
            evaluate = self._problem.quadrature.evaluator("The weight", [integral.weight])
            self._weights[integral] = Watch([integral.weight]), evaluate, evaluate()[:, 0]
        watch, evaluate, _ = self._weights[integral]
        if watch and anywhere(self._comm, watch.changed()):
            self._weights[integral] = watch, evaluate, evaluate()[:, 0]
            watch.accept()
        return self._weights[integral][2]

    def _one_by_one(self, observables: Mapping[str, Any]) -> dict[str, Array]:
        batch, problem = self._batch, self._problem
        values: dict[str, list[Array]] = {name: [] for name in observables}
        for lane in range(len(batch.samples)):
            for name, observable in observables.items():
                # Written anew each time, in case a user's function alters its arguments.
                batch.operators.write(batch.state[..., lane], problem.real, problem.imag)
                label = f'The observable "{name}" (sample {batch.samples[lane]}, t = {batch.t:g})'
                values[name].append(self._call(label, observable))
        for name, found in values.items():
            if len({value.shape for value in found}) > 1:
                raise ValueError(f'The observable "{name}" must always return the same shape.')
        return {name: np.stack(found, axis=-1) for name, found in values.items()}

    def _call(self, label: str, observable: Any) -> Array:
        problem = self._problem
        with guarded(self._comm):
            is_form = isinstance(observable, ufl.Form)
            value = observable if is_form else observable(problem.real, problem.imag)
        if isinstance(value, (ufl.Form, ufl.core.expr.Expr)):
            value = fd.assemble(_as_form(problem, label, value))
        arrays = [real_array(label, v) for v in self._comm.allgather(value)]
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


def density_space(problem: Problem) -> Any:
    """The space that holds |u|² exactly."""
    return spaces.dg_space(problem.mesh, 2 * problem.degree)


def nodal_density(problem: Problem, values: Array) -> Array:
    """|u|² at the nodes of ``density_space``, from nodal values (nodes, 2, samples)."""
    if "density_table" not in problem.cache:
        nodes = spaces.reference_nodes(density_space(problem))
        problem.cache["density_table"] = spaces.tabulate(problem.space, nodes)
    table, count = problem.cache["density_table"], values.shape[-1]
    cells = values.reshape(-1, table.shape[1], 2, count)
    return np.asarray((table @ cells[:, :, 0]) ** 2 + (table @ cells[:, :, 1]) ** 2).reshape(
        -1, count
    )
