"""Gradients of the detector's performance with respect to α, and learning α with them.

The objectives return one value per problem and work under `jax.grad`, `jit` and `vmap`. Their
`alpha` is a number or one of the learnable temperatures, which `jm.Gibbs` accepts too.
"""

from ..chain.temperature import Constant, Policy, Schedule
from .exact import hit_probability, optimum_probability, relaxation_time
from .relaxed import relaxed_loss
from .report import Tuned
from .sampled import sampled_loss
from .saving import load, save
from .train import tune_alpha

__all__ = [
    "Constant",
    "Policy",
    "Schedule",
    "Tuned",
    "hit_probability",
    "load",
    "optimum_probability",
    "relaxation_time",
    "relaxed_loss",
    "sampled_loss",
    "save",
    "tune_alpha",
]
