"""Stored work is known for its own problem's, and for no other's."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    box_mesh,
    line_problem,
    phase,
)

import sldg_fd as sl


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
