"""A quintic term, beside the package's own nonlinearity."""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    STEPPERS,
    FourField,
    advance,
    assert_same_result,
    box_mesh,
    check_in_ensembles_and_checkpoints,
    registered,
    resumed_study,
    values,
)

import sldg_fd as sl
from sldg_fd.flows import DensityTurn
from sldg_fd.terms import Term
from sldg_fd.terms.density_law import DensityFunction


class Quintic(Term):
    """g(x) |u|⁴ u"""

    keyword = "quintic"

    def __init__(self, function):
        self.function, self.inputs = function, function.inputs

    @classmethod
    def checked(cls, value, setting):
        if value is None:
            return None
        return cls(DensityFunction(cls.keyword, lambda density: value * density**2, setting.mesh))

    def multiplier(self, density):
        return self.function(density)

    def evaluator(self, quadrature):
        law = self.function.evaluator(quadrature)
        return lambda: DensityTurn(law())

    def fingerprint(self, values, probe):
        return {self.keyword: probe.text(self.function.expression, density=self.function.symbol)}


@pytest.fixture(scope="module")
def problems():
    """With the new term, with another strength of it, and with both terms in one function."""
    mesh = box_mesh("interval", 16)
    cubic, quintic = (fd.cos(fd.SpatialCoordinate(mesh)[0] + shift) / 20 for shift in (0, 1))

    def problem(**terms):
        return sl.Problem(mesh, 2, 1 + 9j * cubic, 0.3, sl.ModalNoise([5 * quintic]), **terms)

    with registered(Quintic):
        return (
            problem(nonlinearity=9 * cubic, quintic=9 * quintic),
            problem(nonlinearity=9 * cubic, quintic=8 * quintic),
            problem(nonlinearity=lambda d: 9 * cubic * d + 9 * quintic * d**2),
        )


@pytest.mark.filterwarnings("ignore:The last refinement")  # its fine modes are not resolved
@pytest.mark.parametrize("scheme", STEPPERS)
def test_it_runs_as_the_sum_of_both(problems, scheme, tmp_path):
    problem, other, joined = problems
    found = check_in_ensembles_and_checkpoints(problem, scheme, tmp_path, {"problem": other})
    assert_same_result(found, sl.run_ensemble(joined, 0.01, 0.05, 3, 4, scheme=scheme))
    studies = (
        resumed_study(p, scheme, tmp_path / name) for p, name in ((problem, "a"), (joined, "b"))
    )
    np.testing.assert_allclose(*(study.errors for study in studies), rtol=1e-5)


def test_the_forms_and_the_ground_state_have_it(problems):
    problem, _, joined = problems
    fast, slow = sl.MidpointStepper(problem, 0.02, 5), FourField(problem, 0.02, 5)
    np.testing.assert_allclose(values(advance(fast, 2)), values(advance(slow, 2)), atol=1e-10)
    found, expected = (sl.ground_state(each).hamiltonian for each in (problem, joined))
    assert found == pytest.approx(expected, rel=1e-10)
