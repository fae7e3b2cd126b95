"""Large sizes work on the usual stack, or are refused at once."""

import resource

import psutil
import pytest
from helpers import box_mesh, line_problem, run_python

import sldg_fd as sl
from sldg_fd.schemes import memory
from sldg_fd.space import discretise
from sldg_fd.support import limits

LARGE = """
import firedrake as fd, numpy as np, sldg_fd as sl, warnings
warnings.simplefilter("ignore")
mesh = fd.UnitSquareMesh(2, 1, quadrilateral=True)
problem = sl.Problem(mesh, 26, 1.0, 1.0, sl.ModalNoise([1.0]), boundary="neumann")
for scheme in ("midpoint", "splitting"):
    result = sl.run_ensemble(problem, 1e-8, 1e-8, 8, 1, scheme=scheme)
    assert abs(result.mean["charge"][-1] - 1) < 1e-10
mesh = fd.PeriodicIntervalMesh(4, 1.0)
noise = sl.FourierNoise.power_law(mesh, amplitude_decay=2, total_variance=1, modes=1_200_000)
out = np.zeros((8, 1))
noise.synthesis(sl.Problem(mesh, 0, 1.0).quadrature)(np.eye(noise.count, 1), out)
assert 0.5 < abs(out).max() / noise.amplitudes[0] <= 1
"""


def test_large_cells_and_many_modes_fit_the_usual_stack():
    run_python(
        "-c", LARGE, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (2**23,) * 2)
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda p: sl.Problem(box_mesh("tetrahedron", 3), 50, 1.0), "degree must be at most"),
        (lambda p: sl.Problem(p.mesh, 2, 1.0, quadrature_degree=10**6), "quadrature_degree must"),
        (lambda p: sl.eigenstates(line_problem(4000), 10**4), "count must be at most"),
        (lambda p: sl.Spectrum(range(2 * 10**6)), "wavevectors must be at most"),
        (lambda p: sl.FourierNoise(1.0, amplitude=abs, modes=10**12), "millions of Fourier modes"),
        (lambda p: sl.box(*[(0, 1)] * 3, cells=5000), "Lower cells"),
        (lambda p: sl.on_grid(sl.MidpointStepper(p, 0.01), 10**12), "use fewer points"),
        (lambda p: sl.normals(1, 0, 10**9, 1000), "steps times modes"),
        (lambda p: sl.run_ensemble(p, 0.01, 0.02, 10**19, max_seconds=1), "samples must be below"),
        (lambda p: sl.run_ensemble(p, 0.01, 0.02, 2, first_sample=2**63 - 1), "first_sample"),
        (lambda p: sl.run_ensemble(p, 0.01, 0.02, 2, record_every=2**63), "record_every"),
        (lambda p: sl.run_ensemble(p, 1e-300, 1e10, 2), "check the units"),
        (lambda p: sl.run_ensemble(p, 0.01, 0.02, 2, batch_size=10**18), "Lower batch_size"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(line_problem())


def test_the_reach_of_petscs_indices(monkeypatch):
    problem = line_problem()
    for module in (limits, memory):
        monkeypatch.setattr(module, "LARGEST_INDEX", 500)
    with pytest.raises(ValueError, match="real unknowns.*64-bit"):
        line_problem(100)
    with pytest.raises(ValueError, match="matrix entries on a rank"):
        sl.MidpointStepper(line_problem(30), 0.01)
    assert memory.plan_batch(sl.Midpoint(), [discretise(problem)], 64)[0] == 4


def test_the_budget_follows_ulimit():
    problem, usual = line_problem(20_000), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29, usual[1]))
    try:
        with pytest.raises(ValueError, match="the budget is 0.4"):
            sl.run_ensemble(problem, 0.01, 0.02, 256, batch_size=256)
        with pytest.raises(ValueError, match="is not free; lower cells"):
            sl.box((0, 1), (0, 1), cells=2000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, usual)


def test_landmarks_that_would_fill_the_memory(monkeypatch):
    mesh = line_problem().mesh
    monkeypatch.setattr(limits, "free_bytes", lambda comm: 1000.0)
    with pytest.raises(ValueError, match="More than 16 landmarks.*coarser mesh"):
        sl.CorrelatedNoise(mesh, correlation_length=0.1)
