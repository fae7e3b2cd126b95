"""What a quadrature misses of a field, beside a far finer rule.

It misplaces a jump inside a cell, and may not see a narrow feature at all.
"""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ..errors import ResolutionWarning, warn_accuracy
from ..expressions.calls import Approximation, Sampled
from ..expressions.formula import Leaf, evaluated, formula_of, leaves_of, parts_of
from ..support.firedrake_types import Expr, FunctionSpace
from ..support.parallel import shared_errors, total
from ..support.pieces import pieces
from ..support.types import Array
from . import spaces
from .quadrature import Quadrature

FIELD_LIMIT = 0.05
QUADRATURE_REMEDY = (
    "Put its jumps on facets, use cells smaller than its narrowest feature, or raise "
    "quadrature_degree."
)
#: On the whole mesh, if that is more than one further point along each axis of a cell.
_FINE_POINTS = 2**17


class TwoRules:
    """In each cell, the points of a quadrature and then those of a finer one.

    The finer one has fewer points if so many ``fields`` are to share the work.
    """

    def __init__(self, quadrature: Quadrature, space: FunctionSpace, fields: int = 1) -> None:
        self._quadrature, self._space = quadrature, space
        weights = quadrature.weights.reshape(-1, len(quadrature.reference_points))
        (self.cells, self.coarse), self.volumes = weights.shape, weights.sum(axis=1)
        self._shares = weights / self.volumes[:, None]
        all_cells = int(total(quadrature.mesh.comm, self.cells))
        points, self.fine_weights = _fine_rule(quadrature, _FINE_POINTS / (all_cells * fields))
        self.points = np.vstack([quadrature.reference_points, points])
        #: The basis functions of ``space`` at the points.
        self.table = spaces.tabulate(space, self.points)
        self._fit = np.linalg.pinv(self.table[: self.coarse]).T
        self._places = spaces.point_mapper(quadrature.mesh, self.points)

    def values_of(self, expression: Expr) -> Callable[[slice], Array]:
        """For some cells: the present values that the quadrature sees, and the true ones."""
        formula = formula_of(expression, {})
        readers = {leaf: self._reader(leaf) for leaf in leaves_of(formula)}

        def values(some: slice) -> Array:
            x = self._places(some)
            found = evaluated(formula, {leaf: read(some, x) for leaf, read in readers.items()})
            return np.broadcast_to(np.where(np.isfinite(found), found, 0.0), x.shape[:2])

        return values

    def _reader(self, leaf: Leaf) -> Callable[[slice, Array], Array]:
        if leaf.name.startswith("x_"):
            return lambda some, x: x[..., int(leaf.name[2:])]
        source = leaf.source
        if leaf.expression is source and _is_nodal(source):
            space = source.function_space()
            nodal = source.dat.data_ro_with_halos[spaces.cell_nodes(space)]
        else:
            space, values = self._space, self._quadrature.leaf_values(leaf)
            nodal = self._quadrature.projected(values, space)
        table = spaces.tabulate(space, self.points).T
        nodal = nodal.reshape(self.cells, len(table))

        def read(some: slice, x: Array) -> Array:
            values = nodal[some] @ table
            if isinstance(source, Sampled) and leaf.expression is source:
                called = slice(self.coarse * isinstance(source, Approximation), None)
                places = x[:, called].reshape(-1, x.shape[2])
                values[:, called] = source.now(places).reshape(len(x), -1)
            return np.asarray(values)

        return read

    def errors(self, some: slice, values: Array) -> Array:
        """Times any function at the points, they add up to the error in a cell's mean."""
        # Both rules integrate a polynomial, so without it a curved cell's Jacobian hardly counts.
        rest = values - values[:, : self.coarse] @ self._fit @ self.table.T
        rest[:, : self.coarse] *= -self._shares[some]
        rest[:, self.coarse :] *= self.fine_weights
        return np.asarray(rest)


def _is_nodal(source: Expr) -> bool:
    families = "Lagrange", "Discontinuous Lagrange", "Q", "DQ"
    return isinstance(source, fd.Function) and source.ufl_element().family() in families


def may_have_features(expression: Expr, degree: int) -> bool:
    """False if it is known to be smooth in each cell, as polynomials of that degree are."""
    formula = formula_of(expression, {})
    for leaf in leaves_of(formula):
        if leaf.name.startswith("x_") or isinstance(leaf.source, Sampled):
            return True
        if _is_nodal(leaf.source) and leaf.source.ufl_element().degree() > degree:
            return True
    return bool(leaves_of(formula)) and any(
        getattr(part, "name", "") == "if" for part in parts_of(formula)
    )


def missed_share(
    quadrature: Quadrature,
    space: FunctionSpace,
    fields: Sequence[Expr],
    density: Array | None = None,
) -> float:
    """The error in the integrals of some fields with the basis functions, beside their size.

    With a ``density`` at the points, the cells where that is large count for half.
    """
    if not any(may_have_features(field, space.ufl_element().degree()) for field in fields):
        return 0.0
    rules, comm = TwoRules(quadrature, space, len(fields)), quadrature.mesh.comm
    sums = np.zeros((2, rules.cells))
    for values_in in map(rules.values_of, fields):
        with shared_errors(comm):
            for some in pieces(rules.cells, len(rules.points)):
                values = values_in(some)
                sums[0, some] += np.abs(rules.errors(some, values) @ rules.table).sum(axis=1)
                sums[1, some] += np.abs(values[:, rules.coarse :]) @ rules.fine_weights
    weights = rules.volumes / total(comm, rules.volumes.sum())
    if density is not None:
        charges = (quadrature.weights * density).reshape(rules.cells, rules.coarse).sum(axis=1)
        weights = weights + charges / (float(total(comm, charges.sum())) or 1.0)
    error, size = total(comm, sums @ weights)
    return float(error / max(size, error, np.finfo(float).tiny))


def warn_of_features(name: str, share: float) -> bool:
    if share > FIELD_LIMIT:
        warn_accuracy(
            f"The mesh does not resolve {name}: the quadrature misjudges {share:.0%} of it. "
            f"{QUADRATURE_REMEDY}",
            ResolutionWarning,
        )
    return share > FIELD_LIMIT


def _fine_rule(quadrature: Quadrature, count: float) -> tuple[Array, Array]:
    """Points of the reference cell, and weights that add up to 1: Gauss rules on many panels."""
    dimension, per_panel = spaces.dimension(quadrature.mesh), quadrature.degree // 2 + 2
    panels = max(int(count ** (1 / dimension)) // per_panel, 1)
    nodes, weights = np.polynomial.legendre.leggauss(per_panel)
    line = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    index = np.indices([len(line)] * dimension).reshape(dimension, -1).T
    points, weights = line[index], np.tile(weights, panels)[index].prod(axis=1)
    if spaces.is_simplex(quadrature.mesh):  # collapse the cube onto it
        for axis in range(1, dimension):
            left = 1 - points[:, :axis].sum(axis=1)
            points[:, axis], weights = points[:, axis] * left, weights * left
    return points, weights / weights.sum()
