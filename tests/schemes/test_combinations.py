"""Every pair of a cell, walls, a term and a scheme runs and agrees, or is refused by name."""

import functools
import itertools

import numpy as np
import pytest
from helpers import CELLS, DIMENSIONS, box_mesh

import sldg_fd as sl

SCHEMES = "midpoint", "splitting", "tensor"
WALLS = "periodic", "dirichlet", "neumann", "mixed"
#: The tensor scheme integrates at its nodes, so it needs a high degree to meet the others.
DEGREES = {"interval": 6, "triangle": 2, "quadrilateral": 5, "tetrahedron": 1, "hexahedron": 2}
DT, T_END = 0.001, 0.02


def ripple(*x):
    return np.cos(x[0] + 0.3) * np.cos(x[-1] * (len(x) > 1))


def in_time(dimension, function):
    """With as many arguments as the package must count."""
    return [
        lambda x, t: function(t, x),
        lambda x, y, t: function(t, x, y),
        lambda x, y, z, t: function(t, x, y, z),
    ][dimension - 1]


def of_the_place(dimension, function):
    return [
        lambda x: function(x),
        lambda x, y: function(x, y),
        lambda x, y, z: function(x, y, z),
    ][dimension - 1]


def modes(size):
    return sl.ModalNoise([lambda *x: size * ripple(*x), size])


#: Each gives a keyword and its value for a dimension. All are strong enough to show.
TERMS = {
    "potential": lambda d: ("potential", lambda *x: 5 * ripple(*x)),
    "drive": lambda d: (
        "potential",
        in_time(d, lambda t, *x: np.interp(t, [0, T_END], [0, 9]) * ripple(*x)),
    ),
    "cubic": lambda d: ("nonlinearity", 3.0),
    "law": lambda d: ("nonlinearity", lambda n: 9 * n / (1 + n)),
    "damping": lambda d: ("damping", of_the_place(d, lambda *x: 3 + ripple(*x))),
    "noise": lambda d: ("noise", modes(0.5)),
    "coloured": lambda d: ("noise", sl.Coloured(modes(2.0), 0.02)),
    "forcing": lambda d: ("forcing", modes(0.3)),
    "gain_noise": lambda d: ("gain_noise", modes(0.5)),
    "source": lambda d: ("source", in_time(d, lambda t, *x: 3j * (1 + t) * ripple(*x))),
    "diffusion": lambda d: ("diffusion", 1.0),
    "bath": lambda d: ("bath", sl.Bath(0.5, 0, lambda t: -5 - t)),
    "cutoff": lambda d: ("bath", sl.Bath(0.5, 0, -5, cutoff=1.3)),
    "Poisson": lambda d: ("long_range", sl.Poisson(9.0, 1.0)),
    "Convolution": lambda d: ("long_range", sl.Convolution(lambda *k: 5 / (1 + k[0] ** 2))),
    "rotation": lambda d: ("rotation", 0.25),
    "vector_potential": lambda d: ("vector_potential", [0.6, -0.4, 0.3][:d]),
    "matrix": lambda d: ("dispersion", np.diag([3.0, 2.0, 4.0][:d])),
    "medium": lambda d: ("dispersion", lambda *x: 3 + ripple(*x)),
    "managed": lambda d: ("dispersion", lambda t: 3 + 50 * t),
    "dispersion_noise": lambda d: ("dispersion_noise", 0.5),
    "system": lambda d: ("coupling", [[1, 4j], [-4j, 0]]),
}
#: What a refusal may call a choice, beside its keyword.
NAMES = {"system": "System", "medium": "dispersion", "Convolution": "Convolution"}


def can_be_together(first, second):
    return first == second or TERMS[first](1)[0] != TERMS[second](1)[0]


def pairs_in(case):
    cell, walls, terms = case
    return set(map(frozenset, itertools.combinations([cell, walls, *terms], 2)))


def obstacle(cell, walls, terms):
    """The keyword of a term that Problem itself must refuse, if there is one."""
    is_a_box = cell not in ("triangle", "tetrahedron")
    if "rotation" in terms and (cell == "interval" or walls == "periodic"):
        return "rotation"
    if "Convolution" in terms and not (is_a_box and walls == "periodic"):
        return "Convolution"
    return "bath" if "managed" in terms and {"bath", "cutoff"} & {*terms} else None


def is_for_the_tensor_scheme_alone(terms):
    return bool({"cutoff", "managed", "dispersion_noise"} & {*terms})


def can_run(cell, walls, terms):
    is_gauged = {"rotation", "vector_potential"} & {*terms}
    needs_more = cell in ("triangle", "tetrahedron") or is_gauged or "medium" in terms
    return not (
        obstacle(cell, walls, terms) or (is_for_the_tensor_scheme_alone(terms) and needs_more)
    )


def drawn_cases():
    """Greedily, so that each pair occurs in a case that runs, if there is any such."""
    random, cases = np.random.default_rng(36), []

    def draw(count):
        terms = []
        for name in random.permutation(list(TERMS))[:count].tolist():
            terms += [name] * all(can_be_together(name, other) for other in terms)
        return str(random.choice(CELLS)), str(random.choice(WALLS)), tuple(terms)

    smallest = [
        (cell, walls, pair)
        for cell, walls, pair in itertools.product(CELLS, WALLS, itertools.combinations(TERMS, 2))
        if can_be_together(*pair)
    ]
    candidates = [draw(count) for count in random.integers(2, 9, 1500)] + smallest
    wanted = set().union(*map(pairs_in, smallest))
    for some in ([case for case in candidates if can_run(*case)], smallest):
        pairs = {case: pairs_in(case) & wanted for case in some}
        while pairs := {case: left for case, each in pairs.items() if (left := each & wanted)}:
            cases.append(max(pairs, key=lambda case: len(pairs[case])))
            wanted -= pairs[cases[-1]]
    assert not wanted
    return cases


@functools.cache
def mesh_of(cell, periodic):
    mesh = box_mesh(cell, 3, periodic=periodic)
    mesh.coordinates.dat.data[:] -= np.pi  # onto the axis of the rotation
    return mesh


def problem_of(cell, walls, terms):
    dimension, mesh = DIMENSIONS[cell], mesh_of(cell, walls == "periodic")
    boundary = {"periodic": None, "mixed": {1: "dirichlet", "otherwise": "neumann"}}.get(
        walls, walls
    )
    given = dict(TERMS[name](dimension) for name in terms)
    coupling = given.pop("coupling", None)

    def start(*x):
        return np.prod([np.cos(each / 2) ** 2 for each in x], axis=0) * np.exp(1j * np.sin(x[0]))

    problem = sl.Problem(mesh, DEGREES[cell], start, boundary=boundary, **given)
    return problem if coupling is None else sl.System({"a": problem, "b": problem}, coupling)


def change_in(problem, scheme):
    """Of some moments of the wave."""
    waves = [lambda *x, k=k: np.exp(1j * k * (x[0] - 2 * x[-1])) for k in (0, 0.5, -1)]
    wanted = {"moments": sl.Overlap(waves)}
    result = sl.run_ensemble(problem, DT, T_END, 1, 1, scheme=scheme, observables=wanted)
    moments = result.mean["a.moments" if isinstance(problem, sl.System) else "moments"]
    return moments[-1] - moments[0]


@pytest.mark.parametrize("case", drawn_cases(), ids=lambda case: "-".join([*case[:2], *case[2]]))
def test_the_schemes_agree_or_refuse_by_name(case):
    cell, _, terms = case
    if name := obstacle(*case):
        with pytest.raises(ValueError, match=f"(?i){name}|rotation"):
            problem_of(*case)
        return
    problem, found = problem_of(*case), {}
    names = [cell, *(NAMES.get(term, TERMS[term](1)[0]) for term in terms)]
    for scheme in SCHEMES:
        try:
            found[scheme] = change_in(problem, scheme)
        except ValueError as refusal:
            assert any(name in str(refusal).replace("r p", "r_p") for name in names), refusal
    assert bool(found) == can_run(*case)
    if found and not is_for_the_tensor_scheme_alone(terms):
        assert "splitting" in found and ("midpoint" in found) == ("system" not in terms)
    for scheme, change in found.items():
        # On so few hexahedra, the two quadratures differ by more than the steps do.
        share = 0.08 if (cell, scheme) == ("hexahedron", "tensor") else 0.03
        reference = found.get("splitting", change)
        assert np.abs(change - reference).max() < share * np.abs(reference).max(), scheme
