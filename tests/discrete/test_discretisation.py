"""What is derived from a problem is shared, and goes when the problem goes."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from helpers import advance, box_mesh, generic_problem, line_problem

import sldg_fd as sl
from sldg_fd.discrete import discretise, is_discretised
from sldg_fd.discrete.assembly import Assembler


def test_one_discretisation_lives_as_long_as_its_problem():
    problem = line_problem()
    assert not is_discretised(problem)
    sl.run_ensemble(problem, 0.01, 0.02, 2, 1)
    assert is_discretised(problem)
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


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_quick_assembly_is_firedrakes(cell):
    problem = generic_problem(box_mesh(cell, 5))
    u, v = fd.TrialFunction(problem.space), fd.TestFunction(problem.space)
    assembler, axis = (
        Assembler(problem.space, sl.forms.mass(problem, u, v), problem.dimension),
        fd.Constant([0] * problem.dimension),
    )
    form = sl.forms.gradient(problem, u, axis * v)
    for value in (1, -2):
        axis.assign([value] * problem.dimension)
        expected = fd.assemble(form).petscmat[:, :]
        np.testing.assert_allclose(assembler.sparse(form)[:, :], expected, atol=1e-13)
