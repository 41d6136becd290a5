from . import chain as chain
from . import channels as channels
from . import mixing as mixing
from . import theory as theory
from . import tuning as tuning
from .constellation import modulate as modulate
from .detectors.beam_gibbs import BeamGibbs as BeamGibbs
from .detectors.detect import Detection as Detection
from .detectors.detect import detect as detect
from .detectors.ep import EP as EP
from .detectors.exhaustive import Exhaustive as Exhaustive
from .detectors.gibbs import Gibbs as Gibbs
from .detectors.kbest import KBest as KBest
from .detectors.linear import LMMSE as LMMSE
from .detectors.linear import ZeroForcing as ZeroForcing
from .detectors.sphere import SphereDecoder as SphereDecoder
from .detectors.tempering import ParallelTempering as ParallelTempering
from .simulation.results import Results as Results
from .simulation.run import simulate as simulate
from .simulation.store import load_results as load_results
from .status import Status as Status

__version__: str
