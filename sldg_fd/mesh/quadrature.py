"""The quadrature points of a mesh, where all data is evaluated."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np

from ..errors import warn_accuracy
from ..expressions.calls import Called
from ..expressions.data import (
    Tracked,
    Watch,
    as_in_format_3,
    real_scalar,
    rewritten,
    terminals,
    value_of,
    with_all_its_constants,
    with_numbers_as_data,
    without_interpolations,
)
from ..expressions.formula import Leaf, evaluated, formula_of, leaves_of, parts_of
from ..expressions.ties import Ties
from ..expressions.wide_range import in_wide_range
from ..support.firedrake_types import Constant, Expr, Function, FunctionSpace, Mesh
from ..support.parallel import anywhere, free_garbage, shared_errors, total
from ..support.private_api import refresh_halos
from ..support.types import Array, Indices
from . import spaces
from .geometry import bounding_box
from .locate import values_at
from .tetrahedron_rules import symmetric_rule

_SLANT = np.array([7919.37, 6841.71, 5003.19])


class Quadrature:
    """A rule of at least ``degree`` on every cell. Point arrays are flat, cell after cell.

    If it is ``lazy``, they are made when they are first asked for, by all ranks together.
    """

    def __init__(self, mesh: Mesh, degree: int, lazy: bool = False) -> None:
        self.mesh, self.degree = mesh, degree
        #: Along an axis of an interval, a quadrilateral or a hexahedron.
        self.points_a_side = degree // 2 + 1
        self._coordinates = Watch([mesh.coordinates])
        self.settles_ties = True
        #: Whether it reads users' functions as the releases up to format 3 did.
        self.reads_as_format_3 = False
        on_tetrahedra = spaces.is_simplex(mesh) and spaces.dimension(mesh) == 3
        scheme = symmetric_rule(degree) if on_tetrahedra and degree > 2 else "default"
        cell = mesh.ufl_cell()
        if spaces.is_simplex(mesh):
            self._element = fd.FiniteElement("Quadrature", cell, degree, quad_scheme=scheme)
        else:  # hexahedra have no Quadrature element, but these nodes are the Gauss points
            self._element = fd.FiniteElement("DQ", cell, degree // 2, variant="spectral")
        self.dx = fd.dx(domain=mesh, degree=degree, scheme=scheme)
        if not lazy:
            _ = self.weights

    @cached_property
    def space(self) -> FunctionSpace:
        return fd.FunctionSpace(self.mesh, self._element)

    @cached_property
    def reference_points(self) -> Array:
        return spaces.reference_nodes(self.space)

    @cached_property
    def _order(self) -> Indices:
        return spaces.cell_nodes(self.space).ravel()

    @property
    def size(self) -> int:
        return self._order.size

    @cached_property
    def weights(self) -> Array:
        whole = fd.assemble(fd.TestFunction(self.space) * self.dx)
        return np.asarray(whole.dat.data_ro[self._order])

    @cached_property
    def points(self) -> Array:
        points = spaces.physical_points(self.mesh, self.reference_points)
        return points.reshape(self.size, spaces.dimension(self.mesh))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The mesh's lower and upper corner."""
        return bounding_box(self.mesh)

    @cached_property
    def cell_width(self) -> float:
        """h = (volume / cells)^(1 / dimension), over all ranks."""
        cells = self.size // len(self.reference_points)
        volume, cells = total(self.mesh.comm, [self.weights.sum(), cells])
        return float((volume / cells) ** (1 / spaces.dimension(self.mesh)))

    @cached_property
    def distinct_cells(self) -> int:
        """1 if all of this rank's cells are affine, so that they share tables; else their count."""
        weights = self.weights.reshape(-1, len(self.reference_points))
        shares = weights / weights.sum(axis=1, keepdims=True)
        return 1 if np.allclose(shares, shares[:1], rtol=1e-12, atol=0) else len(weights)

    def check_mesh_unmoved(self) -> None:
        if anywhere(self.mesh.comm, self._coordinates.changed()):
            raise ValueError(
                "The mesh coordinates changed after the Problem was built; move the mesh "
                "first, or build a new Problem."
            )

    def integrate(self, values: Array) -> Array:
        return total(self.mesh.comm, self.weights @ values)

    def projected(self, values: np.ndarray, space: FunctionSpace) -> np.ndarray:
        """The nodal values of the L² projection of values at the points."""
        table = spaces.tabulate(space, self.reference_points)
        weights = self.weights.reshape(-1, len(table), 1)[: self.distinct_cells]
        tested = (weights * table).transpose(0, 2, 1)
        columns = values.reshape(max(len(weights), 1), -1, len(table)).transpose(0, 2, 1)
        return np.linalg.solve(tested @ table, tested @ columns).transpose(0, 2, 1)

    def scattered(self, count: int) -> Callable[[Array], Array]:
        """From values at the points to those at so many, the same on any layout and all ranks."""
        (lower, upper), comm = self.box, self.mesh.comm
        keys = ((self.points - lower) / (upper - lower) @ _SLANT[: len(lower)] + 0.137) % 1
        own = np.argsort(keys)[:count]
        order = np.argsort(np.concatenate(comm.allgather(keys[own])))[:count]
        return lambda values: np.concatenate(comm.allgather(values[own]))[order]

    def transferred(self, name: str, parts: Sequence[Function]) -> np.ndarray:
        """At the points, a complex field from another mesh, or 0 where that mesh does not reach."""
        other = parts[0].function_space().mesh()
        if spaces.dimension(other) != spaces.dimension(self.mesh):
            raise ValueError(f"{name} is a state of another dimension than the mesh.")
        everyones = other.comm.allgather(self.points)
        first = sum(map(len, everyones[: other.comm.rank]))
        found = values_at(parts, np.concatenate(everyones))[first : first + self.size]
        values = np.nan_to_num(found) @ [1, 1j]
        theirs = Quadrature(other, 2 * parts[0].ufl_element().degree())
        before = theirs.integrate(np.square(theirs.evaluate(name, parts)).sum(axis=1))
        if abs((after := self.integrate(np.abs(values) ** 2)) - before) > 0.01 * before:
            warn_accuracy(
                f"{name} has the charge {before:.4g} on its own mesh, but {after:.4g} on this one, "
                "which does not cover it or is too coarse for it."
            )
        return np.asarray(values)

    @cached_property
    def _ties(self) -> Ties:
        return Ties(self.mesh, np.abs(self.box).max(axis=0))

    def settled(self, expression: Expr) -> Expr:
        """What to evaluate for ``expression``, so that its jumps do not depend on the partition."""
        return self._ties.settled(expression) if self.settles_ties else expression

    def leaving_ties_to_roundoff(self) -> Quadrature:
        """The same rule, with expressions compiled just as they are written."""
        twin = copy.copy(self)
        twin.settles_ties = False
        return twin

    def as_in_format_3(self) -> Quadrature:
        """The same rule, with that release's fields for arrays and for called functions."""
        twin = copy.copy(self)
        twin.reads_as_format_3 = True
        return twin

    def evaluator(
        self, name: str, expressions: Sequence[Expr], time: Constant | None = None
    ) -> Callable[[], Array]:
        """A function that gives the present values of scalar expressions: (points, expressions).

        ``time`` is a Constant in them that will differ at each call.
        """
        in_doubles = self._interpolator(expressions, time)

        def evaluate() -> Array:
            values = in_doubles()
            if anywhere(self.mesh.comm, not np.isfinite(values).all()):
                for column, expression in zip(values.T, expressions):
                    self._mend_overflow(column, expression)
                if anywhere(self.mesh.comm, not np.isfinite(values).all()):
                    raise ValueError(
                        f"{name} is NaN or infinite somewhere on the mesh; look for a division by "
                        "zero, a root or logarithm of a negative number, or a gap in the data."
                    )
            return values

        return evaluate

    def _mend_overflow(self, values: Array, expression: Expr) -> None:
        if anywhere(self.mesh.comm, (faulty := ~np.isfinite(values)).any()):
            formula = formula_of(expression, {})
            leaves = {
                part: self.leaf_values(part)[faulty]
                for part in parts_of(formula)
                if isinstance(part, Leaf)
            }
            values[faulty] = in_wide_range(formula, leaves, int(faulty.sum()))

    def leaf_values(self, leaf: Leaf) -> Array:
        if leaf.name.startswith("x_"):
            return self.points[:, int(leaf.name[2:])]
        return self._interpolator([leaf.expression])()[:, 0]

    def _interpolator(
        self, expressions: Sequence[Expr], time: Constant | None = None
    ) -> Callable[[], Array]:
        if self.reads_as_format_3:
            expressions = [rewritten(each, as_in_format_3) for each in expressions]
        called = terminals(expressions, Called)
        needs_calls = any(each.call.moves or not self.reads_as_format_3 for each in called)
        # A call of Firedrake takes as long as several steps on a small mesh.
        if needs_calls or (time is not None and all(map(_is_plain, expressions))):
            return self._by_numpy(expressions, time)
        return self._by_firedrake(expressions)

    def _by_numpy(self, expressions: Sequence[Expr], time: Constant | None) -> Callable[[], Array]:
        points, comm, others = self.points, self.mesh.comm, dict[Expr, Callable[[], Array]]()
        names = {} if time is None else {"t": time}
        formulas = Tracked(
            expressions, lambda: [formula_of(e, names) for e in expressions], comm, time
        )

        def values_of(leaf: Leaf) -> Array | float:
            if leaf.source is time:
                return value_of(time)
            if isinstance(leaf.source, Called):
                with shared_errors(comm):
                    return leaf.source.now(points) if len(points) else np.zeros(0)
            if leaf.name.startswith("x_"):
                return self.leaf_values(leaf)
            if leaf.expression not in others:
                others[leaf.expression] = self._by_firedrake([leaf.expression])
            return others[leaf.expression]()[:, 0]

        def evaluate() -> Array:
            values = np.empty((len(points), len(expressions)))
            for column, formula in zip(values.T, formulas()):
                leaves = {leaf: values_of(leaf) for leaf in leaves_of(formula)}
                column[:] = evaluated(formula, leaves)
            return values

        return evaluate

    def _by_firedrake(self, expressions: Sequence[Expr]) -> Callable[[], Array]:
        count, functions = len(expressions), terminals(expressions, fd.Function)
        space = fd.VectorFunctionSpace(self.mesh, self._element, dim=count)
        parts, interpolations = zip(*map(without_interpolations, expressions))
        inner = [(fd.get_interpolator(node), f) for pairs in interpolations for node, f in pairs]
        if self.settles_ties:  # else the round-off of literal numbers must stay
            parts = tuple(map(with_numbers_as_data, parts))
        # Interpolation wants a mesh in the expression, and a kernel that writes every entry.
        zero = fd.Constant(0.0) * fd.SpatialCoordinate(self.mesh)[0]
        entries = [with_all_its_constants(self.settled(part)) + zero for part in parts]
        operator = fd.interpolate(fd.as_vector(entries), space)
        interpolator = fd.get_interpolator(operator)

        def evaluate() -> Array:
            free_garbage(self.mesh.comm)
            refresh_halos(functions)
            for first, function in inner:
                first.assemble(tensor=function)
            target = interpolator.assemble()
            return np.asarray(target.dat.data_ro.reshape(-1, count).take(self._order, axis=0))

        return evaluate

    def evaluate(self, name: str, expressions: Sequence[Expr]) -> Array:
        return self.evaluator(name, expressions)()

    def try_to_evaluate(self, expression: Expr) -> Array | None:
        """The values of one part of some data, unless it is on another mesh or has gaps."""
        try:
            return self.evaluate("A part", [real_scalar("A part", expression, self.mesh)])[:, 0]
        except ValueError:
            return None


def _is_plain(expression: Expr) -> bool:
    """Whether it is a formula in the coordinates, with no jump that could lie on a point."""
    return not terminals([expression], fd.Function) and all(
        part.name.startswith("x_") if isinstance(part, Leaf) else part.name not in ("if", "atan2")
        for part in parts_of(formula_of(expression, {}))
    )
