"""The time schemes. Each compiles the terms into a list of moves, which an integrator takes."""

from .base import Scheme, Step
from .choice import SCHEMES, SchemeChoice, chosen_scheme
from .composition import Composition
from .drifts import Drift
from .integrator import Integrator
from .midpoint import Midpoint
from .splitting import Splitting
from .tensor import Tensor
