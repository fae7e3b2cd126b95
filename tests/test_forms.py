"""The public forms serve a user's own solver."""

import firedrake as fd
from helpers import (
    distance,
    fields,
    line_problem,
)

import sldg_fd as sl


def test_the_residual_splits_into_a_linear_problem():
    problem = line_problem()
    stepper = sl.MidpointStepper(problem, 0.01, seed=2)
    old = [f.copy(deepcopy=True) for f in fields(stepper)]
    stepper.advance()
    space = sl.forms.four_field_space(problem)
    form = sl.forms.midpoint_residual(
        problem, fd.TrialFunction(space), old, 0.01, stepper.increment()
    )
    solution = fd.Function(space)
    fd.solve(fd.lhs(form) == fd.rhs(form), solution)
    assert distance(fields(stepper), solution.subfunctions[::2]) < 1e-11
