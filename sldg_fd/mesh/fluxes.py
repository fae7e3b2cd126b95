"""The side that each flux comes from, and the cells that this leaves without a gradient."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from ufl import conditional, dot

from ..support.firedrake_types import Expr, Mesh
from ..support.parallel import anywhere
from . import spaces
from .facets import facet_indicator, facet_space, on_this_facet
from .walls import Walls

# A facet this close to parallel to the flux direction counts as parallel: far above the
# round-off in any normal, so that both of its cells and all ranks agree.
PARALLEL = 1e-6


def leaves(direction: Sequence[float], n: Expr) -> Expr:
    """1 where ``direction`` leaves through the unit normal ``n``, and 0 where it enters.

    On a facet parallel to the direction, the first nonzero component of ``n`` decides.
    """
    crossing = n[len(direction) - 1]
    for axis in reversed(range(len(direction) - 1)):
        crossing = conditional(abs(n[axis]) > PARALLEL, n[axis], crossing)
    along = dot(fd.Constant(direction), n)
    return conditional(conditional(abs(along) > PARALLEL, along, crossing) > 0, 1.0, 0.0)


def opposed_inflows(
    mesh: Mesh, direction: Sequence[float], walls: Walls, quadrature_degree: int
) -> Expr | None:
    """1 on both of two opposite facets of a cell if the flux enters through both; None if nowhere.

    The gradient in such a cell takes neither trace from the cell itself, so it cannot see the
    cell's highest polynomial across those facets. That would be a false mode of low energy.
    It takes quadrilaterals or hexahedra; affine ones never have such facets.
    """
    n, space = fd.FacetNormal(mesh), facet_space(mesh)
    inflow = (1 - leaves(direction, n)) * on_this_facet(mesh, fd.TestFunction(space))
    form = (inflow("+") + inflow("-")) * fd.dS(domain=mesh, degree=quadrature_degree)
    form += walls.over_dirichlet(inflow, quadrature_degree)  # a Neumann wall's trace is the cell's
    enters = spaces.nodal_values(fd.assemble(form))[:, 0] > 0
    opposed = np.repeat(enters[:, ::2] & enters[:, 1::2], 2, axis=1)
    if not anywhere(mesh.comm, opposed.any()):
        return None
    return facet_indicator(mesh, np.argwhere(opposed))
