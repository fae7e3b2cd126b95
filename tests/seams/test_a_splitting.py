"""Splittings that the package does not have, as tables of shares."""

import numpy as np
import pytest
from helpers import box_mesh, check_in_ensembles_and_checkpoints, generic_problem, line_problem

import sldg_fd as sl

STRANG = sl.Composition(drifts=(1 / 2, 1 / 2), kicks=(1,))
KICKS_OUTSIDE = sl.Composition(drifts=(0, 1, 0), kicks=(1 / 2, 1 / 2))
# Yoshida's three steps of Strang's splitting, of which the second runs backwards.
W = 1 / (2 - 2 ** (1 / 3))
YOSHIDA = sl.Composition((W / 2, (1 - W) / 2, (1 - W) / 2, W / 2), (W, 1 - 2 * W, W), order=4)


def on_triangles():
    return generic_problem(box_mesh("triangle", 4), nonlinearity=1.0)


def on_a_box():
    return generic_problem(box_mesh("quadrilateral", 4), nonlinearity=1.0)


def a_system():
    up = line_problem(nonlinearity=1.0)
    parts = {"up": up, "down": up.replace(initial=0.5j, damping=0.3)}
    return sl.System(parts, coupling=[[0, 1], [1, 0]], interaction=[[0, 1], [1, 0]])


@pytest.mark.parametrize(
    "make, name", [(on_triangles, "splitting"), (on_a_box, "tensor"), (a_system, "tensor")]
)
def test_strangs_splitting_runs_with_a_checkpoint(make, name, tmp_path):
    problem = make()
    found = check_in_ensembles_and_checkpoints(problem, STRANG, tmp_path, {"scheme": name})
    usual = sl.run_ensemble(problem, 0.01, 0.05, 3, 4, scheme=name)
    assert found.scheme == name and "Composition" in repr(found)
    np.testing.assert_allclose(found.mean["charge"], usual.mean["charge"], rtol=1e-4)
    assert 1e-9 < abs(found.mean["energy"][-1] / usual.mean["energy"][-1] - 1) < 0.01


@pytest.mark.parametrize("kind", [sl.Splitting, sl.Tensor])
@pytest.mark.parametrize("table", [STRANG, KICKS_OUTSIDE])
def test_on_a_plane_wave_it_is_fouriers_split_step(kind, table):
    """The method written out in NumPy, with the same increments of W."""
    mesh, dt, steps = box_mesh("interval", 16), 0.02, 12
    noise = sl.ModalNoise([lambda x: 0.5 * np.cos(x)])
    problem = sl.Problem(mesh, 7, lambda x: 1 + np.exp(1j * x) / 2, noise=noise, nonlinearity=1.0)
    scheme = kind(
        cap=None, composition=table, **({"pade_degree": 8} if kind is sl.Splitting else {})
    )
    x, k = np.arange(64) * 2 * np.pi / 64, np.fft.fftfreq(64, 1 / 64)
    wanted = {"u": sl.PointValues(x)}
    found = sl.run_ensemble(problem, dt, steps * dt, 1, 3, scheme=scheme, observables=wanted)

    u = 1 + np.exp(1j * x) / 2
    for draw in sl.normals(3, 0, steps, 1)[:, 0]:
        for drift, kick in zip(table.drifts, [*table.kicks, 0]):
            u = np.fft.ifft(np.exp(1j * k**2 * drift * dt) * np.fft.fft(u))
            u = u * np.exp(-1j * kick * (dt * abs(u) ** 2 + dt**0.5 * draw * 0.5 * np.cos(x)))
    np.testing.assert_allclose(found.mean["u"][-1], u, atol=1e-7)


@pytest.mark.parametrize("table, order", [(STRANG, 2), (KICKS_OUTSIDE, 2), (YOSHIDA, 4)])
@pytest.mark.parametrize("kind", [sl.Splitting, sl.Tensor])
def test_each_table_has_its_order(kind, table, order):
    problem = line_problem(
        16, 7, noise=None, nonlinearity=1.0, potential=lambda x, t: np.cos(x + 3 * t)
    )
    scheme = kind(cap=None, composition=table)
    study = sl.temporal_convergence(problem, [0.04, 0.02], 0.2, 1, scheme=scheme)
    assert study.predicted_order == order and study.order == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("kind", [sl.Splitting, sl.Tensor])
def test_a_drift_backwards_works_under_the_cap(kind):
    problem = line_problem(noise=None, nonlinearity=1.0)
    capped, free = (
        sl.run_ensemble(
            problem, 0.01, 0.1, 1, scheme=kind(cap=cap, composition=YOSHIDA), observables="peak"
        )
        for cap in (2.7, None)
    )
    np.testing.assert_allclose(capped.mean["charge"], capped.mean["charge"][0], rtol=1e-12)
    np.testing.assert_allclose(capped.mean["peak"], free.mean["peak"], rtol=0.01)


def test_the_laws_hold_and_a_forcing_balances_a_damping():
    assert sl.check_local_balance(line_problem(), 0.01, 2, 1, scheme=STRANG)
    assert sl.check_symplectic(on_triangles(), 0.01, 2, 1, scheme=KICKS_OUTSIDE)
    fed = line_problem(
        initial=0.0, potential=None, noise=None, damping=5.0, forcing=sl.ModalNoise([1.0])
    )
    result = sl.run_ensemble(fed, 0.2, 1.0, 4000, 1, scheme=STRANG)
    lower, upper = result.confidence_interval("charge", 0.999)
    assert lower[-1] < 2 * np.pi / (2 * 5.0) < upper[-1]


def test_bad_tables_are_refused():
    for table, message in [
        (((1,), (1,)), "one more drift"),
        (((0.5, 0.4), (1,)), "drifts of a Composition must add up to 1"),
        (((0.5, 0.5), (1,), (0.5,)), "areas of a Composition must add up to 0"),
        (((0.5, np.nan), (1,)), "drifts"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.Composition(*table)
    with pytest.raises(ValueError, match="noise cannot run backwards"):
        sl.run_ensemble(line_problem(), 0.01, 0.01, 1, scheme=YOSHIDA)
    with pytest.raises(TypeError, match="must be a Composition"):
        sl.Tensor(composition=((0.5, 0.5), (1,)))
