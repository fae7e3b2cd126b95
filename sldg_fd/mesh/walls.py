"""Match the user's boundary conditions with the walls that a mesh has."""

from __future__ import annotations

import numbers
from collections.abc import Mapping

from ..support.firedrake_types import Mesh
from ..support.parallel import total
from ..support.private_api import wall_facets

_KINDS = ("dirichlet", "neumann")


def resolve_boundary(mesh: Mesh, boundary: object) -> str | tuple[int, ...]:
    """The markers of the Dirichlet walls, or "everywhere". All other walls are Neumann."""
    walls, marked = _walls(mesh)
    count = int(total(mesh.comm, len(walls)))
    present = sorted(marked)
    listing = f"The markers present are {present}." if present else "The mesh has no markers."
    if boundary is None:
        if count:
            raise ValueError(
                'The mesh has walls, but no boundary condition is named. Pass boundary="dirichlet"'
                f', "neumann" or a dict by marker, or use a periodic mesh. {listing} (A periodic '
                "Gmsh file of format 2.2 keeps only the seams that are in a physical group.)"
            )
        return ()
    if not isinstance(boundary, (str, Mapping)):
        raise TypeError('boundary must be "dirichlet", "neumann" or a dict of those by marker.')
    for kind in [boundary] if isinstance(boundary, str) else boundary.values():
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(
                f'Unknown boundary condition {kind!r}; use "dirichlet" or "neumann" (both are '
                "homogeneous). Periodicity comes from the mesh, and needs no condition."
            )
    if not count:
        raise ValueError("The mesh is periodic and has no walls; leave boundary out.")
    if isinstance(boundary, str):
        return "everywhere" if boundary == "dirichlet" else ()

    unknown = [m for m in boundary if not isinstance(m, numbers.Integral) or m not in marked]
    if unknown:
        raise ValueError(f"boundary names the unknown markers {unknown}. {listing}")
    by_kind = [
        set().union(*(marked[m] for m in boundary if boundary[m] == kind)) for kind in _KINDS
    ]
    bare = walls - by_kind[0] - by_kind[1]
    if total(mesh.comm, len(bare)):
        uncovered = [m for m in present if total(mesh.comm, len(marked[m] & bare))]
        if uncovered:
            raise ValueError(f"boundary gives no condition for the markers {uncovered}. {listing}")
        raise ValueError(
            f"Some walls carry no marker, so a dict cannot cover them. {listing} Mark all walls, "
            'or pass boundary="dirichlet" or "neumann".'
        )
    if total(mesh.comm, sum(len(marked[m]) for m in boundary)) > count:
        raise ValueError(f"Some walls carry two of the markers in boundary; name one. {listing}")
    return tuple(sorted(int(m) for m in boundary if boundary[m] == "dirichlet"))


def _walls(mesh: Mesh) -> tuple[set[int], dict[int, set[int]]]:
    """This rank's exterior facets, and those under each marker that has any on some rank."""
    walls, marked = wall_facets(mesh)
    # Markers on periodic seams and inner interfaces are listed too, but hold no walls.
    return walls, {m: facets for m, facets in marked.items() if total(mesh.comm, len(facets))}
