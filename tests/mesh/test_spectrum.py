"""The low spectrum on every kind of mesh is that of continuous elements: no mode is false."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake.mesh import plex_from_cell_list
from helpers import (
    CELLS,
    ROOT,
    FourField,
    advance,
    assert_same_result,
    box_mesh,
    component_of,
    distort,
    generic_problem,
    values,
)
from scipy.sparse.linalg import eigsh

import sldg_fd as sl
from sldg_fd.space import discretise
from sldg_fd.space.matrices import owned_rows


def ring(across, layers=0, comm=fd.COMM_WORLD):
    """1 < r < 2 in polar quadrilaterals; with ``layers``, in hexahedra for 0 < z < 1."""
    shape = (across + 1, 8 * across, layers + 1)
    r, angle, z = np.indices(shape).reshape(3, -1) / [
        [across],
        [shape[1] / (2 * np.pi)],
        [layers or 1],
    ]
    points = np.c_[(1 + r) * np.cos(angle), (1 + r) * np.sin(angle), z]
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    if layers:
        corners = [corners[i] for i in (0, 3, 2, 1)] + [(i, j, 1) for i, j, _ in corners]
    cells = np.array(list(np.ndindex(across, shape[1], layers or 1)))[:, None] + corners
    numbers = np.ravel_multi_index(cells.T, shape, mode="wrap").T
    dimension = 3 if layers else 2
    return fd.Mesh(plex_from_cell_list(dimension, numbers, points[:, :dimension], comm), comm=comm)


def shaken(cell, cells):
    """Inner vertices moved at random, so that facets along the flux direction tilt both ways."""
    mesh = box_mesh(cell, cells, 1.0, periodic=False)
    x = mesh.coordinates.dat.data
    x += (np.abs(x - 0.5) < 0.499) * np.random.default_rng(0).uniform(-0.15, 0.15, x.shape) / cells
    return mesh


MESHES = {
    **{cell: lambda cell=cell: box_mesh(cell, 4, periodic=False) for cell in CELLS[1:]},
    "interval": lambda: box_mesh("interval", 8, periodic=False),
    "polar quadrilaterals": lambda: ring(4),
    "polar hexahedra": lambda: ring(2, 2),
    "shaken quadrilaterals": lambda: shaken("quadrilateral", 8),
    "shaken hexahedra": lambda: shaken("hexahedron", 4),
    "shaken triangles": lambda: shaken("triangle", 8),
    "disk": lambda: fd.UnitDiskMesh(2),
    "gmsh tetrahedra": lambda: fd.Mesh(str(ROOT / "tests/meshes/walled_cube_41.msh")),
}


def lowest(stiffness, mass=None):
    return np.sort(eigsh(sp.csc_array(stiffness), 6, mass, sigma=-0.1, rng=0)[0])


@pytest.mark.parametrize("name", MESHES)
def test_against_continuous_elements(name):
    mesh = MESHES[name]()
    space = fd.FunctionSpace(mesh, "CG", 2 if "hexahedr" in name else 3)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    forms = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx(degree=6), u * v * fd.dx(degree=6)
    matrices = [owned_rows(fd.assemble(form).petscmat) for form in forms]
    inner = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    direction = np.eye(mesh.geometric_dimension)[0] if "shaken" in name else None
    for boundary, free in (("neumann", slice(None)), ("dirichlet", inner)):
        expected = lowest(*(matrix[free][:, free] for matrix in matrices))
        problem = sl.Problem(mesh, 2, 1.0, boundary=boundary, flux_direction=direction)
        found = lowest(owned_rows(discretise(problem).space.stiffness))
        np.testing.assert_allclose(found, expected, rtol=0.05, atol=1e-8)
        penalised = name.startswith(("polar", "shaken")) and not mesh.ufl_cell().is_simplex
        assert (component_of(problem).penalised_facets is not None) == penalised


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_meshes_without_such_cells_get_no_penalty(cell):
    problem = generic_problem(distort(box_mesh(cell, 3)), 1)
    assert (
        component_of(problem).penalised_facets is None
        and discretise(problem).space.squares.penalty is None
    )


def test_the_order_in_the_maximum_norm_on_a_polar_ring():
    errors = []
    for across in (8, 16):
        x, y = fd.SpatialCoordinate(mesh := ring(across))
        radius = fd.sqrt(x * x + y * y)
        exact = 2 + fd.cos(np.pi * (radius - 1)) * x / radius  # stationary under this potential
        problem = sl.Problem(mesh, 1, exact, -fd.div(fd.grad(exact)) / exact, boundary="neumann")
        stepper, square = sl.MidpointStepper(problem, 0.02), fd.Function(problem.space)
        error = (stepper.real - exact) ** 2 + stepper.imag**2
        errors.append(
            max(stepper.advance() or square.interpolate(error).dat.data_ro.max() for _ in range(50))
        )
    assert np.log2(errors[0] / errors[1]) / 2 > 1.7


def ring_problem(comm=fd.COMM_WORLD, **options):
    return generic_problem(ring(2, comm=comm), 1, boundary="dirichlet", **options)


def test_the_penalty_is_in_the_forms_the_flux_and_the_energy():
    problem = ring_problem()
    fast, slow = sl.MidpointStepper(problem, 0.01, 5), FourField(problem, 0.01, 5)
    np.testing.assert_allclose(values(advance(fast, 2)), values(advance(slow, 2)), atol=1e-10)
    assert sl.check_local_balance(problem, 0.01, 3, 1) and sl.check_symplectic(problem, 0.01, 3, 1)
    energy = sl.run_ensemble(ring_problem(noise=None), 0.01, 0.5, 1).mean["energy"]
    assert np.ptp(energy) < 1e-12 * energy[0]


@pytest.mark.parallel(3)
def test_the_penalty_on_three_ranks():
    problems = ring_problem(fd.COMM_WORLD), ring_problem(fd.COMM_SELF)
    assert_same_result(*(sl.run_ensemble(problem, 0.01, 0.05, 2, 1) for problem in problems))
