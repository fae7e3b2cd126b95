"""The quadrature rules, and data at their points."""

import itertools
import math

import numpy as np
import pytest

from sldg_fd.mesh.tetrahedron_rules import symmetric_rule


@pytest.mark.parametrize("degree", [4, 6, 8, 10, 12, 14])
def test_tetrahedron_rules_are_exact_positive_and_symmetric(degree):
    rule = symmetric_rule(degree)
    points, weights = rule.point_set.points, np.asarray(rule.weights)
    assert (weights > 0).all()
    for powers in itertools.product(range(degree + 1), repeat=3):
        if sum(powers) <= degree:
            exact = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + 3)
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-11)
    corners = np.c_[points, 1 - points.sum(axis=1)]
    rough = [weights @ np.sin(corners @ p) for p in itertools.permutations([90, 35, -61, 7])]
    assert np.ptp(rough) < 1e-13
