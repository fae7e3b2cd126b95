"""What every registered scheme must do, for the stepper, the ensemble and the studies."""

import numpy as np
import pytest
from helpers import line_problem

from sldg_fd.run.stepper import Stepper
from sldg_fd.schemes import SCHEMES, chosen_scheme


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return chosen_scheme(request.param)


def test_a_step_leaves_its_input_alone_and_can_be_taken_again(scheme):
    problem = line_problem(nonlinearity=1.0)
    integrator, draws = scheme.integrator(problem, 0.01, 3), scheme.path(problem, 1, [4, 9]).draws
    assert draws(0)["noise"].shape == (problem.modes * (1 + scheme.uses_areas), 2)
    state = integrator.advance(integrator.start([4, 9], 1), draws(0))
    before, first = state.u.copy(), integrator.advance(state, draws(1)).u.copy()
    again = integrator.advance(state, draws(1))
    np.testing.assert_array_equal(state.u, before)
    np.testing.assert_array_equal(again.u, first)
    assert (state.step, again.step, again.t) == (1, 2, 0.02) and not np.allclose(first, before)


def test_a_lane_of_a_batch_is_the_path_of_a_stepper(scheme):
    problem = line_problem()
    integrator, stepper = (
        scheme.integrator(problem, 0.01, 8),
        Stepper(scheme, problem, 0.01, 1, 9, None),
    )
    state = integrator.advance(
        integrator.start([4, 9], 1), scheme.path(problem, 1, [4, 9]).draws(0)
    )
    stepper.advance()
    alone = integrator.discrete.basis.read(stepper.real, stepper.imag)
    np.testing.assert_allclose(state.u[..., 1], alone, atol=1e-13)
