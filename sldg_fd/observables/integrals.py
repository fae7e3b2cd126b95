"""Observables that are integrals over the domain."""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..cells.kernels import CellKernels
from ..equation import TermsOnMesh
from ..expressions.complex_data import ComplexData
from ..expressions.data import Tracked, is_function, real_scalar
from ..kernels.layout import StateLayout
from ..mesh import geometry, spaces
from ..mesh.features import missed_share, warn_of_features
from ..mesh.quadrature import Quadrature
from ..reading.functions import as_given_now
from ..support.firedrake_types import Data, Expr
from ..support.limits import MOST_WAVEVECTORS, check_count, check_free_memory
from ..support.names import place_of
from ..support.parallel import largest, total
from ..support.types import Array, Comm
from ..terms.base import Probe
from .kinds import BatchMeasurement, BatchObservable, as_vectors, frozen_array, vectors_text

_WEIGHT = "The weight of a DensityIntegral"


class DensityIntegral(BatchObservable):
    """The observable ∫ weight |u|², measured on a whole batch at once.

    It costs far less than the same integral written in UFL, which is assembled per sample.

    Args:
        weight: a real field.

    Example:
        >>> wanted = {"mine": sl.DensityIntegral(lambda x, y: x > 0)}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
    """

    def __init__(self, weight: Data) -> None:
        is_python = is_function(weight)
        self.weight: Any = as_given_now(weight) if is_python else real_scalar(_WEIGHT, weight)
        #: A stepper checks it at each measurement, and a function may be dear to interpolate.
        self._fields = WeakKeyDictionary[TermsOnMesh, tuple[object, Expr]]()

    definition = __essentials__ = property(lambda self: self.weight)

    def _on(self, equation: TermsOnMesh, label: str = _WEIGHT) -> Expr:
        if equation not in self._fields or self._fields[equation][0] is not self.weight:
            self._fields[equation] = self.weight, equation.read.real(label, self.weight, "position")
        return self._fields[equation][1]

    def check(self, label: str, equation: TermsOnMesh) -> None:
        self._on(equation, label)

    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        fields, comm = [self._on(equation)], equation.mesh.comm
        _check_features("the weight of a DensityIntegral", equation, fields)
        weight = Tracked(fields, equation.quadrature.evaluator("The weight", fields), comm)
        return lambda u: total(comm, kernels.density_integrals(u, weight()[:, 0]))

    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> Array | str:
        values = equation.quadrature.evaluate("The weight", [weight := self._on(equation)])
        return probe.formula(weight) or probe.own_scale(values, most=1.0)


class Overlap(BatchObservable):
    """The complex observable ∫ conj(f) u.

    Args:
        f: anything that ``Problem`` takes as ``initial``. A list of those gives a vector of
            overlaps, while a tuple of two is the real and the imaginary part of one field.

    Example:
        >>> wanted = {"mine": sl.Overlap(state)}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
    """

    def __init__(self, f: ComplexData | Sequence[ComplexData]) -> None:
        if isinstance(f, list) and not f:
            raise ValueError("Overlap got an empty list; give at least one field.")
        self._is_vector = isinstance(f, list)
        self._fields = as_given_now(f if self._is_vector else [f])
        self.size = 2 * len(self._fields)

    __essentials__ = property(lambda self: self._fields)

    def _parts(self, label: str, equation: TermsOnMesh) -> list[Expr]:
        pairs = (
            equation.read.pair(label, f, equation.function_space, equation.quadrature)
            for f in self._fields
        )
        return [part for pair in pairs for part in pair]

    def check(self, label: str, equation: TermsOnMesh) -> None:
        self._parts(label, equation)

    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        parts, comm = self._parts("An Overlap", equation), equation.mesh.comm
        _check_features("the field of an Overlap", equation, parts)
        evaluate = equation.quadrature.evaluator("An Overlap", parts)
        project = kernels.basis.project
        chosen = slice(None) if self._is_vector else 0
        rows = Tracked(parts, lambda: np.ascontiguousarray(project(evaluate()).T), comm)
        return lambda u: _overlaps(rows(), u, comm)[chosen]

    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> Array | str:
        parts = self._parts("An Overlap", equation)
        if equation.clock.drives(parts):
            return "; ".join(map(probe.text, parts))
        return probe.own_scale(equation.quadrature.evaluate("An Overlap", parts))


class Spectrum(BatchObservable):
    """The observable |∫ exp(-ik·x) u|² / volume, for each of some wavevectors k.

    Over all wavevectors of a periodic box, it adds up to the charge.

    Args:
        wavevectors: one row for each k. In 1D a flat list will do.

    Example:
        >>> wanted = {"mine": sl.Spectrum([[0, 0], [np.pi / 6, 0]])}
        >>> result = sl.run_ensemble(problem, 0.01, 0.05, samples=4, observables=wanted)
    """

    def __init__(self, wavevectors: ArrayLike) -> None:
        self._wavevectors = frozen_array("wavevectors", wavevectors)
        self.size = self._wavevectors.size
        count = len(np.atleast_1d(self._wavevectors))
        check_count("The number of wavevectors", count, MOST_WAVEVECTORS)

    wavevectors = __essentials__ = property(lambda self: self._wavevectors)

    def check(self, label: str, equation: TermsOnMesh) -> None:
        wavevectors = as_vectors(label, self.wavevectors, equation.dimension)[0]
        comm = equation.mesh.comm
        if (phase := _phase_across_a_cell(equation, wavevectors)) > (
            most := 4 * np.pi * (equation.degree + 1) * equation.dimension
        ):
            raise ValueError(
                f"{label} has a wave that turns by {phase:.3g} radians across a cell, far beyond "
                f"what the mesh holds; keep that below {most:.3g}, or refine the mesh."
            )
        # Twice its table, to leave room for the run.
        need = 32 * len(wavevectors) * spaces.cell_nodes(equation.function_space).size
        what = f"{label} with its {len(wavevectors)} wavevectors"
        check_free_memory(comm, need, what, "ask for fewer, or spread the mesh over more ranks")

    def measure_for(self, equation: TermsOnMesh, kernels: CellKernels) -> BatchMeasurement:
        wavevectors, chosen = as_vectors("A Spectrum", self.wavevectors, equation.dimension)
        basis, phase = kernels.basis, _phase_across_a_cell(equation, wavevectors)
        # The method's own rule is too coarse for short waves.
        rule = Quadrature(equation.mesh, equation.degree + 2 * math.ceil(0.35 * phase) + 10)
        table, comm = spaces.tabulate(equation.function_space, rule.reference_points), basis.comm
        rows = np.empty((2 * len(wavevectors), basis.size))
        for row, wavevector in zip(np.split(rows, len(wavevectors)), wavevectors):
            angles = rule.points @ wavevector
            waves = rule.weights * np.array([np.cos(angles), np.sin(angles)])
            nodal = waves.reshape(-1, len(table)) @ table
            row[...] = basis.on_nodal_values(nodal.reshape(2, basis.size))
        volume = total(comm, rule.weights.sum())
        return lambda u: np.abs(_overlaps(rows, u, comm)[chosen]) ** 2 / volume

    def fingerprint(self, equation: TermsOnMesh, probe: Probe) -> str:
        return vectors_text("spectrum", self.wavevectors)


def _check_features(name: str, equation: TermsOnMesh, fields: Sequence[Expr]) -> None:
    warn_of_features(name, missed_share(equation.quadrature, equation.function_space, fields))


def _phase_across_a_cell(equation: TermsOnMesh, wavevectors: Array) -> float:
    reach = np.abs(wavevectors).max(axis=0)
    return largest(equation.mesh.comm, geometry.cell_extents(equation.mesh) @ reach)


def _overlaps(rows: Array, u: Array, comm: Comm) -> np.ndarray:
    """``rows`` has the coefficients of the real and the imaginary part of each f in turn."""
    lanes = u.shape[-1]
    sums = total(comm, rows @ u.reshape(len(u), 2 * lanes)).reshape(-1, 2, 2, lanes)
    return np.asarray(sums[:, 0, 0] + sums[:, 1, 1] + 1j * (sums[:, 0, 1] - sums[:, 1, 0]))


class CrossOverlap(BatchObservable):
    """The complex observable ∫ conj(u) v, for two components of a system.

    Args:
        first, second: the names of u and of v.

    Example:
        >>> observables = {"coherence": sl.CrossOverlap("up", "down")}
    """

    size, is_of_a_system = 2, True

    def __init__(self, first: str, second: str) -> None:
        self._names = first, second

    __essentials__ = property(lambda self: self._names)

    def check(self, label: str, equation: Any) -> None:
        for name in self._names:
            place_of(name, equation.names)

    def measure_for(self, equation: Any, kernels: CellKernels) -> BatchMeasurement:
        places, comm = [place_of(name, equation.names) for name in self._names], equation.mesh.comm

        def measure(state: Array) -> np.ndarray:
            u, v = (kernels.layout.by_component(state)[place] for place in places)
            real, imag = total(
                comm, [StateLayout.products(w, v) for w in (u, StateLayout.times_i(u))]
            )
            return np.asarray(real + 1j * imag)

        return measure

    def fingerprint(self, equation: Any, probe: Probe) -> str:
        return f"overlap of {[place_of(name, equation.names) for name in self._names]}"
