"""A source that does not vanish on a Dirichlet wall leaves the split steps their order."""

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, box_mesh, distance

import sldg_fd as sl

SPLIT = ["splitting", "tensor"]


def bubble(mesh):
    """A polynomial that vanishes on the walls of the unit box, and its Laplacian."""
    shape = np.prod([x * (1 - x) for x in fd.SpatialCoordinate(mesh)])
    return shape, fd.div(fd.grad(shape))


def error(problem, steps, scheme, exact):
    result = sl.run_ensemble(problem, 1 / steps, 1, 1, scheme=scheme, keep_states=True)
    return distance(result.state(0), exact) / distance(result.state(0), (0, 0))


@pytest.mark.parametrize(
    "cell, cells, degree, scheme",
    [
        *(("interval", 16, 2, scheme) for scheme in SPLIT),
        ("interval", 128, 2, "tensor"),
        ("interval", 700, 2, "auto"),
        *(("quadrilateral", 4, 2, scheme) for scheme in SPLIT),
        ("hexahedron", 3, 2, "auto"),
        ("triangle", 3, 4, "auto"),
    ],
)
@pytest.mark.parametrize("strength", [0, 1e-9], ids=["linear", "capped"])
def test_a_stationary_wave_stays(cell, cells, degree, scheme, strength):
    shape, laplacian = bubble(mesh := box_mesh(cell, cells, 1.0, periodic=False))
    terms = {"source": (0, laplacian), "nonlinearity": strength, "boundary": "dirichlet"}
    assert error(sl.Problem(mesh, degree, shape, **terms), 25, scheme, (shape, 0)) < 1e-8


@pytest.mark.parametrize("scheme", SPLIT)
@pytest.mark.parametrize("beside", ["nothing", "damping", "drive", "cubic", "diffusion", "bath"])
def test_the_order_with_a_source_that_depends_on_time(scheme, beside):
    """The source is that with which the solution is 1 + sin²(3t) times the bubble."""
    shape, laplacian = bubble(mesh := box_mesh("interval", 32, 1.0, periodic=False))
    size = fd.sin(3 * (t := fd.Constant(0.0))) ** 2 + 1
    terms, (real, imag) = {
        "nothing": ({}, (0, 0)),
        "damping": ({"damping": 2.0}, (2 * size * shape, 0)),
        "drive": ({"potential": 5 * fd.cos(4 * t)}, (0, 5 * fd.cos(4 * t) * size * shape)),
        "cubic": ({"nonlinearity": 10.0}, (0, 10 * (size * shape) ** 3)),
        "diffusion": ({"diffusion": 0.2}, (-0.2 * size * laplacian, 0)),
        "bath": ({"bath": sl.Bath(0.4, 0, 0)}, (-0.2 * size * laplacian, 0)),
    }[beside]
    source = 3 * fd.sin(6 * t) * shape + real, -0.5 * size * laplacian + imag
    terms |= {"dispersion": -0.5, "source": source, "boundary": "dirichlet", "time": t}
    problem, exact = sl.Problem(mesh, 4, shape, **terms), ((np.sin(3) ** 2 + 1) * shape, 0)
    counts = np.round(2 ** np.arange(5, 10.5, 0.5))
    errors = [error(problem, steps, scheme, exact) for steps in counts]
    scaled = errors * counts**2
    # At single counts a short wave comes into step with the kicks. Order 3/2 would give 4 here.
    assert scaled[-3:].min() < 2 * scaled[:3].min() and scaled.max() < 10


@pytest.mark.parametrize("scheme", SPLIT)
def test_a_component_of_a_system_keeps_its_source(scheme):
    shape, laplacian = bubble(mesh := box_mesh("interval", 16, 1.0, periodic=False))
    pumped = sl.Problem(mesh, 2, shape, source=(0, laplacian), boundary="dirichlet")
    system = sl.System(
        {"a": pumped, "b": pumped.replace(source=None, initial=None)}, None, np.eye(2) * 1e-9
    )
    result = sl.run_ensemble(system, 0.04, 1, 1, scheme=scheme, observables="gradient")
    assert result.mean["a.gradient"] == pytest.approx(1 / 3, rel=1e-8)


def test_auto_leaves_a_scheme_whose_kicks_would_make_a_jump():
    (x,) = fd.SpatialCoordinate(mesh := box_mesh("interval", 16, 1.0, periodic=False))

    def chosen(**terms):
        problem = sl.Problem(mesh, 2, **{"boundary": "dirichlet"} | terms)
        return sl.run_ensemble(problem, 0.01, 0, 1, scheme="auto").scheme

    assert chosen(source=1.0) == "tensor"
    assert chosen(source=1.0, vector_potential=0.8) == "splitting"
    level, vanishing = (sl.Coloured(sl.ModalNoise([h]), 1.0) for h in (1.0, fd.sin(np.pi * x)))
    assert chosen(forcing=level) == "midpoint"
    assert chosen(forcing=vanishing) == chosen(forcing=level, boundary="neumann") == "tensor"


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("scheme", SPLIT)
def test_every_layout_gives_the_same_answer(scheme):
    def run(comm):
        mesh, t = box_mesh("quadrilateral", 4, 1.0, False, comm), fd.Constant(0.0)
        terms = {"source": 3 + fd.sin(9 * t), "nonlinearity": 5.0, "diffusion": 0.01, "time": t}
        problem = sl.Problem(mesh, 2, 10 * bubble(mesh)[0], boundary="dirichlet", **terms)
        return sl.run_ensemble(problem, 0.02, 0.1, 2, scheme=scheme)

    found, expected = run(fd.COMM_WORLD), run(fd.COMM_SELF)
    assert_same_result(found, expected)
    assert found.resolution.step_error == pytest.approx(expected.resolution.step_error)
