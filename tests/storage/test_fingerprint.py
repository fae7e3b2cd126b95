"""Stored work is known for its own problem's, and for no other's."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    box_mesh,
    line_problem,
    phase,
)

import sldg_fd as sl
from sldg_fd.ensemble.result import outcome_of
from sldg_fd.storage import legacy


def test_another_drive_is_another_problem(tmp_path):
    def run(start):
        t = fd.Constant(0.0)
        problem = line_problem(potential=fd.conditional(t > start, 1.0, 0.0), time=t)
        sl.run_ensemble(problem, 0.01, 0.1, 2, 1, checkpoint=tmp_path / "run.h5")

    run(0.05)
    run(0.05)
    with pytest.raises(sl.StorageError, match="potential"):
        run(0.07)


def assert_told_apart(run, first, second, name, path):
    """``run(value, **options)`` continues and merges with its own work, and not with another's."""
    result = run(first, checkpoint=path)
    assert run(first, checkpoint=path).samples == result.samples
    assert sl.merge_results([result, run(first, first_sample=9)]).samples == 2 * result.samples
    with pytest.raises(sl.StorageError, match=f"another.*{name}"):
        run(second, checkpoint=path)
    with pytest.raises(ValueError, match=f"another.*{name}"):
        run(second, extend=result)
    with pytest.raises(ValueError, match=f"another.*{name}"):
        sl.merge_results([result, run(second, first_sample=9)])


@pytest.mark.parametrize(
    "first, second",
    [
        ("neumann", "dirichlet"),
        ({1: "neumann", 2: "dirichlet"}, {1: "dirichlet", 2: "neumann"}),
    ],
)
def test_other_walls_are_another_problem(first, second, tmp_path):
    mesh = box_mesh("interval", 16, np.pi, periodic=False)

    def run(boundary, **options):
        problem = sl.Problem(mesh, 2, fd.sin(phase(mesh)) ** 4, boundary=boundary)
        return sl.run_ensemble(problem, 1e-3, 2e-3, 2, 1, **options)

    assert_told_apart(run, first, second, "boundary", tmp_path / "run.h5")


@pytest.mark.filterwarnings("ignore::sldg_fd.errors.AccuracyWarning")
def test_a_constant_of_a_pulse_between_the_probed_times(tmp_path):
    mesh = box_mesh("interval", 4)

    def run(height, **options):
        t = fd.Constant(0.0)
        pulse = fd.conditional(abs(t - 0.0115) < 0.0024, fd.Constant(height), 0)
        problem = sl.Problem(mesh, 2, 1.0, pulse, time=t)
        return sl.run_ensemble(problem, 1e-3, 1.0, 2, 1, 1000, **options)

    assert_told_apart(run, 10.0, 20.0, "potential", tmp_path / "run.h5")


def field(mesh, expression, degree=0):
    return fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(expression)


def beside_a_wall(x, value, wall=1e10):
    return fd.conditional(x < 1, -wall, 0) + fd.conditional(abs(x - 3) < 0.8, value, 0)


def pulse(t, start=0.01151, length=2e-5):
    return fd.conditional(fd.And(t > start, t < start + length), 1, 0)


#: By the name in the refusal: from (mesh, x, t, number), the arguments that hold the number.
PROBLEMS = {
    "potential: a well beside a wall": lambda m, x, t, n: {"potential": beside_a_wall(x, n)},
    "potential: as a Function": lambda m, x, t, n: {
        "potential": field(m, beside_a_wall(x, n, 1e30))
    },
    "initial: beside a spike": lambda m, x, t, n: {"initial": beside_a_wall(x, n)},
    "noise: beside a loud part": lambda m, x, t, n: {"noise": sl.ModalNoise([beside_a_wall(x, n)])},
    "potential: a pulse's height": lambda m, x, t, n: {"potential": n * pulse(t) * fd.cos(x)},
    "potential: its start": lambda m, x, t, n: {"potential": pulse(t, 0.0115 + 1e-5 * n)},
    "potential: its shape in x": lambda m, x, t, n: {
        "potential": pulse(t) * (fd.cos, fd.sin)[n > 1](x)
    },
    "potential: its Function": lambda m, x, t, n: {
        "potential": pulse(t) * field(m, beside_a_wall(x, n))
    },
    "potential: Constants swapped": lambda m, x, t, n: {
        "potential": pulse(t) * (fd.Constant(n) + fd.Constant(3 - n) * x)
    },
}


@pytest.mark.filterwarnings("ignore::sldg_fd.errors.AccuracyWarning")
@pytest.mark.parametrize("case", PROBLEMS)
def test_changes_that_are_small_or_brief(case, tmp_path):
    mesh, name = box_mesh("interval", 16), case.partition(":")[0]

    def problem(number):
        t = fd.Constant(0.0)
        options = {"initial": 1.0} | PROBLEMS[case](mesh, phase(mesh), t, number)
        return sl.Problem(mesh, 2, time=t, **options)

    def run(number, **options):
        return sl.run_ensemble(problem(number), 0.01, 0.02, 2, 1, **options)

    assert_told_apart(run, 1.0, 2.0, name, tmp_path / "run.h5")
    sl.MidpointStepper(problem(1.0), 0.01).save(tmp_path / "path.h5")
    with pytest.raises(sl.StorageError, match=name):
        sl.MidpointStepper(problem(2.0), 0.01).restore(tmp_path / "path.h5")


#: From (problem, x, number). Each starts from the same value for both numbers, since u₀ = 1.
OBSERVABLES = {
    "weight": lambda p, x, n: sl.DensityIntegral(fd.cos(fd.Constant(n) * x)),
    "weight beside a wall": lambda p, x, n: sl.DensityIntegral(field(p.mesh, beside_a_wall(x, n))),
    "weight in time": lambda p, x, n: sl.DensityIntegral(1 + fd.Constant(n) * pulse(p.time)),
    "form": lambda p, x, n: fd.Constant(n) * p.imag * fd.dx,
    "form with a derivative": lambda p, x, n: (p.imag, p.imag.dx(0))[n > 1] ** 2 * fd.dx,
    "form on facets": lambda p, x, n: (fd.avg, fd.jump)[n > 1](p.imag) * fd.dS,
    "function": lambda p, x, n: lambda r, s: n * s.dat.data_ro.sum(),
    "function of time": lambda p, x, n: lambda r, s: n * float(p.time),
    "event": lambda p, x, n: lambda r, s: r.dat.data_ro.max() > n**4,
    "event of another part": lambda p, x, n: (
        lambda r, s: float((r, s)[n > 1].dat.data_ro[0] < -0.1)
    ),
}


@pytest.mark.parametrize("case", OBSERVABLES)
def test_observables_that_start_alike(case, tmp_path):
    problem = sl.Problem(box_mesh("interval", 16), 2, 1.0)

    def run(number, **options):
        own = {"mine": OBSERVABLES[case](problem, phase(problem.mesh), number)}
        return sl.run_ensemble(problem, 0.01, 0.02, 2, 1, observables=own, **options)

    assert_told_apart(run, 1.0, 2.0, "definition of mine", tmp_path / "run.h5")


def test_a_function_that_is_defined_only_near_the_path(tmp_path):
    problem = sl.Problem(box_mesh("interval", 16), 2, 1.0)
    own = {"log": lambda r, s: math.log(r.dat.data_ro.min())}
    for samples in (2, 3):
        result = sl.run_ensemble(
            problem, 0.01, 0.02, samples, 1, observables=own, checkpoint=tmp_path / "a"
        )
    assert result.mean["log"] == pytest.approx(0, abs=1e-12)


def test_format_1_in_a_merge_does_not_let_two_problems_in(tmp_path):
    mesh = box_mesh("interval", 16)
    problems = [
        sl.Problem(mesh, 2, 1.0, field(mesh, beside_a_wall(phase(mesh), n))) for n in (1, 1, 2)
    ]
    parts = [sl.run_ensemble(p, 0.01, 0.0, 2, seed) for seed, p in enumerate(problems)]
    outcome = outcome_of(parts[0])
    assert not outcome.identity.older["format_1"]  # new work does not carry those
    then = legacy.comparable_with(
        replace(outcome.identity, fingerprint={}), outcome.recall(), outcome.identity
    )
    then = replace(then, fingerprint={}, older=then.older | {"format_2": {}})
    parts[0] = sl.EnsembleResult(replace(outcome, identity=then, recall=None))
    parts[1].save(tmp_path / "new.h5")
    with pytest.raises(ValueError, match="Result 0 is of format 1.*extend=old"):
        sl.merge_results([parts[0], sl.load_result(tmp_path / "new.h5")])
    with pytest.raises(ValueError, match="another potential"):
        sl.merge_results([sl.merge_results(parts[:2]), parts[2]])
    with pytest.raises(ValueError, match="another potential"):
        sl.merge_results(parts)


@pytest.mark.parallel(3)
def test_round_off_and_the_order_of_writing_do_not_count(shared_path):
    def run(comm, samples, other_way):
        mesh, t = box_mesh("triangle", 5, comm=comm), fd.Constant(0.0)
        x, y = fd.SpatialCoordinate(mesh)
        bump = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.sin(x) * fd.cos(y))
        zero, norm = fd.assemble(bump * fd.dx) / 40, fd.assemble(bump**2 * fd.dx)
        shift, height = fd.Constant(zero), fd.Constant(norm)
        drive = height * fd.sin(t + shift) * bump + y
        if other_way:
            drive = y + bump * (fd.sin(shift + t) * height)
        problem = sl.Problem(mesh, 2, 1 + bump, drive, sl.ModalNoise([bump]), time=t)
        own = {
            "weight": sl.DensityIntegral(fd.Constant(1e9) * bump),
            "form": fd.inner(fd.grad(bump), fd.grad(problem.real)) * fd.dx,
            "function": lambda r, s: fd.assemble(r * s * fd.dx),
        }
        return sl.run_ensemble(
            problem, 0.01, 0.02, samples, 1, observables=own, checkpoint=shared_path / "a"
        )

    run(fd.COMM_WORLD, 2, False)
    if fd.COMM_WORLD.rank == 0:
        assert run(fd.COMM_SELF, 3, True).samples == 3
