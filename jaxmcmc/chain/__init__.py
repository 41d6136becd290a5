"""Chains one step at a time. `init` and `step` are for people who write their own scan."""

from .stepwise import ChainState, init, step

__all__ = ["ChainState", "init", "step"]
