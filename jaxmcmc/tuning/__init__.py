"""Gradients of the detector's performance in α and in a kernel's arrays, and learning with them.

The objectives return one value per problem and work under `jax.grad`, `jit` and `vmap`. Their
`alpha` is a number or one of the learnable temperatures, which the detectors accept too.
"""

from ..chain.temperature import Constant, Policy, Schedule, Temperature
from .objectives import hit_probability, optimum_probability, relaxation_time
from .report import Tuned
from .sampled import sampled_loss
from .saving import load, save
from .train import tune, tune_alpha

__all__ = [
    "Constant",
    "Policy",
    "Schedule",
    "Temperature",
    "Tuned",
    "hit_probability",
    "load",
    "optimum_probability",
    "relaxation_time",
    "sampled_loss",
    "save",
    "tune",
    "tune_alpha",
]
