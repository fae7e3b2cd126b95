"""The shortest term of one's own."""

import firedrake as fd
import numpy as np
import pytest
from helpers import FourField, advance, assert_same_result, line_problem, values

import sldg_fd as sl
from sldg_fd import terms
from sldg_fd.flows import StillTurn


class Offset(terms.Term):
    """A constant added to the potential."""

    keyword = "offset"

    def __init__(self, value):
        self.inputs = (fd.Constant(value),)

    @classmethod
    def checked(cls, value, setting):
        return None if value is None else cls(value)

    def multiplier(self, density):
        return self.inputs[0]

    def evaluator(self, quadrature):
        return lambda: StillTurn(np.full(quadrature.size, float(self.inputs[0])))

    def fingerprint(self, values, probe):
        return {self.keyword: probe.numbers(float(self.inputs[0]))}


def test_a_registered_term_steps_and_is_measured_and_recognised(request):
    with pytest.raises(TypeError, match="unexpected keyword argument 'offset'"):
        line_problem(offset=0.5)
    terms.TERMS.append(Offset)
    request.addfinalizer(terms.TERMS.pop)

    def run(**options):
        return sl.run_ensemble(line_problem(**options), 0.01, 0.05, 3, 1)

    result = run(potential=0.25, offset=0.5)
    assert_same_result(result, run(potential=0.75), 1e-13)
    with pytest.raises(ValueError, match="another.*offset"):
        sl.merge_results([result, run(potential=0.25, offset=0.6)])
    problem = line_problem(5, offset=0.5)
    fast, slow = sl.MidpointStepper(problem, 0.02, 5), FourField(problem, 0.02, 5)
    np.testing.assert_allclose(values(advance(fast, 2)), values(advance(slow, 2)), atol=1e-10)
