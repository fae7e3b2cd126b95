"""The private calls agree with the public ones, and a missing one gets a clear message."""

import sys
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake.functionspacedata import get_facet_node_list
from helpers import box_mesh, line_problem, phase

import sldg_fd as sl
from sldg_fd.mesh import spaces
from sldg_fd.support import private_api

MESSAGE = r"sldg_fd needs .*{}.*tested with Firedrake 2026\.10"


def test_a_missing_function(monkeypatch):
    problem = line_problem()
    monkeypatch.delattr(sys.modules["pyop2.compilation"], "load")
    with pytest.raises(ImportError, match=MESSAGE.format("pyop2.compilation.load")):
        sl.MidpointStepper(problem, 0.01)


@pytest.mark.parametrize(
    "function, name",
    [
        (private_api.has_overlap, "interior_facets"),
        (private_api.wall_facets, "exterior_facets"),
        (private_api.reference_nodes, "dual_basis"),
    ],
)
def test_a_missing_attribute(function, name):
    with pytest.raises(ImportError, match=MESSAGE.format(name)):
        function(SimpleNamespace())


@pytest.mark.parallel([1, 3])
def test_the_nodes_of_facets_are_firedrakes():
    for make in (
        lambda: fd.UnitIntervalMesh(1),
        lambda: fd.PeriodicUnitIntervalMesh(7),
        lambda: fd.UnitDiskMesh(1),
        lambda: fd.PeriodicUnitCubeMesh(3, 4, 3, hexahedral=True),
    ):
        space = fd.FunctionSpace(mesh := make(), "DG", 1)
        nodes = space.cell_node_map().values_with_halo
        expected = get_facet_node_list(mesh.topology, "interior_facets", nodes, None)
        np.testing.assert_array_equal(
            private_api.inner_facet_nodes(space).ravel(), expected.ravel()
        )


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_quick_order_of_vtk_nodes_writes_the_same_file(cell, tmp_path):
    field = fd.Function(spaces.dg_space(mesh := box_mesh(cell, 3), 3), name="f")
    field.interpolate(fd.sin(phase(mesh, (1, 2, 3))))
    fd.VTKFile(str(tmp_path / "usual.pvd")).write(field)
    with private_api.vtk_node_order():
        fd.VTKFile(str(tmp_path / "quick.pvd")).write(field)
    usual, quick = (next((tmp_path / name).iterdir()).read_bytes() for name in ("usual", "quick"))
    assert usual == quick
