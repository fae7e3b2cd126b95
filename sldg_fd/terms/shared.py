"""What the terms have in common that couple the components of a system."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl

from ..expressions.calls import CallFailure
from ..expressions.complex_data import split_complex
from ..expressions.data import is_function, real_scalar
from ..expressions.law_code import PART
from ..flows.mixtures import Reacting, SharedFlow, conserved_by
from ..mesh.quadrature import Quadrature
from ..reading.functions import as_given_now
from ..support.firedrake_types import Expr
from ..support.parallel import largest
from ..support.types import Array, Fingerprint
from .base import Probe, Setting, Term
from .local_function import LocalFunction, symbol

#: Data of time is also checked at these times, since much of it vanishes at 0.
_TRIAL_TIMES = 0.37, 1.93


def real_vector(name: str, values: Sequence[object], setting: Setting) -> Expr:
    """The real and the imaginary part of each value in turn."""
    parts = list[Any]()
    for value in (v[()] if isinstance(v, np.ndarray) and not v.ndim else v for v in values):
        if is_function(value):
            parts += setting.read.complex_parts(name, value, last_t="time")
        elif isinstance(value, numbers.Complex):
            parts += [value.real, value.imag]
        else:
            parts += split_complex(name, value) if hasattr(value, "ufl_shape") else [value, 0.0]
    checked = [real_scalar(name, part, setting.mesh) for part in parts]
    # Zeros stay as they are, so that a sparse matrix gives short formulas.
    kept = [0.0 if isinstance(p, numbers.Real) and not p else c for p, c in zip(parts, checked)]
    return setting.clock.unified(ufl.as_vector(kept))


class SharedTerm(Term):
    """It adds F_j(u) to i ∂u_j/∂t. ``forces`` gives those, from the complex components in UFL."""

    def __init__(self, forces: Callable[[list[Expr]], Sequence[object]], setting: Setting) -> None:
        names = [f"{PART}{index}" for index in range(2 * len(setting.names))]
        parts: list[Expr] = [symbol(setting.mesh, name) for name in names]
        found = forces([real + 1j * imag for real, imag in zip(parts[::2], parts[1::2])])
        vector = real_vector(self.keyword, found, setting)
        self.function = LocalFunction(self.keyword, vector, dict(zip(names, parts)))
        self.inputs, self._clock = self.function.inputs, setting.clock
        self.is_driven = setting.clock.drives(self.inputs)

    __essentials__ = property(lambda self: self.function.expression)

    def quadrature_degree(self, degree: int) -> int:
        return 0 if self.is_linear else 4 * degree

    def rates(self, density: Expr) -> list[Expr]:
        return list(self.function(fd.Constant(float(density) ** 0.5))) if self.is_driven else []

    def fields(self) -> list[Expr]:
        return self.function.fields()

    def evaluator(self, quadrature: Quadrature) -> Callable[[], SharedFlow]:
        present = self.function.evaluator(quadrature)
        sizes = len(self.function.symbols), quadrature.size, quadrature.mesh.comm
        in_time = []
        for t in _TRIAL_TIMES * self.is_driven:
            with self._clock.at(t), suppress(CallFailure):
                in_time.append(conserved_by(present(), *sizes))

        def evaluate() -> Reacting:
            self.function.refuse_unknown(law := present(), "a component")
            keeps_charge, has_energy = map(all, zip(*(in_time or [conserved_by(law, *sizes)])))
            flow = Reacting(self.keyword, law, keeps_charge, has_energy)
            flow.is_linear = self.is_linear
            return flow

        return evaluate

    def fingerprint(self, values: SharedFlow, probe: Probe) -> Fingerprint:
        return {self.keyword: probe.text(self.function.expression, **self.function.symbols)}


class MatrixTerm(SharedTerm):
    """One that a matrix gives. If that is the same everywhere, its flow is exact."""

    def __init__(self, entries: Expr, setting: Setting) -> None:
        self.entries, count = entries, len(setting.names)
        self._is_uniform = not ufl.domain.extract_domains(entries)
        if self._is_uniform:
            self._numbers = setting.clock.reader(list(entries), setting.mesh.comm)
        flat = [entries[2 * n] + 1j * entries[2 * n + 1] for n in range(count**2)]
        rows = [flat[count * j : count * (j + 1)] for j in range(count)]
        super().__init__(lambda u: [self.force(row, u, own) for row, own in zip(rows, u)], setting)

    @abstractmethod
    def force(self, row: list[Expr], u: list[Expr], own: Expr) -> Expr:
        """On the component ``own``, from its row of the matrix."""

    @abstractmethod
    def uniform_flow(self, matrix: np.ndarray) -> SharedFlow: ...

    @abstractmethod
    def asymmetry(self, matrices: np.ndarray) -> tuple[Array, str]:
        """How far they are from what they must be, and that in words."""

    @classmethod
    def checked(cls, value: object, setting: Setting) -> Self | None:
        if value is None:
            return None
        count, shape = len(setting.names), getattr(value, "ufl_shape", None)
        rows: Any
        if is_function(value):
            whole = as_given_now(value)
            rows = [[whole.entry((j, k), count) for k in range(count)] for j in range(count)]
        elif shape is None:
            rows = value.tolist() if isinstance(value, np.ndarray) else value
        else:
            rows = len(shape) == 2 and [list(value[j, :]) for j in range(shape[0])]  # type: ignore[index]
        if not (
            isinstance(rows, (list, tuple))
            and len(rows) == count
            and all(isinstance(r, (list, tuple, np.ndarray)) and len(r) == count for r in rows)
        ):
            raise ValueError(
                f"{cls.keyword} must be a {count} by {count} matrix, as a list of rows, with a row "
                f"and a column for each of the components {list(setting.names)}."
            )
        return cls(real_vector(cls.keyword, [e for row in rows for e in row], setting), setting)

    def _matrices(self, quadrature: Quadrature) -> np.ndarray:
        """One for all points, or one for each."""
        if self._is_uniform:
            values = np.array(self._numbers())
            if not np.isfinite(values).all():
                raise ValueError(f"{self.keyword} is NaN or infinite at t = {self._clock.now:g}.")
        else:
            values = quadrature.evaluate(self.keyword, list(self.entries))
        count, comm = len(self.function.symbols) // 2, quadrature.mesh.comm
        matrices = values.reshape(-1, count, count, 2) @ [1, 1j]
        gaps, wanted = self.asymmetry(matrices)
        if largest(comm, gaps) > 1e-12 * largest(comm, np.abs(matrices)):
            raise ValueError(f"{self.keyword} must be {wanted}.")
        return np.asarray(matrices)

    def check_on(self, quadrature: Quadrature, degree: int, density: Array) -> None:
        for t in (0.0, *_TRIAL_TIMES * self.is_driven):
            with self._clock.at(t), suppress(CallFailure):
                self._matrices(quadrature)

    def evaluator(self, quadrature: Quadrature) -> Callable[[], SharedFlow]:
        if self._is_uniform:
            return lambda: self.uniform_flow(self._matrices(quadrature)[0])
        general = super().evaluator(quadrature)

        def evaluate() -> SharedFlow:
            if not ((flow := general()).keeps_charge and flow.has_energy):
                self._matrices(quadrature)
            return flow

        return evaluate
