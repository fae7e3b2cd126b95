"""The examples with several components, a rotation, a pump or a bath.

Each returns its relative distance from an answer on a Fourier grid.
"""

import numpy as np

import sldg_fd as sl

from .fourier_grid import Grid, distance


def sech(x):
    return 1 / np.cosh(x)


def _compared(problem, noisy, grid, starts, diffusivities, local, duration, steps):
    """``noisy`` is run too. The last five are as ``Grid.integrated`` takes them."""
    options = {"t_end": duration, "steps": steps, "samples": 1, "seed": 1, "scheme": "auto"}
    options |= {"record_every": steps, "keep_states": True}
    if noisy is not None:
        assert np.isfinite(sl.run_ensemble(noisy, **options).mean["charge"]).all()
    ends = sl.run_ensemble(problem, **options).state(0)
    ends = ends.values() if isinstance(problem, sl.System) else [ends]
    found = np.array([sl.on_grid(end, grid.x[0].shape)[1] for end in ends])
    start = [each(*grid.x) + 0 * grid.x[0] for each in starts]
    exact = grid.integrated(start, diffusivities, local, duration, 4 * steps)
    return distance(found, exact)


def _pair(half, starts, dimension=1, cells=32, **terms):
    mesh = sl.box(*[(-half, half)] * dimension, cells=cells)
    return {name: sl.Problem(mesh, 7, start, **terms) for name, start in zip("uv", starts)}


def two_states():
    def link(x, y):
        return 3 * np.exp(-(x**2 + y**2) / 4)

    def packet(x, y):
        return np.sqrt(2 / np.sqrt(np.pi / 2)) * np.exp(-(x**2 + y**2) / 4 + 0.1j * x)

    starts, grid = [lambda x, y: 0 * x, packet], Grid(6, 64, 2)
    system = sl.System(_pair(6, starts, 2, 12, dispersion=-0.5), [[0, link], [link, 0]])
    linked = -1j * link(*grid.x)
    return _compared(
        system, None, grid, starts, [0.5j] * 2, lambda u, v: [linked * v, linked * u], 2, 200
    )


def fibres_with_noise_vectors():
    starts, white = [lambda x: np.exp(-(x**2))] * 2, sl.WhiteNoise(0.5)
    quiet = _pair(5, starts, cells=8, dispersion=-1, damping=1)
    plain = quiet["u"].replace(initial_noise=sl.Real(sl.WhiteNoise()))
    noisy = sl.System({"u": plain, "v": plain.replace(noise=white, gain_noise=white)})
    terms = [1j] * 2, lambda u, v: [-u, -v]
    return _compared(sl.System(quiet), noisy, Grid(5, 64, 1), starts, *terms, 0.25, 4000)


def two_condensates():
    starts, grid = [lambda x: sech(x + 5), lambda x: sech(x - 5)], Grid(10, 256, 1)
    parts = _pair(10, starts, dispersion=-0.5, potential=lambda x: 0.1 * x**2)
    parts["v"] = parts["v"].replace(potential=lambda x: 0.2 * x**2)
    system, trap = sl.System(parts, interaction=np.ones((2, 2))), 0.1 * grid.x[0] ** 2

    def local(u, v):
        density = abs(u) ** 2 + abs(v) ** 2
        return [-1j * (trap + density) * u, -1j * (2 * trap + density) * v]

    noisy = system.replace(forcing=sl.Real(sl.WhiteNoise(1e-4)))
    return _compared(system, noisy, grid, starts, [0.5j] * 2, local, 20, 4000)


def vortex_lattice():
    def trap(x, y):
        return 0.35 * (x**2 + y**2)

    mesh, grid = sl.box((-8, 8), (-8, 8), cells=16, periodic=False), Grid(8, 96, 2)
    terms = {"dispersion": -0.5, "nonlinearity": 200, "rotation": 0.6, "boundary": "dirichlet"}
    state = sl.ground_state(sl.Problem(mesh, 5, potential=trap, **terms))
    start = sl.on_grid(state, 97)[1][:-1, :-1]
    return abs(state.hamiltonian / grid.least_energy(start, trap(*grid.x), 200, 0.6) - 1)


def soliton_between_walls():
    """On the grid, the walls come from an odd reflection."""
    mesh, grid = sl.box((-5, 5), cells=32, periodic=False), Grid(10, 2048, 1)
    terms = {"dispersion": -0.5, "potential": 0.5, "nonlinearity": -1, "boundary": "dirichlet"}
    problem, white = sl.Problem(mesh, 7, sech, **terms), sl.Real(sl.WhiteNoise(1e-4))
    options = {"t_end": 10, "steps": 4000, "samples": 1, "seed": 1, "keep_states": True}
    for each in (problem.replace(forcing=white, initial_noise=white), problem):
        found = sl.on_grid(sl.run_ensemble(each, scheme="auto", **options).state(0), 1025)[1]
        assert np.isfinite(found).all()
    start = np.sign(5 - abs(grid.x[0])) * sech(5 - abs(5 - abs(grid.x[0])))
    exact = grid.evolved(start, -0.5, lambda density: 1j * (density - 0.5), 10, 40_000)[512:1537]
    return distance(found, exact)


def thermal_condensate():
    starts, grid = [lambda x: np.exp(-((x - 1) ** 2))], Grid(10, 256, 1)
    terms = {"dispersion": -0.5, "potential": lambda x: x**2 / 2, "nonlinearity": 0.1}
    cold = _pair(10, starts, bath=sl.Bath(0.1, 0, 5), **terms)["u"]

    def local(u):
        return [(0.1 * 5 - (0.1 + 1j) * (grid.x[0] ** 2 / 2 + 0.1 * abs(u) ** 2)) * u]

    hot = cold.replace(bath=sl.Bath(0.1, 0.1, 5))
    return _compared(cold, hot, grid, starts, [(0.1 + 1j) / 2], local, 10, 2000)


def polaritons():
    def pump(x):
        return 4 * np.exp(-(x**2) / 8)

    def reaction(u, n):
        return [(0.5j + 0.2) * n * u, -1j * abs(u) ** 2 * n]

    def local(u, n):
        density = abs(u) ** 2
        return [((0.5 - 0.2j) * n - 0.5 - 0.5j * density) * u, pump(grid.x[0]) - (1 + density) * n]

    starts, grid = [lambda x: 0.3 * np.exp(-(x**2)), lambda x: 0 * x], Grid(12, 256, 1)
    parts = _pair(12, starts, dispersion=-0.5, nonlinearity=0.5, damping=0.5)
    parts["v"] = parts["v"].replace(dispersion=0, nonlinearity=0, damping=1, source=pump)
    noisy = parts | {"u": parts["u"].replace(forcing=sl.WhiteNoise(1e-6))}
    systems = (sl.System(each, reaction=reaction) for each in (parts, noisy))
    return _compared(*systems, grid, starts, [0.5j, 0], local, 8, 1000)


def manakov():
    starts = [lambda x: sech(x + 4) * np.exp(1j * x), lambda x: sech(x - 4) * np.exp(-1j * x)]
    system = sl.System(_pair(20, starts, cells=48, dispersion=-0.5), interaction=-np.ones((2, 2)))
    noise = sl.FourierNoise.power_law((40,), amplitude_decay=2, total_variance=0.01, modes=8)

    def local(u, v):
        return 1j * (abs(u) ** 2 + abs(v) ** 2) * np.array([u, v])

    noisy = system.replace(noise=noise)
    return _compared(system, noisy, Grid(20, 512, 1), starts, [0.5j] * 2, local, 8, 1000)


def lugiato_lefever():
    starts = [lambda x: 0.5 + 2.5 * sech(2 * x)]
    terms = {"dispersion": -1, "potential": 3.5, "nonlinearity": -1, "damping": 1, "source": 2}
    problem = _pair(10, starts, **terms)["u"]

    def local(u):
        return [(1j * abs(u) ** 2 - 1 - 3.5j) * u + 2]

    noisy = problem.replace(forcing=sl.WhiteNoise(1e-6))
    return _compared(problem, noisy, Grid(10, 256, 1), starts, [1j], local, 10, 2000)
