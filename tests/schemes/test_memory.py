"""The memory estimate, and the batch size that follows from it."""

import json

import numpy as np
import pytest
from helpers import (
    assert_same_result,
    box_mesh,
    generic_problem,
    is_assembled,
    line_problem,
    run_python,
)

import sldg_fd as sl
from sldg_fd.kernels import layout
from sldg_fd.schemes import Integrator, Midpoint, Splitting
from sldg_fd.schemes.memory import estimate_bytes, plan_batch
from sldg_fd.solvers import Allowance
from sldg_fd.space import discretise

SCHEME = Midpoint()


def test_a_job_that_cannot_fit_is_refused_before_assembly():
    problem = generic_problem(box_mesh("quadrilateral", 32))
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GiB"):
        sl.run_ensemble(problem, 0.01, 1.0, 8, memory_budget=1e6)
    assert not is_assembled(problem)


def test_the_batch_shrinks_to_fit_the_budget():
    problem = generic_problem(box_mesh("quadrilateral", 32))
    _, kept, sample = estimate_bytes(SCHEME, discretise(problem))
    sizes = [
        plan_batch(SCHEME, [discretise(problem)], 64, memory_budget=kept + n * sample)[0]
        for n in (100, 5, 1)
    ]
    assert sizes == [8, 4, 1]


PEAK = """
import json, re, sys
import psutil
from helpers import box_mesh, generic_problem
import sldg_fd as sl
from sldg_fd.schemes import chosen_scheme
from sldg_fd.schemes.memory import estimate_bytes, monitor_bytes

scheme, cell, cells, lanes = json.loads(sys.argv[1])
def run(problem):
    sl.run_ensemble(problem, 1e-3, 2e-3, lanes, 1, batch_size=lanes, scheme=scheme)
degree = 1 if cell == "hexahedron" else 2
run(generic_problem(box_mesh(cell, min(16, cells // 2)), degree))
problem = generic_problem(box_mesh(cell, cells), degree)
planned = chosen_scheme(scheme), chosen_scheme(scheme).discretise(problem)
assembly, kept, sample = estimate_bytes(*planned)
kept += monitor_bytes(*planned)
before = psutil.Process().memory_info().rss
run(problem)
# Not getrusage, whose peak starts from that of the parent process.
peak = 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
print(max(assembly, kept + lanes * sample) / (peak - before))
"""


@pytest.mark.parametrize(
    "scheme, cell, cells, lanes",
    [
        ("midpoint", "interval", 4096, 256),
        ("midpoint", "triangle", 64, 1),
        ("midpoint", "quadrilateral", 32, 64),
        ("splitting", "interval", 4096, 256),
        ("splitting", "triangle", 64, 1),
        ("splitting", "quadrilateral", 64, 16),
        ("splitting", "hexahedron", 16, 16),
    ],
)
def test_the_estimate_is_near_the_measured_peak(scheme, cell, cells, lanes):
    ratio = float(run_python("-c", PEAK, json.dumps([scheme, cell, cells, lanes])).stdout)
    assert 0.9 < ratio < 2


def test_factors_are_kept_only_where_they_fit_and_pay():
    problem = generic_problem(box_mesh("tetrahedron", 5), 1)

    def solver(**allowance):
        return (
            Integrator(Splitting(), discretise(problem), 8, Allowance(**allowance)).step(0.1).solver
        )

    assert solver().method == "kept factors"
    assert "kept factors" not in (solver(spare_bytes=1e7).method, solver(sample_steps=1).method)


@pytest.mark.parametrize("scheme", ["midpoint", "splitting", "tensor"])
def test_giving_back_the_work_arrays_changes_no_result(monkeypatch, scheme):
    def run():
        options = {"scheme": scheme, "batch_size": 64, "time_step_error": True}
        return sl.run_ensemble(problem, 0.01, 0.03, 128, 1, **options)

    problem = line_problem()
    expected = run()
    monkeypatch.setattr(layout, "_LEAST_GIVEN_BACK", 2**14)
    assert_same_result(run(), expected, 1e-14)
    layout.give_back(values := np.ones(2**14))
    assert values[[0, -1]].any() and values.mean() < 0.2
