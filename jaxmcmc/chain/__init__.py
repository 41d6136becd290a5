"""Chains one step at a time. `init` and `step` are for people who write their own scan.

They take a batch as `jm.detect` does. The module `gibbs` is the paper's chain for a single problem.
"""

from . import gibbs
from .stepwise import ChainState, init, step

__all__ = ["ChainState", "gibbs", "init", "step"]
