"""Systems with many more antennas than streams, which a QR makes square."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from ..engine import costs
from ..engine.autodiff import has_derivatives, saved_for_backward
from ..engine.linalg import regularized_qr
from ..engine.stages import stage
from ..model.problem import Problem
from ..model.shape import Shape


def is_tall(shape: Shape) -> bool:
    return 2 * shape.rows >= 3 * shape.dimensions


def square_equivalent(problem: Problem) -> Problem:
    """For a tall h = QR, the problem with R and Qᴴy. Its costs differ by a constant."""
    return _by_qr(problem) if is_tall(problem.shape) else problem


@stage
def _by_qr(problem: Problem) -> Problem:
    y, h = lax.stop_gradient((problem.y, problem.h))
    ridge = jnp.full_like(h[0], 1e-24, problem.real_dtype)
    upper, z = saved_for_backward(regularized_qr(h, ridge, y)[:2])
    square = dataclasses.replace(problem, h=upper, y=z, gram=None, matched=None)
    return costs.with_products(square, original=problem) if has_derivatives() else square
