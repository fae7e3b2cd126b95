"""A term is applied, or refused by name."""

import numpy as np
import pytest
from helpers import STEPPERS, FourField, advance, complex_values, line_problem, registered

import sldg_fd as sl
from sldg_fd.flows.base import DispersionValues, Effect, LocalFlow
from sldg_fd.flows.loss import Decay
from sldg_fd.kernels.layout import StateLayout
from sldg_fd.noise.drivers import Driver
from sldg_fd.terms import Term


class Spin(LocalFlow):
    """du = -2i u dt, by itself and not as a multiplier."""

    keeps_charge = True

    def move(self, cells, portion, u):
        layout = cells.layout
        u[...] = layout.from_complex(np.exp(-2j * portion.duration) * layout.as_complex(u))


class Given(Term):
    """Its value is a function from the number of points to its effects."""

    keyword, inputs = "strange", ()

    def __init__(self, effects):
        self.effects = effects

    @classmethod
    def checked(cls, value, setting):
        return None if value is None else cls(value)

    def evaluator(self, quadrature):
        return lambda: self.effects(quadrature.size)

    def fingerprint(self, values, probe):
        return {}


@pytest.fixture(autouse=True)
def given():
    with registered(Given):
        yield


def test_an_unknown_effect_is_refused_everywhere():
    problem = line_problem(strange=lambda _: Effect())
    for call in [
        *(lambda s=s: sl.run_ensemble(problem, 0.01, 0.01, 2, scheme=s) for s in STEPPERS),
        *(lambda stepper=stepper: stepper(problem, 0.01) for stepper in STEPPERS.values()),
        lambda: sl.temporal_convergence(problem, [0.02, 0.01], 0.02, 2),
        lambda: sl.ground_state(problem),
        lambda: sl.eigenstates(problem, 1),
    ]:
        with pytest.raises(ValueError, match="cannot apply the term strange"):
            call()
    with pytest.raises(ValueError, match="strange gives a dispersion"):
        sl.MidpointStepper(line_problem(strange=lambda n: DispersionValues(np.ones(n))), 0.01)


def test_the_midpoint_rule_refuses_a_unitary_flow_that_the_splitting_takes():
    problem = line_problem(strange=lambda _: Spin())
    with pytest.raises(ValueError, match='"midpoint" cannot apply the term strange.*"splitting"'):
        sl.MidpointStepper(problem, 0.01)
    found, plain = (advance(sl.SplittingStepper(p, 0.01, 1), 5) for p in (problem, line_problem()))
    np.testing.assert_allclose(complex_values(found), np.exp(-0.1j) * complex_values(plain), 1e-12)


@pytest.mark.parametrize("scheme", STEPPERS)
def test_dampings_of_both_kinds_add_up(scheme):
    problem = line_problem(
        damping=lambda density: 0.5 + 1e-30 * density,
        strange=lambda n: [Decay(np.full(n, 1.0)), Decay(np.full(n, 2.0))],
    )
    charge = sl.run_ensemble(problem, 0.01, 0.05, 2, 1, scheme=scheme).mean["charge"]
    assert charge[-1] == pytest.approx(np.exp(-0.35) * charge[0], rel=1e-12)
    with pytest.raises(ValueError, match="strange gives no UFL"):
        FourField(problem, 0.01)


def test_two_noises_cannot_share_their_draws(monkeypatch):
    monkeypatch.setattr(Given, "noises", (Driver("mine", sl.ModalNoise([1.0]), stream=0),))
    with pytest.raises(ValueError, match="noise and mine would get the same draws"):
        line_problem(strange=lambda _: [])


def test_each_component_of_a_layout_is_a_state():
    layout = StateLayout(unknowns=5, lanes=3, components=2)
    u = layout.zeros()
    second = layout.by_component(u)[1]
    second[...] = layout.padded(StateLayout.from_complex(np.full((5, 2), [1j, 2 + 1j])))
    assert second.flags.contiguous and second.shape == StateLayout(5, 3).shape
    assert layout.charges(u).tolist() == [5, 25, 25] and not u[:5].any()


def test_a_scheme_as_a_value():
    problem, lu = line_problem(), {"pc_type": "lu"}

    def run(**options):
        return sl.run_ensemble(problem, 0.01, 0.03, 3, 1, **options)

    for value, keywords in [
        (sl.Midpoint(), {}),
        (sl.Midpoint(clip=3.0, solver_parameters=lu), {"clip": 3.0, "solver_parameters": lu}),
        (sl.Splitting(pade_degree=3), {"scheme": "splitting", "pade_degree": 3}),
    ]:
        found, expected = run(scheme=value), run(**keywords)
        np.testing.assert_equal(found.parameters, expected.parameters)
        np.testing.assert_array_equal(found.mean["energy"], expected.mean["energy"])
        assert found.solvers == expected.solvers
    assert run(scheme=sl.Splitting(), pade_degree=1).parameters["pade_degree"] == 1
    assert sl.check_local_balance(problem, 0.01, 2, 1, scheme=sl.Splitting(pade_degree=1))
    for options, message in [
        ({"scheme": sl.Splitting(3), "pade_degree": 2}, "give it once"),
        ({"scheme": sl.Midpoint(False), "clip": 3.0}, "give it once"),
        ({"scheme": sl.Midpoint(), "pade_degree": 2}, "belongs to"),
        ({"scheme": sl.Splitting(), "clip": 3.0}, "no clipping"),
        ({"scheme": sl.Splitting}, "Unknown scheme"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**options)
