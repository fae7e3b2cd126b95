"""Every field is checked for features that lie between the quadrature's points."""

import functools

import firedrake as fd
import numpy as np
import pytest

import sldg_fd as sl

pytestmark = pytest.mark.filterwarnings("error::sldg_fd.errors.ResolutionWarning")


@functools.cache
def ring():
    return sl.box((-8, 8), cells=16)


def line(**terms):
    start = {"initial": lambda x: np.exp(-(x**2) / 2), "dispersion": -0.5}
    return sl.Problem(ring(), 7, **start | terms)


def run(problem, scheme="auto", **options):
    return sl.run_ensemble(problem, 0.005, 0.25, 2, 1, scheme=scheme, **options)


def traced(width):
    return lambda x: np.exp(-(((x - 0.5) / width) ** 2)) / (10 * width)


def called(width):
    return lambda x: traced(width)(np.asarray(x))


def in_ufl(width):
    (x,) = fd.SpatialCoordinate(ring())
    return fd.exp(-(((x - 0.5) / width) ** 2)) / (10 * width)


def changed(spot, change):
    return change(spot) if hasattr(spot, "ufl_shape") else lambda x: change(spot(x))


FIELDS = {
    "initial": lambda spot: spot,
    "source": lambda spot: spot,
    "damping": lambda spot: changed(spot, lambda value: 0.1 + value),
    "nonlinearity": lambda spot: changed(spot, lambda value: 0.1 + value),
    "diffusion": lambda spot: spot,
    "vector_potential": lambda spot: spot,
    "dispersion": lambda spot: changed(spot, lambda value: 1 / (1 + 10 * value)),
    "noise": lambda spot: sl.ModalNoise([spot, 0.01]),
    "forcing": lambda spot: sl.ModalNoise([spot]),
    "gain_noise": lambda spot: sl.ModalNoise([spot]),
}


@pytest.mark.filterwarnings("ignore:.* could only be interpolated")
@pytest.mark.parametrize("spot", [traced, called, in_ufl])
@pytest.mark.parametrize("term", FIELDS)
def test_a_narrow_feature_warns_by_name_and_a_wide_one_does_not(term, spot):
    assert not run(line(**{term: FIELDS[term](spot(1.0))})).resolution.missed_field
    with pytest.warns(sl.ResolutionWarning, match=f"the field in {term}="):
        result = run(line(**{term: FIELDS[term](spot(0.03))}))
    assert "missed_field" in result.resolution.exceeded


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spot", [traced, called])
@pytest.mark.parametrize("term", ["potential", "source", "damping"])
def test_a_feature_that_moves_in_later(term, spot):
    def moving(width):
        return lambda x, t: x**2 / 50 * (term == "potential") + 30 * t * spot(width)(x - t / 10)

    run(line(**{term: moving(1.0)}))
    with pytest.warns(sl.ResolutionWarning, match=f"does not resolve the (field in )?{term}"):
        run(line(**{term: moving(0.02)}))


def test_systems_observables_and_ground_states():
    spot = traced(0.02)
    with pytest.warns(sl.ResolutionWarning, match="the field in coupling="):
        run(sl.System({"a": line(), "b": line()}, [[0, spot], [spot, 0]]))
    for observable in (sl.DensityIntegral(spot), sl.Overlap(spot)):
        with pytest.warns(sl.ResolutionWarning, match=type(observable).__name__):
            run(line(), observables={"it": observable})
    with pytest.warns(sl.ResolutionWarning, match="the field in nonlinearity="):
        sl.ground_state(line(nonlinearity=spot, potential=lambda x: x**2 / 2))


def test_a_jump_that_hardly_matters_is_quiet():
    run(line(damping=lambda x: np.where(abs(x) > 5.3, 5.0, 0.0)))
    run(line(damping=lambda x: 5.0 * (np.floor(x) == 1)))
