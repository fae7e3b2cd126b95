"""Dirichlet and Neumann walls, against standing waves."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    advance,
    assert_same_result,
    box_mesh,
    component_of,
    distance,
    fields,
    generic_problem,
    phase,
)
from scipy.special import jn_zeros, jnp_zeros

import sldg_fd as sl


def standing_wave_error(mesh, degree, shape, eigenvalue, boundary, dt=5e-3):
    """The L² error in space alone, averaged over time, since it beats."""
    stepper = sl.MidpointStepper(sl.Problem(mesh, degree, shape, boundary=boundary), dt)
    errors = []
    for step in range(10, 70, 10):
        angle = fd.Constant(2 * step * np.arctan(eigenvalue * dt / 2))
        exact = shape * fd.cos(angle), shape * fd.sin(angle)
        errors.append(distance(fields(advance(stepper, 10)), exact))
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(
    "cell, degree, sizes",
    [
        ("interval", 1, (16, 32)),
        ("interval", 2, (16, 32)),
        ("triangle", 2, (6, 12)),
        ("quadrilateral", 2, (6, 12)),
        ("hexahedron", 1, (4, 8)),
    ],
)
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_order_on_a_box(cell, degree, sizes, boundary):
    errors, shift = [], fd.Constant(0.0 if boundary == "dirichlet" else np.pi / 2)
    for size in sizes:
        mesh = box_mesh(cell, size, np.pi, periodic=False)
        shape = np.prod([fd.sin(x + shift) for x in fd.SpatialCoordinate(mesh)])
        errors.append(standing_wave_error(mesh, degree, shape, DIMENSIONS[cell], boundary))
    assert np.log2(errors[0] / errors[1]) > degree + 1 - 0.25


def test_mixed_walls_on_a_mesh_that_is_periodic_in_x():
    errors = []
    for size in (6, 12):
        mesh = fd.PeriodicRectangleMesh(2 * size, size, 2 * np.pi, np.pi, direction="x")
        x, y = fd.SpatialCoordinate(mesh)
        shape, boundary = fd.cos(x + 1) * fd.cos(1.5 * y), {3: "neumann", 4: "dirichlet"}
        errors.append(standing_wave_error(mesh, 2, shape, 1 + 1.5**2, boundary))
    assert np.log2(errors[0] / errors[1]) > 2.75


def curved_disk(refinement):
    straight = fd.UnitDiskMesh(refinement)
    space, x = fd.VectorFunctionSpace(straight, "CG", 2), fd.SpatialCoordinate(straight)
    coordinates = fd.Function(space).interpolate(x)
    fd.DirichletBC(space, x / fd.sqrt(fd.dot(x, x) + 1e-300), "on_boundary").apply(coordinates)
    return fd.Mesh(coordinates)


@pytest.mark.parametrize("boundary, zeros", [("dirichlet", jn_zeros), ("neumann", jnp_zeros)])
@pytest.mark.parametrize("make, order", [(fd.UnitDiskMesh, 2), (curved_disk, 3)])
def test_bessel_modes_of_a_disk(boundary, zeros, make, order):
    root, errors = zeros(1, 1)[0], []
    for refinement in (2, 3):
        mesh = make(refinement)
        x, y = fd.SpatialCoordinate(mesh)
        radius = fd.sqrt(x**2 + y**2)
        shape = fd.bessel_J(1, fd.Constant(root) * radius) * x / radius
        errors.append(standing_wave_error(mesh, 2, shape, root**2, boundary))
    assert np.log2(errors[0] / errors[1]) > order - 0.3 and errors[1] < 0.02


@pytest.mark.parametrize(
    "boundary, message",
    [
        ({3: "neumann", 4: "neumann", 7: "neumann"}, r"unknown markers \[7\].*\[3, 4\]"),
        ({1: "neumann", 3: "neumann", 4: "neumann"}, r"unknown markers \[1\].*\[3, 4\]"),
        ({3: "neumann"}, r"no condition for the markers \[4\].*\[3, 4\]"),
        ("periodic", "Unknown boundary condition"),
        ({3: "neumann", 4: 0.0}, "Unknown boundary condition"),
    ],
)
def test_markers_are_checked(boundary, message):
    with pytest.raises(ValueError, match=message):
        generic_problem(fd.PeriodicRectangleMesh(3, 3, 1, 1, direction="x"), boundary=boundary)


def test_otherwise_means_all_walls_that_are_not_named():
    for cell in CELLS:
        mesh = box_mesh(cell, 3, periodic=False)
        markers = range(1, 2 * DIMENSIONS[cell] + 1)
        for first, rest in (("dirichlet", "neumann"), ("neumann", "dirichlet")):
            short = sl.Problem(mesh, 1, 1.0, boundary={2: first, "otherwise": rest})
            spelt_out = sl.Problem(mesh, 1, 1.0, boundary=dict.fromkeys(markers, rest) | {2: first})
            probe = fd.exp(phase(mesh, (0.1, 0.2, 0.3)))
            areas = [
                fd.assemble(component_of(p).walls.over_dirichlet(probe, 4))
                for p in (short, spelt_out)
            ]
            assert areas[0] == pytest.approx(areas[1], rel=1e-13)


def patched_square(comm):
    """The left wall, 1, has the patches 7 and 8, which overlap; 9 is the part that is not 7."""
    square = fd.UnitSquareMesh(4, 4, comm=comm)
    x, y = fd.SpatialCoordinate(square)
    patches = [
        fd.Function(fd.FunctionSpace(square, "HDiv Trace", 0)).interpolate(
            fd.conditional(fd.And(x < 1e-9, abs(y - fd.Constant(middle)) < 0.25), 1, 0)
        )
        for middle in (0.25, 0.5, 0.75)
    ]
    return fd.RelabeledMesh(square, patches, [7, 8, 9])


@pytest.mark.parallel([1, 2])
def test_patches_that_overlap():
    mesh, d, n = patched_square(fd.COMM_WORLD), "dirichlet", "neumann"

    def run(boundary):
        return sl.run_ensemble(generic_problem(mesh, boundary=boundary), 1e-3, 3e-3, 2, 1)

    assert_same_result(run({7: d, "otherwise": n}), run({7: d, 9: n, 2: n, 3: n, 4: n}))
    assert_same_result(run({7: n, "otherwise": d}), run({7: n, 9: d, 2: d, 3: d, 4: d}))
    assert_same_result(run({7: d, 8: d, 9: d, "otherwise": n}), run({1: d, "otherwise": n}))
    assert_same_result(run({"otherwise": d}), run(d))
    for boundary, message in [
        ({7: d, 1: n, "otherwise": n}, r"markers \[1, 7\] share walls"),
        ({7: d, 2: n, 3: n, 4: n}, 'add the key "otherwise"'),
        ({7: d, "else": n}, 'The key "otherwise"'),
    ]:
        with pytest.raises(ValueError, match=message):
            run(boundary)


def test_walls_without_any_marker():
    square = fd.UnitSquareMesh(3, 3)
    for marker in (2, 3, 4):
        square.topology_dm.clearLabelStratum("Face Sets", marker)
    bare = fd.Mesh(square.topology_dm.clone())
    with pytest.raises(ValueError, match="the walls with no marker"):
        sl.Problem(bare, 1, 1.0, boundary={1: "neumann"})
    problem = sl.Problem(bare, 1, 1.0, boundary={1: "neumann", "otherwise": "dirichlet"})
    assert fd.assemble(
        component_of(problem).walls.over_dirichlet(fd.Constant(1), 4)
    ) == pytest.approx(3)
