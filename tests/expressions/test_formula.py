"""Formulas mean what their UFL means, and their text does not show how it was written."""

import firedrake as fd
import numpy as np
import pytest
from helpers import box_mesh

from sldg_fd.expressions.formula import Leaf, apply, formula_of, parts_of, same_text, text_of
from sldg_fd.mesh.quadrature import Quadrature


@pytest.fixture(scope="module")
def mesh():
    return box_mesh("triangle", 3)


T = fd.Constant(0.3)


def text(expression):
    return text_of(formula_of(expression, {"t": T}), lambda leaf: [], 1e-14)


def test_the_text_that_files_hold(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    assert text(
        fd.conditional(abs(T - 0.5) > fd.Constant(0.25), 3 * fd.cos(x) / fd.sqrt(y), 0)
    ) == (
        "if(less(<0.25>, abs(sum(<-0.5>, t))), product(<3.0>, cos(x_0), power(power(x_1, <0.5>), "
        "<-1.0>)), <0.0>)"
    )


def test_ways_of_writing_one_formula(mesh):
    position = x, y = fd.SpatialCoordinate(mesh)
    for first, second in [
        (fd.dot(fd.Constant([2, 3]), position) * T, T * (y * 3 + 2.0 * x)),
        ((x + T) + (y + 1), (fd.Constant(0.25) * 4 + y) + (T + x)),
        (fd.conditional(T > x, y / 2, 0), fd.conditional(x < T, 0.5 * y, fd.Constant(0))),
        (fd.grad(x * T)[0] * y, y * T),
        (fd.sin(T + fd.Constant(1e-17)), fd.sin(T)),
    ]:
        assert text(first) == text(second)
    assert same_text(text(0.1 * 3 * T), text(0.3 * T), 1e-9)
    assert not same_text(text(0.3000001 * T), text(0.3 * T), 1e-9)


def test_a_part_that_is_used_again_and_again(mesh):
    def nested(first):
        value = first * T
        for level in range(40):
            value = fd.conditional(T > level, value + 1, value)
        return text(value)

    assert len(nested(2)) < 30_000 and not same_text(nested(2), nested(3), 1e-9)


def test_numpy_gives_what_firedrake_gives(mesh):
    position = x, y = fd.SpatialCoordinate(mesh)
    z = fd.sin(x * T + y) / 2
    unary = "exp cos tan cosh sinh tanh acos asin atan erf sign".split()
    expression = sum((n + 1) * getattr(fd, name)(z) for n, name in enumerate(unary))
    expression += fd.ln(2 + z) + fd.atan2(z, x) + fd.bessel_J(1, x) + fd.max_value(z, T) ** 1.5
    expression += fd.conditional(fd.Or(z >= T, fd.Not(fd.And(x < 2, y <= 3))), 1 / (1 + y), 0)
    expression += fd.tr(fd.outer(position, position) * fd.as_matrix([[1, T], [0, 2]]))
    rule, values = Quadrature(mesh, 6), {}
    leaves = {"x_0": rule.points[:, 0], "x_1": rule.points[:, 1], "t": 0.3}
    for part in parts_of(formula := formula_of(expression, {"t": T})):
        if isinstance(part, Leaf):
            values[part] = leaves[part.name]
        else:
            values[part] = apply(part.name, [values.get(o, o) for o in part.operands])
    np.testing.assert_allclose(values[formula], rule.evaluate("it", [expression])[:, 0], 1e-12)
