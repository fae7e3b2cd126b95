"""Other work is told apart at any scale, and the same work is known however it is written."""

import firedrake as fd
import pytest
from helpers import SPARE_TIME, box_mesh, phase

import sldg_fd as sl

pytestmark = SPARE_TIME

HBAR = 1.05e-34
C = fd.Constant


def run(terms, first_sample=0, observables=lambda problem: (), comm=fd.COMM_WORLD, **options):
    x, t = phase(mesh := box_mesh("interval", 16, comm=comm)), C(0.0)
    terms = {"noise": sl.ModalNoise([fd.cos(x)])} | terms(x, t)
    problem = sl.Problem(mesh, 2, 1 + fd.cos(x) / 2, time=t, **terms)
    options |= {"first_sample": first_sample, "observables": observables(problem)}
    return sl.run_ensemble(problem, 0.01, 0.02, 2, 1, **options)


DIFFERENT = {
    "a ramp": lambda x, t, n: {"nonlinearity": (t, 0.0)[n]},
    "a tiny factor": lambda x, t, n: {
        "potential": fd.sin(C((n + 1) * HBAR) * t / HBAR) * fd.cos(x)
    },
    "a tiny summand": lambda x, t, n: {"potential": fd.sin((C(n * HBAR) + HBAR * t) / HBAR)},
    "a tiny damping": lambda x, t, n: {"damping": fd.exp(C((n + 1) * HBAR) * t / HBAR)},
}
SAME = {
    "damping": lambda x, t, n: {"damping": n(0.0)},
    "dispersion": lambda x, t, n: {"dispersion": n(1.0)},
    "a matrix": lambda x, t, n: {"dispersion": [[2.0]] if n is C else 2.0},
    "no nonlinearity": lambda x, t, n: {"nonlinearity": n(0.0)},
    "a negated one": lambda x, t, n: {"nonlinearity": -n(2.0)},
    "a drive switched off": lambda x, t, n: {"potential": fd.cos(x) + n(0.0) * fd.sin(x - t)},
    "a power": lambda x, t, n: {"potential": fd.cos(x) * t ** n(1.0)},
}


@pytest.mark.parametrize("case", DIFFERENT)
def test_these_do_not_merge(case):
    parts = [run(lambda x, t, n=n: DIFFERENT[case](x, t, n), 2 * n) for n in (0, 1)]
    with pytest.raises(ValueError, match="another.* (nonlinearity|potential|damping)"):
        sl.merge_results(parts)


@pytest.mark.parametrize("case", SAME)
def test_a_constant_is_as_good_as_its_number(case):
    parts = [
        run(lambda x, t, kind=kind: SAME[case](x, t, kind), 2 * index)
        for index, kind in enumerate((C, float))
    ]
    assert sl.merge_results(parts).samples == 4


@pytest.mark.parametrize(
    "observable",
    [
        lambda p, n: n * HBAR * p.real**2 * fd.dx,
        lambda p, n: lambda r, s: n * HBAR * fd.assemble(s * s * fd.dx),
        lambda p, n: lambda r, s: [1.0, n * HBAR * fd.assemble(s * s * fd.dx)],
        lambda p, n: sl.Spectrum(1.0 if n == 1 else [1.0]),
    ],
    ids=["form", "function", "component", "shape"],
)
def test_observables_in_si_units_and_of_another_shape(observable):
    first, same, other = (
        run(lambda x, t: {}, start, lambda p, n=n: {"mine": observable(p, n)})
        for start, n in ((0, 1), (2, 1), (2, 2))
    )
    assert sl.merge_results([first, same]).samples == 4
    with pytest.raises(ValueError, match="definition of mine"):
        sl.merge_results([first, other])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cells, strength", [(48, 4.0), (64, 2.0)])
def test_a_computed_state_is_the_same_on_another_layout(cells, strength, shared_path):
    def from_a_soliton(comm, samples, charge=2.0):
        x = phase(mesh := box_mesh("interval", cells, 20.0, comm=comm))
        guess = sl.Problem(mesh, 2, fd.exp(-((x - 10) ** 2)), nonlinearity=strength)
        state = sl.ground_state(guess, charge)
        problem = sl.Problem(mesh, 2, state, state, sl.ModalNoise([state]))
        options = {"observables": {"left": sl.Overlap(state)}, "checkpoint": shared_path / "a.h5"}
        return sl.run_ensemble(problem, 0.01, 0.02, samples, 1, **options)

    from_a_soliton(fd.COMM_WORLD, 2)
    if fd.COMM_WORLD.rank == 0:
        assert from_a_soliton(fd.COMM_SELF, 3).samples == 3
        with pytest.raises(sl.StorageError, match="initial"):
            from_a_soliton(fd.COMM_SELF, 4, 2.0002)
