"""What is measured: on a whole batch at once where that can be, and else sample by sample."""

from .integrals import DensityIntegral, Overlap, Spectrum
from .kinds import BUILT_IN, RESERVED, BatchObservable, Observable, Observables, can_jump
from .meter import Meter
from .parsing import parse_observables
from .points import Coherence, PointValues
