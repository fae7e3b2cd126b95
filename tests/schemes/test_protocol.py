"""What every registered scheme must do, for the stepper, the ensemble and the studies."""

import numpy as np
import pytest
from helpers import line_problem

from sldg_fd.flows.base import Interval
from sldg_fd.kernels.layout import StateLayout
from sldg_fd.run.loop import Run
from sldg_fd.run.stepper import Stepper
from sldg_fd.schemes import SCHEMES, Integrator, chosen_scheme


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return chosen_scheme(request.param)


def run_of(scheme, problem, lanes):
    return Run(Integrator(scheme, scheme.discretise(problem), lanes), 0.01)


def test_a_step_leaves_its_input_alone_and_can_be_taken_again(scheme):
    problem = line_problem(nonlinearity=1.0)
    run = run_of(scheme, problem, 3)
    draws = run.path(1, [4, 9]).draws
    assert draws(0)["noise"].shape == (problem.modes * (1 + scheme.uses_areas), 2)
    state, _ = run.advance(run.start([4, 9], 1), draws(0))
    before, first = state.u.copy(), run.advance(state, draws(1))[0].u.copy()
    again, _ = run.advance(state, draws(1))
    np.testing.assert_array_equal(state.u, before)
    np.testing.assert_array_equal(again.u, first)
    assert (state.step, again.step, again.t) == (1, 2, 0.02) and not np.allclose(first, before)


def test_a_lane_of_a_batch_is_the_path_of_a_stepper(scheme):
    problem = line_problem()
    run, stepper = run_of(scheme, problem, 8), Stepper(scheme, problem, 0.01, 1, 9, None)
    state, _ = run.advance(run.start([4, 9], 1), run.path(1, [4, 9]).draws(0))
    stepper.advance()
    alone = run.discrete.basis.read(stepper.real, stepper.imag)
    np.testing.assert_allclose(state.u[..., 1], alone, atol=1e-13)


def test_one_integrator_takes_intervals_of_any_length(scheme):
    """A uniform wave under the potential t turns by t²/2, which each scheme's times integrate."""
    problem = line_problem(initial=1.0, noise=None, potential=lambda x, t: t + 0 * x)
    run = run_of(scheme, problem, 1)
    state = run.start([0], 1)
    start = StateLayout.as_complex(state.u)
    for interval in [
        Interval(0, 0.01),
        *Interval(1, 0.01).halves,
        Interval(1, 0.02),
        Interval(4, 0.01),
    ]:
        state = run.integrator.advance(state, interval, {})
    assert (state.step, state.t) == (5, 0.05)
    expected = np.exp(-0.5j * 0.05**2) * start
    np.testing.assert_allclose(StateLayout.as_complex(state.u), expected, rtol=1e-10)
