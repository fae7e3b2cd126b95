"""Every layout of ranks gives the one-rank result, and errors reach all ranks.

Each test starts MPI once, which is slow, so each checks several things.
"""

import os
import signal

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    CELLS,
    DIMENSIONS,
    advance,
    assert_same_result,
    box_mesh,
    distort,
    generic_problem,
    line_problem,
    run_python,
)

import sldg_fd as sl

WORLD, SELF = fd.COMM_WORLD, fd.COMM_SELF


def run(problem, samples=7, **options):
    defaults = {"dt": 0.01, "t_end": 0.05, "seed": 9, "observables": "momentum"}
    return sl.run_ensemble(problem, samples=samples, field_times=[0.02], **defaults | options)


def triangles(comm, **options):
    return generic_problem(box_mesh("triangle", 5, comm=comm), **options)


def check_layout(ranks_per_member):
    ensemble = fd.Ensemble(WORLD, ranks_per_member)
    for make in (triangles, lambda comm: line_problem(comm=comm)):
        ours, alone = make(ensemble.comm), make(SELF)
        for samples in (7, 2):
            result, expected = (
                run(p, samples, ensemble=e, keep_samples=True)
                for p, e in ((ours, ensemble), (alone, None))
            )
            assert_same_result(result, expected)
            kept = [r.sample_values["energy"] for r in (result, expected)]
            np.testing.assert_allclose(*kept, rtol=1e-10)
    target = {"target_stderr": {"energy": run(alone, 60).stderr["energy"].max()}}
    assert_same_result(run(ours, 999, ensemble=ensemble, **target), run(alone, 999, **target))
    assert len(set(WORLD.allgather(run(ours, 1, seed=None, ensemble=ensemble).seed))) == 1


@pytest.mark.parallel([1, 2, 3])
def test_samples_over_members():
    check_layout(1)


@pytest.mark.parallel([2, 4])
def test_meshes_over_two_ranks():
    check_layout(2)


@pytest.mark.parallel(2)
def test_two_ranks_give_the_one_rank_result():
    for cell in CELLS:
        three = DIMENSIONS[cell] == 3
        results = [
            run(generic_problem(distort(box_mesh(cell, 3 if three else 5, comm=comm)), 2 - three))
            for comm in (WORLD, SELF)
        ]
        assert_same_result(*results)

    def walled(comm):
        mesh = box_mesh("triangle", 5, periodic=False, comm=comm)
        return generic_problem(mesh, boundary="dirichlet", flux_direction=(1, 0))

    assert_same_result(run(walled(WORLD)), run(walled(SELF)))
    assert_same_result(*(run(line_problem(comm=c, nonlinearity=1.0)) for c in (WORLD, SELF)))
    ours, alone = triangles(WORLD), triangles(SELF)
    assert_same_result(run(ours, solver_parameters={"pc_type": "lu"}), run(alone))
    stiff = {"dt": 5.0, "t_end": 10.0, "samples": 3, "seed": 1, "clip": False}
    assert_same_result(sl.run_ensemble(ours, **stiff), sl.run_ensemble(alone, **stiff))


@pytest.mark.parallel(4)
def test_a_rank_that_owns_no_cells(shared_path):
    # With walls, since Firedrake itself cannot build a periodic mesh that leaves a rank empty.
    meshes = [box_mesh("interval", 3, periodic=False, comm=comm) for comm in (WORLD, SELF)]
    noises = [
        sl.CorrelatedNoise(m, "gaussian", correlation_length=3, variance=0.01) for m in meshes
    ]
    ours, alone = (
        generic_problem(mesh, noise=noise, boundary={1: "neumann", 2: "dirichlet"})
        for mesh, noise in zip(meshes, noises)
    )
    assert 0 in WORLD.allgather(ours.mesh.cell_set.size)
    expected = run(alone)
    result = run(ours, checkpoint=shared_path / "run.h5")
    assert_same_result(result, expected)
    assert_same_result(run(ours, solver_parameters={"pc_type": "lu"}), expected)
    result.save(shared_path / "result.h5")
    assert_same_result(sl.load_result(shared_path / "result.h5"), expected)
    stiff = {"dt": 50.0, "t_end": 100.0, "samples": 3, "seed": 1, "clip": False}
    assert_same_result(sl.run_ensemble(ours, **stiff), sl.run_ensemble(alone, **stiff))


class OnOneRank:
    """An observable that acts on the last rank's n-th call."""

    def __init__(self, call=None, action=None):
        self.calls, self.call, self.action = 0, call, action

    def __call__(self, real, imag):
        value = fd.assemble(real * fd.dx)
        self.calls += 1
        if self.calls == self.call and WORLD.rank == WORLD.size - 1:
            self.action()
        return value


@pytest.mark.parallel(4)
def test_errors_reach_all_ranks():
    ensemble = fd.Ensemble(WORLD, 2)
    problem = line_problem(comm=ensemble.comm)
    for call in (1, 3, 12):
        with pytest.raises(ZeroDivisionError):
            run(problem, ensemble=ensemble, observables={"bad": OnOneRank(call, lambda: 1 / 0)})
    failing = {"ksp_max_it": 1, "pc_type": "none"} if WORLD.rank > 1 else None
    with pytest.raises(sl.ConvergenceError) as caught:
        run(problem, ensemble=ensemble, solver_parameters=failing)
    assert caught.value.sample == 4
    with pytest.raises(ValueError, match="wrong communicator"):
        run(line_problem(), ensemble=ensemble)
    with pytest.raises(ValueError, match="seed differs"):
        run(problem, ensemble=ensemble, seed=WORLD.rank)
    with pytest.raises(ValueError, match="noise in problem differ"):
        run(line_problem(comm=ensemble.comm, strength=1 + WORLD.rank // 2), ensemble=ensemble)
    with pytest.raises(ValueError, match="differs between the ranks"):
        run(problem, ensemble=ensemble, observables={"local": lambda r, s: r.dat.data_ro.max()})
    with pytest.raises(OSError, match="Cannot write"):
        run(problem, ensemble=ensemble, checkpoint="/no/such/place.h5")
    with pytest.raises(ValueError, match="normals differ"):
        sl.MidpointStepper(problem, 0.01).advance(normals=[WORLD.rank, 0])
    gap = fd.Function(problem.space)
    gap.dat.data[:1] = np.nan if ensemble.comm.rank else 0
    with pytest.raises(ValueError, match="NaN"):
        generic_problem(problem.mesh, potential=gap)


def test_an_error_ahead_of_the_users_own_collective_ends_the_job():
    script = """
import firedrake as fd, helpers, sldg_fd as sl
sl.support.parallel.GRACE_SECONDS = 1
def observable(real, imag):
    if fd.COMM_WORLD.rank == 1:
        raise KeyError("only on rank 1")
    return fd.assemble(real * fd.dx)
sl.run_ensemble(helpers.line_problem(), 0.01, 0.1, 2, observables={"mine": observable})
"""
    done = run_python("-c", script, ranks=2, check=False)
    assert done.returncode != 0 and "only on rank 1" in done.stderr


@pytest.mark.parallel(4)
def test_checkpoints_and_results_move_between_layouts(shared_path):
    path = shared_path / "run.h5"

    def attempt(ranks_per_member, call=None):
        ensemble = fd.Ensemble(WORLD, ranks_per_member)
        observable = OnOneRank(call, lambda: os.kill(os.getpid(), signal.SIGTERM))
        return run(
            triangles(ensemble.comm),
            9,
            t_end=0.4,
            ensemble=ensemble,
            checkpoint=path,
            observables={"mean": observable},
            batch_size=2,
        )

    for ranks_per_member, call in ((2, 23), (4, 15), (1, 9)):
        with pytest.raises(SystemExit):
            attempt(ranks_per_member, call)
    result = attempt(2)
    expected = run(triangles(SELF), 9, t_end=0.4, observables={"mean": OnOneRank()})
    assert_same_result(result, expected)

    result.save(shared_path / "result.h5")
    result.write_vtk(shared_path / "fields.pvd")
    assert (sl.plot.density(result) is None) == (WORLD.rank != 0)
    assert (sl.plot.observable(result, "energy") is None) == (WORLD.rank != 0)
    assert_same_result(sl.load_result(shared_path / "result.h5"), expected)
    assert_same_result(sl.load_result(shared_path / "result.h5", mesh=expected.mesh), expected)

    def cube(comm):
        return generic_problem(box_mesh("tetrahedron", 3, comm=comm), 1)

    spread, alone = sl.MidpointStepper(cube(WORLD), 0.01), sl.MidpointStepper(cube(SELF), 0.01)
    advance(spread, 2).save(shared_path / "path.h5")
    alone.restore(shared_path / "path.h5")
    energies = [advance(stepper, 2).measure("energy") for stepper in (spread, alone)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-11)


@pytest.mark.parallel(4)
def test_studies_under_mpi():
    def studies(comm, ensemble):
        common = {"t_end": 0.08, "seed": 1, "ensemble": ensemble}
        levels = [line_problem(n, comm=comm) for n in (7, 12, 48)]
        in_time = sl.temporal_convergence(
            levels[0], [8e-3, 4e-3], samples=5, reference=8e-4, **common
        )
        in_space = sl.spatial_convergence(levels[:2], levels[2], 0.01, samples=5, **common)
        multilevel = sl.multilevel_mean(
            levels, "energy", 0.04, tolerance=0.3, cost="work", initial_samples=8, **common
        )
        assert sl.check_local_balance(levels[0], 0.01, 3, seed=1)
        return [*in_time.errors, *in_space.errors, *in_space.stderr, multilevel.mean]

    ensemble = fd.Ensemble(WORLD, 2)
    np.testing.assert_allclose(studies(ensemble.comm, ensemble), studies(SELF, None), rtol=1e-8)
