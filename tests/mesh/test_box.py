"""Which meshes are products of 1D meshes, and the lines of their nodes."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, distort, graded_box

import sldg_fd as sl


def on_axes(mesh, degree=2, **options):
    return sl.Tensor().discretise(sl.Problem(mesh, degree, 1.0, **options)).space


def check_positions(space):
    for axis, at, x in zip(space.box.axes, space.positions, space.equation.quadrature.points.T):
        np.testing.assert_allclose(axis.points(space.basis.side)[at], x, atol=1e-13)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_every_node_finds_its_place(cell):
    problem = on_axes(box_mesh(cell, 3))
    assert all(axis.walls is None and axis.is_uniform for axis in problem.box.axes)
    check_positions(problem)


@pytest.mark.parallel([1, 2])
def test_a_reloaded_mesh_keeps_its_ticks_and_sides(shared_path):
    with fd.CheckpointFile(str(shared_path / "mesh.h5"), "w") as file:
        file.save_mesh(mesh := graded_box(3, 4))
    with fd.CheckpointFile(str(shared_path / "mesh.h5"), "r") as file:
        loaded = file.load_mesh(mesh.name)
    boundary = {1: "neumann", 4: "neumann", "otherwise": "dirichlet"}
    ours, theirs = (on_axes(each, boundary=boundary) for each in (loaded, mesh))
    walls = [axis.walls for axis in ours.box.axes]
    assert walls == [("neumann", "dirichlet"), ("dirichlet", "neumann")]
    for a, b in zip(ours.box.axes, theirs.box.axes):
        np.testing.assert_allclose(a.ticks, b.ticks, atol=1e-15)
        assert not a.is_uniform
    check_positions(ours)


def turned():
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=True)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ [[0.8, 0.6], [-0.6, 0.8]]
    return mesh


def l_shaped():
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    kept = fd.Function(fd.FunctionSpace(mesh, "DQ", 0))
    kept.interpolate(fd.conditional(fd.And(x > 0.5, y > 0.5), 0, 1))
    return fd.Submesh(fd.RelabeledMesh(mesh, [kept], [7]), 2, 7)


def half_a_side():
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    patch = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    patch.interpolate(fd.conditional(fd.And(x < 0.01, y < 0.5), 1, 0))
    return on_axes(
        fd.RelabeledMesh(mesh, [patch], [9]), boundary={9: "neumann", "otherwise": "dirichlet"}
    )


def varying_dispersion():
    mesh = box_mesh("quadrilateral", 3)
    return on_axes(mesh, dispersion=2 + fd.cos(fd.SpatialCoordinate(mesh)[0]))


REFUSALS = {
    "triangle cells": lambda: on_axes(box_mesh("triangle", 3)),
    "not all boxes": lambda: on_axes(distort(box_mesh("quadrilateral", 3))),
    "along the axes": lambda: on_axes(turned(), boundary="neumann"),
    "does not fill a box": lambda: on_axes(l_shaped(), boundary="neumann"),
    "across x has more than one condition": half_a_side,
    "not a diagonal": lambda: on_axes(box_mesh("quadrilateral", 3), dispersion=[[2, 1], [1, 2]]),
    "varies with position": varying_dispersion,
    "quadrature_degree": lambda: on_axes(box_mesh("quadrilateral", 3), quadrature_degree=6),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("reason", REFUSALS)
def test_a_refusal_says_why_and_names_the_splitting(reason):
    with pytest.raises(ValueError, match=f'{reason}.*Use scheme="splitting"'):
        REFUSALS[reason]()
