"""How much of a packet comes back from an absorbing layer, measured in two independent ways.

Waves of speed 2k meet a layer that is some wavelengths wide. ``speed_share`` is their speed over
that for which the layer was built.
"""

import firedrake as fd
import numpy as np
from scipy.integrate import solve_ivp

import sldg_fd as sl

WAVENUMBER, PACKET_WIDTH, LENGTH = 2 * np.pi, 3.0, 44.0


def by_a_packet(wavelengths, speed_share):
    """The share of the charge that is left when the packet has been to the wall and back."""
    mesh = fd.IntervalMesh(176, LENGTH)
    (x,) = fd.SpatialCoordinate(mesh)
    packet = fd.exp(-(((x - 20) / PACKET_WIDTH) ** 2) / 2 - 1j * WAVENUMBER * x)
    layer = sl.absorbing_layer(mesh, wavelengths, 2 * WAVENUMBER / speed_share, walls=2)
    problem = sl.Problem(mesh, 3, packet, WAVENUMBER**2, damping=layer, boundary="dirichlet")
    charge = sl.run_ensemble(problem, 1e-3, 3.8, 1, record_every=3800, scheme="splitting").mean[
        "charge"
    ]
    return charge[-1] / charge[0]


def by_the_stationary_equation(wavelengths, speed_share):
    """|r(k)|² of ψ'' + (k² + iγ)ψ = 0, averaged over the same packet."""
    strength = 2 * np.log(1e4) * (2 * WAVENUMBER / speed_share) / wavelengths
    nodes, weights = np.polynomial.hermite.hermgauss(12)
    k = WAVENUMBER + nodes / PACKET_WIDTH

    def slope(x, y):
        psi, derivative = np.split(y, 2)
        return np.append(derivative, -(k**2 + 1j * strength * (x / wavelengths) ** 3) * psi)

    at_wall = np.append(0 * k, 0 * k + 1).astype(complex)
    ends = solve_ivp(slope, (wavelengths, 0), at_wall, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    psi, derivative = np.split(ends, 2)
    reflected = (1j * k * psi - derivative) / (1j * k * psi + derivative)
    return weights @ abs(reflected) ** 2 / weights.sum()
