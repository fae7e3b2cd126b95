"""What the quadrature misjudges of a potential, beside a far finer rule.

It misplaces a jump inside a cell, and may not see a thin barrier at all.
"""

from collections.abc import Callable
from functools import partial, reduce
from weakref import WeakKeyDictionary, proxy

import numpy as np
from ufl import as_ufl
from ufl.algebra import Sum

from ..cells.box_basis import BoxBasis
from ..cells.kernels import CellKernels
from ..discrete.kinetic import Kinetic
from ..expressions.data import Tracked
from ..expressions.formula import Leaf, Operation, evaluated, formula_of, function_of_time, parts_of
from ..expressions.separation import separated
from ..mesh import spaces
from ..mesh.quadrature import Quadrature
from ..problem import Problem
from ..support.firedrake_types import Expr
from ..support.parallel import anywhere, total
from ..support.pieces import pieces
from ..support.types import Array

QUADRATURE_REMEDY = (
    "Put the jumps of the potential on facets, use cells smaller than its narrowest feature, or "
    "raise quadrature_degree."
)
#: On the whole mesh, if that is more than one further point along each axis of a cell.
_FINE_POINTS = 2**17
#: Beside the kinetic energy of a cell's shortest waves.
_NEGLIGIBLE = 1e-7

#: For each part f(t) g(x), what gives f as a function, and what gives the errors of g.
_Parts = list[tuple[Callable[[], Callable[[float], list[float]]], Tracked[Array | None]]]
_KNOWN: WeakKeyDictionary[Kinetic, _Parts] = WeakKeyDictionary()


class QuadratureError:
    """For the part of the potential that stands still, and each product f(t) g(x) in it."""

    def __init__(self, problem: Problem, kinetic: Kinetic, kernels: CellKernels) -> None:
        self._kernels = kernels
        if kinetic not in _KNOWN:
            _KNOWN[kinetic] = _parts(problem, proxy(kinetic))
        self._parts, self._changes = _KNOWN[kinetic], 0
        for _, find_blocks in self._parts:
            find_blocks()

    @property
    def may_matter(self) -> bool:
        """False if the potential, as it is now, is known to be well integrated."""
        return any(find.is_stale or find() is not None for _, find in self._parts)

    def __call__(self, u: Array, t: float) -> Array | None:
        """This rank's share of the error in ∫Q|u|²; None if the potential is well integrated."""
        errors = []
        for factor, find_blocks in self._parts:
            # A script may assign to the potential in every step, so changes are followed ever less.
            self._changes += (is_stale := find_blocks.is_stale)
            if is_stale and self._changes & (self._changes - 1):
                continue
            if (blocks := find_blocks()) is not None:
                kernels = self._kernels
                integrals = (
                    kernels.density_integrals if blocks.ndim == 1 else kernels.block_integrals
                )
                errors.append(factor()(t)[0] * integrals(u, blocks))
        return reduce(np.add, errors) if errors else None


def _parts(problem: Problem, kinetic: Kinetic) -> _Parts:
    if problem.potential is None:
        return []
    time, quadrature, comm = problem.time, problem.quadrature, problem.mesh.comm
    found = separated(problem.potential, time)
    still = [(as_ufl(1.0), reduce(Sum, found.still))] if found.still else []

    def in_time(factor: Expr) -> Callable[[float], list[float]]:
        return function_of_time([formula_of(factor, {"t": time})])

    return [
        (
            Tracked([f], partial(in_time, f), comm, time),
            Tracked([g], partial(_error_blocks, g, quadrature, kinetic), comm),
        )
        for f, g in still + found.products
    ]


def _error_blocks(expression: Expr, quadrature: Quadrature, kinetic: Kinetic) -> Array | None:
    """In the form of ``CellKernels.shared_blocks``.

    On a box, where those would be far larger than a state, it is the error's projection instead.
    """
    formula, basis = formula_of(expression, {}), kinetic.basis
    parts, comm = list(parts_of(formula)), basis.comm
    fields = [p for p in parts if isinstance(p, Leaf) and not p.name.startswith("x_")]
    axes = [p for p in parts if isinstance(p, Leaf) and p.name.startswith("x_")]
    if not axes and not any(isinstance(p, Operation) and p.name == "if" for p in parts):
        return None  # Functions are polynomials in each cell
    cells, block, coarse = basis.cells, basis.block, quadrature.reference_points
    points, weights = _fine_rule(quadrature, int(total(comm, cells)))
    both = np.vstack([coarse, points])
    table = spaces.tabulate(basis.space, both)
    coordinates = spaces.point_mapper(quadrature.mesh, both)
    nodal = {
        leaf: basis.to_nodes(basis.project(quadrature.leaf_values(leaf)[:, None]))
        for leaf in fields
    }
    shares = quadrature.weights.reshape(cells, len(coarse))
    shares = shares / basis.volumes[:, None]
    is_a_box = isinstance(basis, BoxBasis)
    tables, scales = (None, None) if is_a_box else basis.table_at(both)
    moments = np.zeros((cells, block))
    lower = np.tril_indices(block)
    blocks, fit = None, np.linalg.pinv(table[: len(coarse)]).T
    for some in pieces(cells, len(both)):
        x, reach = coordinates(some), kinetic.cell_stiffness[some, None]
        leaves = {leaf: x[..., int(leaf.name[2:])] for leaf in axes}
        leaves |= {leaf: v.reshape(cells, block)[some] @ table.T for leaf, v in nodal.items()}
        values = -kinetic.sign * np.broadcast_to(evaluated(formula, leaves), x.shape[:2])
        values = np.where(np.isfinite(values), values, 0.0)
        # A wall that the quadrature sees stops the wave, whatever its height is.
        seen = values[:, : len(coarse)]
        ceiling = seen.min(axis=1, keepdims=True) + reach
        values = np.where(
            seen.max(axis=1, keepdims=True) > ceiling, np.minimum(values, ceiling), values
        )
        # Both rules integrate a polynomial, so without it a curved cell's Jacobian hardly counts.
        values = values - values[:, : len(coarse)] @ fit @ table.T
        signed = values * np.c_[-shares[some], np.broadcast_to(weights, (len(x), len(weights)))]
        floor = _NEGLIGIBLE * reach[:, 0] + 1e-10 * np.abs(seen).max(axis=1)
        moments[some] = signed @ table
        is_rough = np.abs(moments[some]).max(axis=1) > floor
        moments[some] *= (is_rough * basis.volumes[some])[:, None]
        if tables is None or scales is None:
            continue
        for cell in some.start + np.flatnonzero(is_rough):
            if blocks is None:
                blocks = np.zeros((cells, len(lower[0])))
            own = tables[cell % len(tables)]
            matrix = own.T * signed[cell - some.start] @ own
            blocks[cell] = matrix[lower] * scales[cell] * basis.volumes[cell] / 2
    if not anywhere(comm, moments.any()):
        return None
    if is_a_box:
        return basis.at_points(basis.on_nodal_values(moments.reshape(1, -1)).T)[:, 0]
    return np.zeros((cells, len(lower[0]))) if blocks is None else blocks


def _fine_rule(quadrature: Quadrature, cells: int) -> tuple[Array, Array]:
    """Points of the reference cell, and weights that add up to 1: Gauss rules on many panels."""
    dimension, per_panel = spaces.dimension(quadrature.mesh), quadrature.degree // 2 + 2
    panels = max(int((_FINE_POINTS / cells) ** (1 / dimension)) // per_panel, 1)
    nodes, weights = np.polynomial.legendre.leggauss(per_panel)
    line = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    index = np.indices([len(line)] * dimension).reshape(dimension, -1).T
    points, weights = line[index], np.tile(weights, panels)[index].prod(axis=1)
    if spaces.is_simplex(quadrature.mesh):  # collapse the cube onto it
        for axis in range(1, dimension):
            left = 1 - points[:, :axis].sum(axis=1)
            points[:, axis], weights = points[:, axis] * left, weights * left
    return points, weights / weights.sum()
