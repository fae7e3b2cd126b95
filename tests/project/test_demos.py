"""Each demo, run small, gives the numbers that it claims."""

import runpy
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, assert_same_result, run_python

import sldg_fd as sl


@pytest.fixture
def demo(monkeypatch, tmp_path):
    def run(name, flags):
        monkeypatch.setattr(sys, "argv", [name, *flags.split(), "--output", str(tmp_path)])
        return SimpleNamespace(**runpy.run_path(str(ROOT / "demos" / f"{name}.py")))

    yield run
    plt.close("all")


def test_wave_packet(demo, tmp_path):
    found = demo("wave_packet", "--cells 64 --samples 256 --t-end 0.5")
    stderr = found.result.stderr["energy"][-1]
    assert found.charge_drift < 1e-11
    assert abs(found.growth[-1] - found.exact_growth[-1]) < 3 * stderr < found.exact_growth[-1]
    assert plt.imread(tmp_path / "wave_packet.png").std() > 0.05


def test_vortex_2d(demo, tmp_path):
    found = demo("vortex_2d", "--cells 12 --samples 32 --t-end 0.2")
    stderr = found.result.stderr["energy"][-1]
    assert found.result.mean["energy"][0] == pytest.approx(1, rel=0.05)
    assert abs(found.growth - found.exact_growth) < 3 * stderr < found.exact_growth
    assert (tmp_path / "vortex_2d.pvd").read_text().count("<DataSet") == 3


def test_dephasing_3d(demo, tmp_path):
    found = demo("dephasing_3d", "--cells 5 --samples 32 --t-end 0.2")
    share = found.exact_share
    # |mean|² moves by at most twice |E u| times the standard error of the mean field.
    assert abs(found.coherent_share - found.expected_share) < 2 * np.sqrt(share * (1 - share) / 32)
    assert np.ptp(found.result.mean["charge"]) < 1e-11 * found.result.mean["charge"][0]
    assert (tmp_path / "dephasing_3d.pvd").exists()


def test_restartable_mpi(demo, tmp_path):
    flags = "--cells 8 --t-end 0.2 --samples"
    script = ROOT / "demos" / "restartable_mpi.py"
    run_python(script, *flags.split(), 20, "--ranks-per-mesh", 2, "--output", tmp_path, ranks=2)
    resumed = demo("restartable_mpi", f"{flags} 64")
    whole = sl.run_ensemble(resumed.problem, 2e-3, 0.2, 64, seed=1, record_every=25)
    assert_same_result(sl.load_result(tmp_path / "restartable.h5"), whole)
    growth = whole.mean["energy"][-1] - whole.mean["energy"][0]
    assert abs(growth - resumed.exact_growth) < 3 * whole.stderr["energy"][-1]


def test_soliton(demo):
    found = demo("soliton", "--cells 80 --samples 256 --t-end 2")
    np.testing.assert_allclose(found.variance[5:], found.predicted[5:], 3 * found.relative_stderr)


def test_double_slit(demo):
    found = demo("double_slit", "--degree 2 --samples 8 --dt 0.1 --variances 0 6")
    quiet, noisy = found.visibilities
    assert quiet > 0.7 and noisy < quiet / 2
    assert found.darkest == pytest.approx(found.first_dark_fringe, abs=0.05)
    for result in found.results:
        assert np.ptp(result.mean["charge"]) < 1e-11 * result.mean["charge"][0]


def test_condensate(demo):
    found = demo("condensate", "--samples 16 --t-end 3")
    assert found.ground.chemical_potential == pytest.approx(found.thomas_fermi, rel=2e-3)
    assert (found.amplitude, found.frequency) == pytest.approx((1, 1), abs=0.01)


def test_condensate_3d(demo):
    found = demo("condensate_3d", "--samples 16 --t-end 4")
    assert found.result.scheme == "tensor" and not found.result.resolution.exceeded
    assert found.fit[-1] == pytest.approx(found.sum_rule, rel=0.01)
    stderr = found.result.stderr["hamiltonian"][-1]
    assert abs(found.heating[-1] - found.exact_heating[-1]) < 3 * stderr


def test_gravitating_soliton(demo):
    found = demo("gravitating_soliton", "--samples 8 --t-end 4")
    assert found.soliton.chemical_potential == pytest.approx(found.free.p[0], rel=1e-3)
    stderr = found.result.stderr["hamiltonian"][-1]
    assert abs(found.heating[-1] - found.exact_heating[-1]) < 3 * stderr


def test_fibre(demo):
    found = demo("fibre", "--samples 256 --length 4")
    np.testing.assert_allclose(found.variance[1:], found.predicted[1:], 3 * found.relative_stderr)


def test_collapse(demo):
    found = demo("collapse", "--samples 16 --variances 1")
    assert abs(found.quiet.stopping_times[0] - found.exact_time) < 1.5 * found.dt
    assert 0 < found.noisy[0].survival[-1] < 1


def test_turbulence(demo):
    found = demo("turbulence", "--samples 128 --distance 0.5")
    assert (abs(found.found - found.predicted) < 3 * found.stderr).all()
    assert abs(found.markov(1.0, 0) - found.predicted[5]) > 3 * found.stderr[5]


def test_vortex_lattice(demo):
    found = demo("vortex_lattice", "--rotation 0.65")
    assert found.signs.tolist() == [1, 1, 1]
    assert found.ground.hamiltonian == pytest.approx(found.fourier, abs=1e-5)


def test_mixture(demo):
    assert demo("mixture", "--samples 4 --t-end 5 --waves 3").rate == pytest.approx(1, abs=0.02)


def test_quench(demo):
    found = demo("quench", "--samples 8 --t-end 28 --cells 8")
    assert found.before == pytest.approx(found.predicted, rel=0.06)
    assert found.counts[-1] < found.before / 4


def test_comb(demo):
    found = demo("comb", "--samples 2 --t-end 10")
    assert found.peak == pytest.approx(found.exact_peak, rel=1e-3)
