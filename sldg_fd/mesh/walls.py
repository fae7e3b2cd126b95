"""Match the user's boundary conditions with the walls that a mesh has."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..support.firedrake_types import Expr, Form, Mesh
from ..support.parallel import anywhere
from ..support.private_api import wall_facets
from .facets import facet_indicator

_KINDS = ("dirichlet", "neumann")
_OTHERWISE = "otherwise"


@dataclass(frozen=True, eq=False)
class Walls:
    """Where the Dirichlet walls are. All other walls are Neumann."""

    mesh: Mesh
    #: For each of this rank's ``wall_facets``.
    is_dirichlet: np.ndarray
    #: "everywhere", or markers that do not overlap.
    dirichlet_markers: str | tuple[int, ...] = ()
    #: 1 or 0 on each wall of those, if markers cannot tell the two kinds apart.
    indicator: Expr | float = 1.0

    def over_dirichlet(self, integrand: Expr, degree: int) -> Form | int:
        """The integral over the Dirichlet walls; 0 if there are none."""
        if not self.dirichlet_markers:
            return 0
        measure = fd.ds(self.dirichlet_markers, domain=self.mesh, degree=degree)
        return self.indicator * integrand * measure


def resolve_boundary(mesh: Mesh, boundary: object) -> Walls:
    facets, marked = wall_facets(mesh)
    # Markers on periodic seams and inner interfaces are listed too, but hold no walls.
    marked = {marker: mask for marker, mask in marked.items() if anywhere(mesh.comm, mask.any())}
    has_walls = anywhere(mesh.comm, len(facets))
    listing = f"The markers present are {sorted(marked)}." if marked else "The mesh has no markers."
    if boundary is None:
        if has_walls:
            raise ValueError(
                'The mesh has walls, but no boundary condition is named. Pass boundary="dirichlet"'
                f', "neumann" or a dict by marker, or use a periodic mesh. {listing} (A periodic '
                "Gmsh file of format 2.2 keeps only the seams that are in a physical group.)"
            )
        return Walls(mesh, np.zeros(0, bool))
    if not isinstance(boundary, (str, Mapping)):
        raise TypeError('boundary must be "dirichlet", "neumann" or a dict of those by marker.')
    kinds = {_OTHERWISE: boundary} if isinstance(boundary, str) else dict(boundary)
    for kind in kinds.values():
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(
                f'Unknown boundary condition {kind!r}; use "dirichlet" or "neumann" (both are '
                "homogeneous). Periodicity comes from the mesh, and needs no condition."
            )
    if not has_walls:
        raise ValueError("The mesh is periodic and has no walls; leave boundary out.")
    otherwise = kinds.pop(_OTHERWISE, None)
    named = {int(m): kinds[m] for m in kinds if isinstance(m, numbers.Integral) and m in marked}
    if unknown := [marker for marker in kinds if marker not in named]:
        raise ValueError(
            f'boundary names the unknown markers {unknown}. {listing} The key "{_OTHERWISE}" '
            "stands for all walls that no other key names. A marker inside the domain or on a "
            "periodic seam names no wall, so leave it out."
        )

    def having(wall_mask: np.ndarray) -> list[int]:
        return [m for m in sorted(marked) if anywhere(mesh.comm, (marked[m] & wall_mask).any())]

    dirichlet, neumann = (
        sum((marked[m] for m in named if named[m] == kind), np.zeros(len(facets), dtype=int))
        for kind in _KINDS
    )
    if clashing := [marker for marker in having(dirichlet * neumann > 0) if marker in named]:
        raise ValueError(
            f"The markers {clashing} share walls, but their conditions differ. Name only the "
            f'smaller patch, and give the other walls the key "{_OTHERWISE}". {listing}'
        )
    rest = dirichlet + neumann == 0
    any_rest = anywhere(mesh.comm, rest.any())
    if any_rest and otherwise is None:
        missing = f"the markers {bare}" if (bare := having(rest)) else "the walls with no marker"
        raise ValueError(
            f"boundary gives no condition for {missing}. {listing} Name them all, or add the key "
            f'"{_OTHERWISE}" for the rest.'
        )
    if not (any_rest and otherwise == "dirichlet") and not anywhere(
        mesh.comm, (dirichlet > 1).any()
    ):
        markers = sorted(m for m in named if named[m] == "dirichlet")
        return Walls(mesh, dirichlet > 0, tuple(markers))
    chosen = (dirichlet > 0) | (rest & (otherwise == "dirichlet"))
    if not anywhere(mesh.comm, not chosen.all()):
        return Walls(mesh, chosen, "everywhere")
    return Walls(mesh, chosen, "everywhere", facet_indicator(mesh, facets[chosen]))
