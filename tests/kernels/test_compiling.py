"""What is compiled, and for which processor."""

import firedrake as fd
import numpy as np
import pytest
from helpers import assert_same_result, box_mesh, line_problem
from mpi4py import MPI
from pyop2 import compilation

import sldg_fd as sl
from sldg_fd.kernels import processor
from sldg_fd.kernels.compiler import Kernels
from sldg_fd.mesh import spaces
from sldg_fd.mesh.quadrature import Quadrature


def test_another_processor_gets_another_file_of_the_cache(monkeypatch):
    ours, names = processor.features(), set()
    for features in (ours, ours | {"new"}, ours):
        monkeypatch.setattr(processor, "features", lambda features=features: features)
        names.add(Kernels("synthesis.c", MPI.COMM_SELF.Dup(), 1).path)
    assert len(names) == 2


@pytest.mark.parallel(2)
def test_ranks_on_mixed_processors_use_what_all_have(monkeypatch):
    def run(comm):
        problem = line_problem(comm=comm, nonlinearity=lambda d: d**1.3, forcing=sl.WhiteNoise(0.1))
        return sl.run_ensemble(problem, 0.01, 0.03, 8, 1, scheme="splitting")

    expected, comm = run(MPI.COMM_SELF), MPI.COMM_WORLD.Dup()
    older = frozenset(name for name in processor.features() if not name.startswith("avx512"))
    if comm.rank:
        monkeypatch.setattr(processor, "features", lambda: older - {"fpu", "fp"})
    flags = processor.flags_for(comm)
    assert any(flag.startswith("-march=") for flag in flags) and "-mavx512f" not in flags
    assert_same_result(run(comm), expected)


def test_combinations_of_functions_are_evaluated_rightly():
    """GCC 15 vectorised the loop over this kernel's points wrongly."""
    space = spaces.dg_space(mesh := box_mesh("interval", 16), 4)
    rule, random = Quadrature(mesh, 16), np.random.default_rng(1)
    nodal, weights = random.normal(size=(16, 5, 6)), random.normal(size=(6, 2))
    fields = [spaces.nodal_function(space, nodal[..., i], "field") for i in range(6)]
    found = rule.evaluate("sums", [sum(w * f for w, f in zip(row, fields)) for row in weights.T])
    expected = spaces.tabulate(space, rule.reference_points) @ nodal @ weights
    np.testing.assert_allclose(found, expected.reshape(-1, 2), rtol=0, atol=1e-12)


def test_a_sweep_compiles_nothing_after_its_first_value(monkeypatch):
    mesh, t = box_mesh("interval", 16), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(mesh)

    def run(v):
        potential = (
            v * fd.cos(x - v) + fd.conditional(x > v, -v, 0) + v * fd.sin(v * t) * (2 + x) ** v
        )
        problem = sl.Problem(
            mesh,
            2,
            fd.exp(v * fd.cos(x)),
            potential,
            sl.ModalNoise([v * fd.sin(x)]),
            time=t,
            damping=v * fd.sin(x) ** 2,
            nonlinearity=lambda d: v * d / (v + d),
            dispersion=3 + v * fd.cos(x),
        )
        return sl.run_ensemble(
            problem, 0.001, 0.002, 2, 1, observables={"w": sl.DensityIntegral(v * x)}
        )

    sources, load = [], compilation.make_so
    monkeypatch.setattr(
        compilation, "make_so", lambda c, code, *rest: sources.append(code) or load(c, code, *rest)
    )
    run(1.1)
    known = set(sources)
    for value in (1.2, np.float64(0.37), 2.6):
        charge = run(value).mean["charge"][0]
        assert charge == pytest.approx(2 * np.pi * np.i0(2 * value), rel=1e-4)
    assert known and set(sources) == known


def test_a_call_must_match_the_prototype():
    kernels = Kernels("cells.c", MPI.COMM_SELF, 1, NB=1, NQ=1)
    new, old, sums = np.array([3.0, 4.0]), np.array([3.0, 2.0]), np.zeros(2)
    for wrong in [
        (1, new, old),
        (1, new, old, sums, sums),
        (1.0, new, old, sums),
        (new, 1, old, sums),
        (1, new.astype(np.float32), old, sums),
        (1, new, old.astype(int), sums),
    ]:
        with pytest.raises(TypeError):
            kernels.compare(*wrong)
    kernels.compare(1, new, old, sums)
    assert sums.tolist() == [25, 4]
