"""What the quadrature misjudges of the potential's energy, beside a far finer rule."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from weakref import WeakKeyDictionary, proxy

import numpy as np
from ufl import as_ufl
from ufl.algebra import Sum

from ..cells.box_basis import BoxBasis
from ..cells.kernels import CellKernels
from ..expressions.data import Tracked
from ..expressions.formula import formula_of, function_of_time
from ..expressions.separation import separated
from ..mesh.features import TwoRules, may_have_features
from ..mesh.quadrature import Quadrature
from ..space import Space
from ..support.firedrake_types import Expr
from ..support.parallel import anywhere
from ..support.pieces import pieces
from ..support.types import Array

#: Beside the kinetic energy of a cell's shortest waves.
_NEGLIGIBLE = 1e-7

#: For each part f(t) g(x), what gives f as a function, and what gives the errors of g.
_Parts = list[tuple[Callable[[], Callable[[float], list[float]]], Tracked[Array | None]]]
_KNOWN: WeakKeyDictionary[Space, _Parts] = WeakKeyDictionary()


class QuadratureError:
    """A call covers the part that stands still, and each product f(t) g(x) in the potential."""

    def __init__(self, space: Space, kernels: CellKernels) -> None:
        self._kernels, equation = kernels, space.equation
        if space not in _KNOWN:
            _KNOWN[space] = _parts(proxy(space))
        self._parts, self._changes = _KNOWN[space], 0
        for _, find_blocks in self._parts:
            find_blocks()
        rest = (
            []
            if equation.potential is None
            else separated(equation.potential, equation.clock.constant).rest
        )
        self._moving = None
        if rest:
            blocks = partial(_error_blocks, reduce(Sum, rest), equation.quadrature, space)
            self._moving = cache(lambda t: blocks())

    @property
    def may_matter(self) -> bool:
        """False if the potential, as it is now, is known to be well integrated."""
        return any(find.is_stale or find() is not None for _, find in self._parts)

    def __call__(self, u: Array, t: float) -> Array | None:
        """This rank's share of the error in ∫Q|u|²; None if the potential is well integrated."""
        errors = []
        for factor, find_blocks in self._parts:
            # A script may assign to the potential in every step, so changes are followed ever less.
            is_stale = find_blocks.is_stale
            self._changes += is_stale
            if is_stale and not math.log2(self._changes).is_integer():
                continue
            blocks = find_blocks()
            if blocks is not None:
                errors.append(factor()(t)[0] * self._integrals(u, blocks))
        return reduce(np.add, errors) if errors else None

    def of_the_rest(self, u: Array, t: float) -> Array | None:
        """The same for a part that moves in any other way. It is dear, and t must be the time."""
        blocks = None if self._moving is None else self._moving(t)
        return None if blocks is None else self._integrals(u, blocks)

    def _integrals(self, u: Array, blocks: Array) -> Array:
        if blocks.ndim == 1:
            return self._kernels.density_integrals(u, blocks)
        return self._kernels.block_integrals(u, blocks)


def _parts(space: Space) -> _Parts:
    equation = space.equation
    if equation.potential is None:
        return []
    time, quadrature, comm = equation.clock.constant, equation.quadrature, equation.mesh.comm
    found = separated(equation.potential, time)
    still = [(as_ufl(1.0), reduce(Sum, found.still))] if found.still else []

    def in_time(factor: Expr) -> Callable[[float], list[float]]:
        return function_of_time([formula_of(factor, {"t": time})])

    return [
        (
            Tracked([f], partial(in_time, f), comm, time),
            Tracked([g], partial(_error_blocks, g, quadrature, space), comm),
        )
        for f, g in still + found.products
    ]


def _error_blocks(expression: Expr, quadrature: Quadrature, space: Space) -> Array | None:
    """The error of the quadrature, in the form of ``CellKernels.shared_blocks``.

    On a box, where those would be far larger than a state, it is the error's projection instead.
    """
    basis, comm = space.basis, space.comm
    if not may_have_features(expression, basis.space.ufl_element().degree()):
        return None
    rules, cells, block = TwoRules(quadrature, basis.space), basis.cells, basis.block
    values_in, is_a_box = rules.values_of(expression), isinstance(basis, BoxBasis)
    tables, scales = (None, None) if is_a_box else basis.table_at(rules.points)
    moments, lower, blocks = np.zeros((cells, block)), np.tril_indices(block), None
    for some in pieces(cells, len(rules.points)):
        values, reach = -space.sign * values_in(some), space.cell_stiffness[some, None]
        # A wall that the quadrature sees stops the wave, whatever its height is.
        seen = values[:, : rules.coarse]
        ceiling = seen.min(axis=1, keepdims=True) + reach
        values = np.where(
            seen.max(axis=1, keepdims=True) > ceiling, np.minimum(values, ceiling), values
        )
        signed = rules.errors(some, values)
        floor = _NEGLIGIBLE * reach[:, 0] + 1e-10 * np.abs(seen).max(axis=1)
        moments[some] = signed @ rules.table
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
