"""Proposals for `jm.MCMC`. Subclass `Kernel` for one of your own, and test it with `check`."""

from ..chain.kernel import Kernel, Target
from .checking import check
from .discrete import categorical, log_categorical, uniform
from .klein import Klein
from .langevin import Langevin
from .mix import Metropolis, Mix

__all__ = [
    "Kernel",
    "Klein",
    "Langevin",
    "Metropolis",
    "Mix",
    "Target",
    "categorical",
    "check",
    "log_categorical",
    "uniform",
]
