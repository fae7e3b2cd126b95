"""The solvers: accuracy over long runs, options, failures and iteration counts."""

import signal

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import (
    ROOT,
    TWO_PI,
    advance,
    assert_same_result,
    box_mesh,
    distance,
    fields,
    generic_problem,
    line_problem,
    values,
)

import sldg_fd as sl
from sldg_fd.solvers.iterative import multigrid
from sldg_fd.solvers.iterative.inner import InnerIteration
from sldg_fd.space import discretise

REGIMES = ["mild", "strong noise", "stiff", "stiff and quiet"]


@pytest.mark.parametrize(
    "cell, cells, degree, regime",
    [
        *(("interval", 256, k, regime) for k in (2, 3) for regime in REGIMES),
        *(("triangle", 8, 2, regime) for regime in REGIMES[1:3]),
        ("quadrilateral", 8, 2, "stiff and quiet"),
        ("hexahedron", 4, 1, "strong noise"),
        ("tetrahedron", 3, 1, "mild"),
    ],
)
def test_charge_drift_over_1000_steps(cell, cells, degree, regime):
    dt = 100 * (TWO_PI / cells) ** 2 if "stiff" in regime else 1e-2
    options = {"strength": {"strong noise": 10.0}.get(regime, 0.5 / max(1, np.sqrt(10 * dt)))}
    if "quiet" in regime:
        options["noise"] = None
    if "stiff" in regime:
        options["potential"] = None if dt > 1 else 0.3
    problem = generic_problem(box_mesh(cell, cells), degree, **options)
    stepper = sl.MidpointStepper(problem, dt, seed=1, clip=False)
    start, drift, largest_increment = stepper.measure("charge"), 0.0, 0.0
    for _ in range(20):
        drift = max(drift, abs(advance(stepper, 50).measure("charge") / start - 1))
        largest_increment = max(largest_increment, abs(stepper.increment().dat.data_ro).max())
    assert drift < 1e-11
    assert regime != "strong noise" or largest_increment > 2


@pytest.mark.parametrize("cell, dt", [("interval", 0.01), ("triangle", 0.01), ("triangle", 5.0)])
def test_results_do_not_depend_on_batch_size_or_solver(cell, dt):
    problem = generic_problem(box_mesh(cell, 8), strength=0.3)

    def run(**options):
        return sl.run_ensemble(problem, dt, 5 * dt, 11, seed=4, clip=False, **options)

    expected = run(solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    for size in (None, 1, 3, 8, 24):
        assert_same_result(run(batch_size=size), expected)


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "gmres", "pc_type": "ilu"},
        {"ksp": {"type": "bcgs"}, "pc_type": "pbjacobi"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_type": "aij"},
        {"pc_type": "fieldsplit", "fieldsplit_pc_type": "lu"},
    ],
)
def test_users_options_act_on_an_assembled_matrix(parameters):
    problem, given = line_problem(), dict(parameters)
    ours = advance(sl.MidpointStepper(problem, 0.01, seed=1, solver_parameters=given), 5)
    assert ours.ksp.getPC().getType() == parameters["pc_type"]
    assert ours.ksp.getOperators()[0].getType() == "seqaij"
    assert given == parameters
    default = advance(sl.MidpointStepper(problem, 0.01, seed=1), 5)
    assert distance(fields(ours), fields(default)) < 1e-11


def test_options_prefix_reads_the_options_database():
    database = PETSc.Options()
    database["mine_pc_type"] = "jacobi"
    try:
        stepper = sl.MidpointStepper(
            line_problem(), 0.01, options_prefix="mine", solver_parameters={"pc_type": "lu"}
        )
    finally:
        del database["mine_pc_type"]
    assert advance(stepper, 1).ksp.getPC().getType() == "jacobi"
    assert stepper.ksp.getOptionsPrefix() == "mine_"


def test_monitors_keep_the_tuned_solver(capfd):
    parameters = {"ksp_converged_reason": None}
    stepper = advance(sl.MidpointStepper(line_problem(), 0.01, solver_parameters=parameters), 1)
    assert stepper.ksp.getPC().getType() == "python"
    assert "converged" in capfd.readouterr().out


@pytest.mark.parametrize(
    "parameters, reason",
    [
        ({"ksp_max_it": 1, "pc_type": "none"}, "DIVERGED"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "inaccurate"),
    ],
)
def test_a_failed_solve_keeps_the_last_good_step(parameters, reason):
    stepper = sl.MidpointStepper(line_problem(), 0.01, 1, 7, solver_parameters=parameters)
    before = values(stepper)
    with pytest.raises(sl.ConvergenceError, match=reason) as caught:
        stepper.advance()
    assert (caught.value.sample, caught.value.t, stepper.t) == (7, 0, 0)
    np.testing.assert_array_equal(values(stepper), before)


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_the_tuned_solver_recovers_from_an_overflow(cell):
    problem = generic_problem(box_mesh(cell, 5), strength=20.0)
    stepper = advance(sl.MidpointStepper(problem, 0.01, seed=1, clip=False), 2)
    with pytest.raises(sl.ConvergenceError):
        stepper.advance(normals=[1e308, 1e308])
    undisturbed = advance(sl.MidpointStepper(problem, 0.01, seed=1, clip=False), 3)
    assert distance(fields(advance(stepper, 1)), fields(undisturbed)) < 1e-13


def test_ctrl_c_inside_a_solve_leaves_a_working_stepper(monkeypatch):
    problem, cycle = generic_problem(box_mesh("triangle", 5)), InnerIteration._cycle
    stepper, earlier = sl.MidpointStepper(problem, 0.01, 1), signal.getsignal(signal.SIGINT)

    def interrupted(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        cycle(*arguments, **options)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(InnerIteration, "_cycle", interrupted)
        stepper.advance()
    signal.signal(signal.SIGINT, earlier)
    expected = advance(sl.MidpointStepper(problem, 0.01, 1), 1)
    np.testing.assert_array_equal(values(advance(stepper, 1)), values(expected))


@pytest.mark.parametrize("cell", ["interval", "triangle"])
def test_zero_stays_zero(cell):
    problem = generic_problem(box_mesh(cell, 5), initial=0.0)
    assert not values(advance(sl.MidpointStepper(problem, 0.01), 2)).any()


@pytest.mark.parallel([1, 2])
def test_iteration_counts_stay_flat_under_refinement():
    dt = 1000 / 64**2
    for cell in ("triangle", "quadrilateral"):
        counts = []
        for cells in (16, 32, 64):
            mesh = box_mesh(cell, cells, length=1.0)
            noise = sl.FourierNoise(mesh, amplitude=lambda k: 0.1, modes=4)
            stepper = sl.MidpointStepper(generic_problem(mesh, noise=noise), dt, 1, clip=False)
            counts.append(advance(stepper, 2).iterations)
        assert max(counts) <= 1.35 * counts[0], (cell, counts)


@pytest.mark.parametrize("name, degree", [("periodic_square_41", 2), ("periodic_cube_41b", 1)])
def test_unstructured_meshes_need_few_cycles_at_any_step(name, degree):
    problem = generic_problem(fd.Mesh(str(ROOT / "tests/meshes" / f"{name}.msh")), degree, 0.05)
    for dt in (1e-4, 1e-3, 1e-2, 1e-1, 1.0):
        # A cycle that at least takes a third off the residual gives 15 digits in 85.
        assert advance(sl.MidpointStepper(problem, dt, 1, clip=False), 1).iterations < 85


@pytest.mark.parametrize("prefix", ["", "short"])
def test_only_solver_options_in_the_database_drop_the_tuned_solver(prefix, request):
    database = PETSc.Options(prefix and f"{prefix}_")
    for name, expected in (("cells", "python"), ("other_pc_type", "python"), ("pc_type", "lu")):
        database[name] = "lu"
        request.addfinalizer(lambda name=name: database.delValue(name))
        stepper = advance(sl.MidpointStepper(line_problem(), 0.01, 1, options_prefix=prefix), 1)
        assert stepper.ksp.getPC().getType() == expected


@pytest.mark.parallel([1, 2])
def test_mat_type_chooses_the_matrix():
    problem = line_problem()
    default = advance(sl.MidpointStepper(problem, 0.01, 1), 3)
    for kind in ("aij", "baij"):
        ours = advance(
            sl.MidpointStepper(problem, 0.01, 1, solver_parameters={"mat_type": kind}), 3
        )
        assert ours.ksp.getOperators()[0].getType() in (f"seq{kind}", f"mpi{kind}")
        assert distance(fields(ours), fields(default)) < 1e-11
    with pytest.raises(ValueError, match="pmat_type"):
        sl.MidpointStepper(problem, 0.01, solver_parameters={"pmat_type": "baij"})


@pytest.mark.parallel([2])
def test_a_part_across_a_periodic_seam_has_no_larger_factors():
    def work(shift):
        corners = mesh.coordinates.dat.data_with_halos.reshape(-1, 4, 2)
        corners += shift - np.floor(corners.mean(axis=1, keepdims=True) + shift)
        problem = sl.Problem(mesh, 2, 1.0)
        return discretise(problem).space.trace_basis.dissection.entries

    strips = {"partitioner_type": "simple"}
    mesh = fd.PeriodicSquareMesh(16, 16, 1.0, quadrilateral=True, distribution_parameters=strips)
    assert len({work(shift) for shift in (0, 0.125, 0.125, 0.125)}) == 1


def test_coarsening_stops_where_one_sweep_suffices(monkeypatch):
    def cycles():
        stepper = sl.MidpointStepper(problem, 0.4 * (2 * np.pi / 32) ** 2, 1)
        stepper.advance()
        return stepper.iterations

    problem, aggregate = generic_problem(box_mesh("quadrilateral", 32), 2), multigrid._aggregate
    monkeypatch.setattr(multigrid, "_aggregate", None)
    few_levels = cycles()
    monkeypatch.setattr(multigrid, "_aggregate", aggregate)
    monkeypatch.setattr(multigrid, "_MILD_NORM", 0)
    assert few_levels <= cycles()
