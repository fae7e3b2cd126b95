"""W(t, x) = Σ β_m(t) g_m(x): the modes g_m in space, and the Brownian draws in time."""

from .base import Noise
from .brownian import BrownianPath, clipping_bound, normals
from .correlated import CorrelatedNoise
from .fourier import FourierNoise
from .levy_areas import areas
from .modal import ModalNoise
from .shaped import AnyNoise, Coloured, Real, ShapedNoise
from .white import WhiteNoise
