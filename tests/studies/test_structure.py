"""The structure checks pass on the method, and fail on schemes that lack the property."""

import firedrake as fd
import pytest
from helpers import FourField, box_mesh, component_of, distort, generic_problem, line_problem

import sldg_fd as sl
from sldg_fd import forms

CHECKS = [sl.check_charge, sl.check_local_balance, sl.check_symplectic]


class Variant(FourField):
    """The θ-method, with a choice of side for the fluxes of p and q."""

    theta, side = 0.5, staticmethod(forms.downwind)

    def residual(self, dt, increment):
        problem, n = self.problem, fd.FacetNormal(self.problem.mesh)
        r_new, p, s_new, q = fd.split(self.unknown)
        nu, omega, alpha, beta = fd.TestFunctions(self.unknown.function_space())
        theta = fd.Constant(self.theta)
        r, s = theta * r_new + (1 - theta) * self.real, theta * s_new + (1 - theta) * self.imag
        weight, dx = dt * component_of(problem).potential + increment, problem.quadrature.dx

        def divergence(f, v):
            return fd.dot(self.side(problem, f), fd.jump(v, n)) * fd.dS - fd.dot(f, fd.grad(v)) * dx

        form = (r_new - self.real - weight * s) * nu * dx - divergence(dt * p, nu)
        form += (s_new - self.imag + weight * r) * alpha * dx + divergence(dt * q, alpha)
        form += fd.dot(p, omega) * dx - forms.gradient(problem, s, omega)
        return form + fd.dot(q, beta) * dx - forms.gradient(problem, r, beta)


class BackwardEuler(Variant):
    theta = 1.0


class SameSideFluxes(Variant):
    side = staticmethod(forms.upwind)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    "make",
    [
        line_problem,
        lambda: line_problem(nonlinearity=1.0),
        lambda: generic_problem(
            distort(box_mesh("triangle", 5, periodic=False)), boundary="dirichlet"
        ),
    ],
    ids=["interval", "cubic", "walls"],
)
def test_the_method_keeps_its_structure(check, make):
    outcome = check(make(), 0.01, 25, seed=1, record_every=10)
    assert outcome.passed and "holds" in str(outcome)
    assert outcome.times.tolist() == pytest.approx([0.1, 0.2, 0.25])


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("scheme", [Variant, BackwardEuler, SameSideFluxes])
def test_the_checks_can_fail(check, scheme):
    outcome = check(line_problem(5), 0.01, 2, seed=1, scheme=scheme)
    if scheme is Variant:
        assert outcome
    else:
        assert not outcome and outcome.defect > 1e-6 and "FAILS" in str(outcome)


def test_conserving_charge_is_not_enough_for_the_other_checks():
    def other_side(problem, dt, seed):
        return sl.MidpointStepper(generic_problem(problem.mesh, flux_direction=-1), dt, seed)

    class Renormalised(BackwardEuler):
        def advance(self):
            charge = (self.real**2 + self.imag**2) * fd.dx
            before = fd.assemble(charge)
            super().advance()
            scale = (before / fd.assemble(charge)) ** 0.5
            self.real *= scale
            self.imag *= scale

    arguments = line_problem(5), 0.01, 2, 1
    assert sl.check_charge(*arguments, scheme=other_side)
    assert not sl.check_local_balance(*arguments, scheme=other_side)
    assert sl.check_charge(*arguments, scheme=Renormalised)
    assert not sl.check_symplectic(*arguments, scheme=Renormalised)
