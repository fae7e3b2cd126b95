"""Meshes that cannot be used are refused, with the reason."""

import firedrake as fd
import pytest

import sldg_fd as sl


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.PeriodicIntervalMesh(2, 1.0),
        lambda: fd.PeriodicIntervalMesh(1, 1.0),
        lambda: fd.PeriodicRectangleMesh(2, 5, 1, 1),
        lambda: fd.PeriodicRectangleMesh(5, 2, 1e-6, 1e-6, quadrilateral=True),
        lambda: fd.PeriodicRectangleMesh(5, 1, 1, 1, quadrilateral=True),
        lambda: fd.PeriodicBoxMesh(3, 3, 2, 1, 1, 1, hexahedral=True),
    ],
)
def test_folded_and_degenerate_meshes(make):
    mesh = make()
    with pytest.raises(ValueError, match="at least 3 cells"):
        sl.Problem(mesh, 1, 1.0)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: fd.UnitIcosahedralSphereMesh(1), "surfaces are not supported"),
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3), "Extruded"),
        (lambda: fd.UnitIntervalMesh(3), r"no boundary condition.*\[1, 2\]"),
        (lambda: "mesh.msh", "must be a Firedrake mesh"),
    ],
)
def test_unsupported_meshes(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sl.Problem(make(), 1, 1.0)
