"""What is derived from a problem is shared, and goes when the problem goes."""

import gc
import weakref

import firedrake as fd
from helpers import advance, is_assembled, line_problem

import sldg_fd as sl
from sldg_fd.space import discretise


def test_one_discretisation_lives_as_long_as_its_problem():
    problem = line_problem()
    assert not is_assembled(problem)
    sl.run_ensemble(problem, 0.01, 0.02, 2, 1)
    assert is_assembled(problem)
    derived = weakref.ref(discretise(problem))
    advance(sl.MidpointStepper(problem, 0.01), 1).density()
    assert derived() is discretise(problem)
    del problem
    gc.collect()
    assert derived() is None


def test_problems_share_a_time_constant_without_marking_it():
    t = fd.Constant(0.0)
    problem, attributes = line_problem(potential=t, time=t), set(vars(t))
    advance(sl.MidpointStepper(problem, 0.01), 2)
    del problem
    gc.collect()
    assert float(t) == 0.02 and set(vars(t)) == attributes
    assert advance(sl.MidpointStepper(line_problem(potential=t, time=t), 0.01), 1).t == float(t)
