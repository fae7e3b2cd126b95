"""All terms at once: in the forms, on any ranks, and in stored work."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    STEPPERS,
    assert_same_result,
    box_mesh,
    distort,
    fields,
    generic_problem,
    phase,
    solve_residual,
    values,
)

import sldg_fd as sl


def everything(mesh, degree=2, **changes):
    a = phase(mesh)
    terms = {
        "dispersion": -1 - fd.sin(a) / 2,
        "nonlinearity": lambda density: density / (2 + density),
        "damping": lambda density: 0.2 + 0.1 * fd.cos(a) * density,
        "forcing": sl.WhiteNoise(0.01),
        "initial_noise": sl.ModalNoise([0.1 * fd.cos(a)]),
    }
    return generic_problem(mesh, degree, **terms | changes)


def test_the_forms_give_the_steppers_step():
    problem, dt = everything(box_mesh("interval", 16)), 0.005
    stepper = sl.MidpointStepper(problem, dt, 3)
    old = [f.copy(deepcopy=True) for f in fields(stepper)]
    stepper.advance()
    noises = stepper.increment(), stepper.forcing_increment()
    trial, test = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)

    def decayed(r, s):
        factor, parts = sl.forms.decay(problem, r**2 + s**2, dt / 2), [trial, trial]
        for i, part in enumerate((r, s)):
            parts[i] = fd.Function(problem.space)
            fd.solve(
                sl.forms.mass(problem, trial, test) == sl.forms.mass(problem, factor * part, test),
                parts[i],
            )
        return parts

    def solved(start, **options):
        unknown = fd.Function(sl.forms.four_field_space(problem))
        solve_residual(
            sl.forms.midpoint_residual(problem, unknown, start, dt, *noises, **options), unknown
        )
        return unknown.subfunctions[::2]

    same = decayed(*solved(decayed(*old), unitary=True))
    np.testing.assert_allclose([f.dat.data_ro for f in same], values(stepper), atol=1e-11)
    np.testing.assert_allclose([f.dat.data_ro for f in solved(old)], values(stepper), atol=2e-4)
    with pytest.raises(ValueError, match="has a forcing"):
        sl.forms.midpoint_residual(
            problem, fd.Function(sl.forms.four_field_space(problem)), old, dt, 0
        )


def run(problem, samples=5, **options):
    where = np.array([[0.0, 0.0, 0.0], [1.0, 2.0, 3.0]])[:, : problem.dimension]
    own = {"values": sl.PointValues(where), "overlap": sl.Overlap(1j)}
    options = {"seed": 2, "observables": ["peak", "gradient", own]} | options
    return sl.run_ensemble(problem, 0.01, 0.04, samples, **options)


@pytest.mark.parallel(2)
def test_every_layout_gives_one_answer(shared_path):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    for cell in CELLS:
        three = DIMENSIONS[cell] == 3
        lighter = {"dispersion": -0.5} if three else {}  # the forms of a field compile slowly there
        spread, alone = (
            everything(distort(box_mesh(cell, 3 if three else 5, comm=comm)), 2 - three, **lighter)
            for comm in (fd.COMM_WORLD, ensemble.comm)
        )
        for scheme in STEPPERS:
            expected = run(alone, scheme=scheme)
            assert_same_result(run(spread, scheme=scheme), expected)
        path = shared_path / f"{cell}.h5"
        run(spread, 2, scheme=scheme, checkpoint=path)
        assert_same_result(run(alone, scheme=scheme, checkpoint=path, ensemble=ensemble), expected)

    spread, alone = (
        generic_problem(box_mesh("triangle", 5, comm=comm), noise=sl.WhiteNoise(0.1))
        for comm in (fd.COMM_WORLD, ensemble.comm)
    )
    assert_same_result(run(spread), run(alone))


def test_stored_work_knows_every_term():
    mesh = box_mesh("interval", 16)
    a, first = phase(mesh), run(everything(mesh))
    assert sl.merge_results([first, run(everything(mesh), seed=3)]).samples == 10
    for name, others in {
        "dispersion": [-1 - fd.sin(a) / 2.001, 1.0],
        "nonlinearity": [lambda density: density / (2.001 + density), 0.5],
        "damping": [lambda density: 0.2 + 0.1 * fd.cos(a) * density**2, 0.2, None],
        "forcing": [sl.WhiteNoise(0.011), sl.ModalNoise([0.1]), None],
        "initial_noise": [sl.ModalNoise([0.1 * fd.sin(a)]), None],
    }.items():
        for other in others:
            with pytest.raises(ValueError, match=f"another.*{name}"):
                run(everything(mesh, **{name: other}), 6, extend=first)
