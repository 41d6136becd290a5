"""Detectors by name."""

from typing import Any

from ..kernels import Klein, Langevin, Metropolis, Mix
from ..model.modulation import Modulation
from ..support.checks import one_of
from ..support.names import DETECTORS, KERNELS
from .base import Detector
from .beam_gibbs import BeamGibbs
from .ep import EP
from .exhaustive import Exhaustive
from .gibbs import Gibbs
from .kbest import KBest
from .linear import LMMSE, ZeroForcing
from .mcmc import MCMC
from .sphere import SphereDecoder
from .tempering import ParallelTempering

_CLASSES: dict[str, type[Detector]] = {
    "auto": BeamGibbs,
    "gibbs": Gibbs,
    "tempering": ParallelTempering,
    "ep": EP,
    "kbest": KBest,
    "lmmse": LMMSE,
    "zf": ZeroForcing,
    "sphere": SphereDecoder,
    "exhaustive": Exhaustive,
}
# Up to here, trying every vector is faster than factorizing the channel.
_FEW_VECTORS = 2**11


def by_name(name: str, tx: int, points: Modulation, soft: bool = False) -> Detector:
    """A detector with its default options; "ml" is the exact method that suits the size."""
    name = one_of("detector", name, DETECTORS)
    if name == "ml":
        is_small = points.shape(0, tx).vectors <= _FEW_VECTORS
        name = "exhaustive" if is_small or soft else "sphere"
    return with_kernel(name) if name in KERNELS else _CLASSES[name]()


def with_kernel(name: str, spread: Any = None, step: Any = None, **options: Any) -> MCMC:
    """Chains of small moves need the formula's α to leave a local minimum, and Klein's do not."""
    kernels = {
        "klein": Klein() if spread is None else Klein(spread),
        "langevin": Langevin() if step is None else Langevin(step),
        "metropolis": Metropolis(),
    }
    kernel = Mix(list(kernels.values())) if name == "mix" else kernels[name]
    options.setdefault("alpha", 1.0 if name in ("klein", "mix") else None)
    return MCMC(kernel, **options)


def name_of(detector: Detector) -> str:
    if isinstance(detector, MCMC):
        name = type(detector.kernel).__name__
        return name.lower() if name.lower() in KERNELS else name
    names = {kind: name for name, kind in _CLASSES.items()}
    return names.get(type(detector), type(detector).__name__)
