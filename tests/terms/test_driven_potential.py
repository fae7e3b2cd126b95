"""A drive that is split into products f(t) g(x) has the values of the whole expression."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh, component_of, phase

import sldg_fd as sl
from sldg_fd.expressions.separation import separated
from sldg_fd.flows.turns import StillTurn
from sldg_fd.space import discretise

#: From (x, t, a Constant, a Function): the drive, and whether it is a sum of products.
DRIVES = {
    "product": (lambda x, t, c, f: -(x * x + c * fd.sin(3 * t) * f), True),
    "wave": (lambda x, t, c, f: c * fd.cos(2 * (x - c * t) + 1) + fd.sin(t - f), True),
    "trap": (lambda x, t, c, f: (x - fd.sin(t)) ** 2 / (2 + f) / (1 + t * c), True),
    "switches": (
        lambda x, t, c, f: fd.conditional(t < 0.5, x * t, fd.conditional(x < 3, c * t, f)),
        True,
    ),
    "guarded": (lambda x, t, c, f: fd.conditional(t > 9, fd.ln(x - 3), 0) + x, True),
    "moving bump": (lambda x, t, c, f: fd.exp(-((x - c * t) ** 2)) + t * x + f, False),
}


@pytest.mark.parametrize("name", DRIVES)
def test_values_follow_the_time_and_the_data(name):
    mesh, t, c = box_mesh("interval", 16), fd.Constant(0.0), fd.Constant(0.7)
    f = fd.Function(fd.FunctionSpace(mesh, "DG", 1)).interpolate(fd.cos(phase(mesh)))
    make, is_separable = DRIVES[name]
    problem = sl.Problem(mesh, 2, 1.0, make(phase(mesh), t, c, f), time=t)
    assert (not separated(component_of(problem).potential, t).rest) == is_separable
    whole, ours = (
        problem.quadrature.evaluator("Q", [component_of(problem).potential]),
        discretise(problem).components[0].coefficients,
    )
    for change in (
        lambda: t.assign(0.3),
        lambda: c.assign(2),
        lambda: t.assign(0.8),
        lambda: f.assign(1),
    ):
        change()
        np.testing.assert_allclose(ours().potential, whole()[:, 0], atol=1e-13)
    still = ours().the(StillTurn)
    t.assign(0.9)
    assert ours().the(StillTurn) is still


def test_a_drive_that_becomes_infinite_is_named():
    mesh, t = box_mesh("interval", 16), fd.Constant(0.0)
    stepper = sl.MidpointStepper(
        sl.Problem(mesh, 2, 1.0, phase(mesh) * fd.ln(0.01 - t), time=t), 0.01
    )
    stepper.advance()
    with pytest.raises(ValueError, match="potential is NaN"):
        stepper.advance()
