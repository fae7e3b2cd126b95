"""Meshes that cannot be used are refused, with the reason."""

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, assert_same_result, box_mesh, generic_problem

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


def write_gmsh(path, points, triangles, periodic=()):
    """Format 2.2. ``triangles`` has rows of (physical group, three nodes from 0)."""
    nodes = [f"{n + 1} {x} {y} 0" for n, (x, y) in enumerate(points)]
    cells = [
        f"{n + 1} 2 2 {g} 1 {a + 1} {b + 1} {c + 1}" for n, (g, a, b, c) in enumerate(triangles)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    lines += ["$Elements", len(cells), *cells, "$EndElements"]
    if periodic:
        pairs = [f"{a + 1} {b + 1}" for a, b in periodic]
        lines += ["$Periodic", 1, "1 2 1", len(pairs), *pairs, "$EndPeriodic"]
    if fd.COMM_WORLD.rank == 0:
        path.write_text("\n".join(map(str, lines)) + "\n")
    fd.COMM_WORLD.barrier()
    return fd.Mesh(str(path))


GRID = np.indices((5, 5)).reshape(2, -1).T / 4
TRIANGLES = [(1, n, n + side, n + 6) for n in range(20) if n % 5 < 4 for side in (5, 1)]


@pytest.mark.parallel([1, 2])
def test_cells_that_are_listed_twice(shared_path):
    for count in (1, 16, 32):
        again = [(2, *nodes) for _, *nodes in TRIANGLES[:count]]
        mesh = write_gmsh(shared_path / f"{count}.msh", GRID, TRIANGLES + again)
        with pytest.raises(ValueError, match="listed twice.*format 4.1"):
            sl.Problem(mesh, 1, 1.0, boundary="neumann")


@pytest.mark.parametrize("angle", [np.pi / 3, np.pi])
def test_a_sector_that_is_periodic_by_rotation(angle, tmp_path):
    points = (1 + GRID[:, :1]) * np.c_[np.cos(angle * GRID[:, 1]), np.sin(angle * GRID[:, 1])]
    seam = [(n + 4, n) for n in range(0, 25, 5)]
    mesh = write_gmsh(tmp_path / "sector.msh", points, TRIANGLES, seam)
    with pytest.raises(ValueError, match="periodic by a rotation"):
        sl.Problem(mesh, 1, 1.0, boundary="neumann")


def test_a_fold_is_still_called_one():
    mesh = fd.UnitSquareMesh(4, 4)
    x = mesh.coordinates.dat.data
    x[np.isclose(x, 0.5).all(axis=1)] = 0.9, 0.6
    with pytest.raises(ValueError, match="folded"):
        sl.Problem(mesh, 1, 1.0, boundary="neumann")


@pytest.mark.parallel(2)
def test_overlap_is_judged_by_the_halo_itself(shared_path):
    def run(mesh):
        return sl.run_ensemble(generic_problem(mesh), 0.01, 0.02, 2, 1)

    for cell in ("interval", "triangle", "quadrilateral"):
        result = run(box_mesh(cell, 5))
        result.save(shared_path / "result.h5")
        loaded = sl.load_result(shared_path / "result.h5")
        assert_same_result(run(loaded.mesh), result)
        onward = sl.MidpointStepper(sl.Problem(loaded.mesh, 2, loaded.mean_field), 0.01)
        charge = fd.assemble(sum(f**2 for f in result.mean_field) * fd.dx)
        assert advance(onward, 2).measure("charge") == pytest.approx(charge, rel=1e-11)
    none = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    with pytest.raises(ValueError, match="overlap"):
        sl.Problem(
            fd.UnitSquareMesh(4, 4, distribution_parameters=none), 1, 1.0, boundary="neumann"
        )
