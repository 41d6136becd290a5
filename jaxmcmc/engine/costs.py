"""The objective of candidates `x[sites, k, *lanes]`, and how far rounding may move it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..model.problem import MIN_VARIANCE, Problem
from ..support.complex_numbers import conj
from .autodiff import with_jvp
from .lanes import contiguous, materialized, materialized_on_cpu, pick, take
from .sums import adjoint_matmul, matmul, squared_norm, times_tangent, total

# Two vectors are a near tie if their costs differ by less than this share. In float32, the
# rounding of an ordinary link stays below it up to about 63 dB.
NEAR_TIE = 2e-3


def with_products(problem: Problem, original: Problem | None = None) -> Problem:
    """With `gram` and `matched`. The compiler drops whichever goes unused.

    If `problem` replaces an `original` with the same products, they take its derivatives.
    """
    if problem.gram is not None:
        return problem

    source = problem if original is None else original
    y, h = lax.stop_gradient((problem.y, problem.h))
    products = adjoint_matmul(h, h), adjoint_matmul(h, y[:, None])[:, 0]
    gram, matched = with_jvp(products, _products_jvp, source.y, source.h)
    return dataclasses.replace(problem, gram=gram, matched=matched)


def _products_jvp(_: Any, args: tuple, tangents: tuple) -> tuple[Array, Array]:
    (y, h), (dy, dh) = args, tangents
    adjoint = conj(h).swapaxes(0, 1)
    half = times_tangent(contiguous(adjoint), dh)  # one move of three axes is slower
    both = times_tangent(adjoint, dy[:, None])[:, 0] + conj(times_tangent(conj(y)[None], dh)[0])
    return half + conj(half).swapaxes(0, 1), both


def norms(problem: Problem) -> Float[Array, "sites *#lanes"]:
    """‖h_j‖²."""
    return materialized(squared_norm(problem.h))


def residual(problem: Problem, x: Inexact[Array, "sites k *#lanes"]) -> Array:
    return problem.y[:, None] - matmul(problem.h, x)


def field(problem: Problem, x: Inexact[Array, "sites k *#lanes"]) -> Array:
    """The local field hᴴ(y − hx): the matched filter's output for the residual."""
    return adjoint_matmul(problem.h, residual(problem, x))


def cost(problem: Problem, x: Inexact[Array, "sites k *#lanes"]) -> Float[Array, "k *#lanes"]:
    """The objective, from the residual, where rounding hurts least."""
    miss = residual(problem, x)
    if problem.penalty is None:
        return squared_norm(miss)
    held = materialized_on_cpu(problem.levels.nearest(x))[None]
    return squared_norm(miss) + total(
        materialized_on_cpu(pick(problem.penalty[:, :, None], held)[0])
    )


def cheapest(
    problem: Problem, x: Inexact[Array, "sites k *#lanes"], costs: Array | None = None
) -> Inexact[Array, "sites *#lanes"]:
    """The best of the list. `costs` is for callers who have them."""
    if x.shape[1] == 1:
        return x[:, 0]
    best = jnp.argmin(cost(problem, x) if costs is None else costs, 0)
    return take(x, best[None], axis=1)[:, 0]


def needed_margin(problem: Problem, energy: Float[Array, "*lanes"]) -> Float[Array, "*lanes"]:
    """By how much a vector whose residual has this energy must beat its rivals, to be the best
    for the caller's own numbers. It is zero where rounding can decide no more than a near tie.
    """
    # A tree's distances hold its ridge's rows too, which stay even where there is no noise.
    in_ridge = problem.dimensions * jnp.maximum(problem.variance, problem.variance_floor)
    error = problem.rounding * (2 * jnp.sqrt(energy + in_ridge) + problem.rounding)
    noise = jnp.where(problem.variance > MIN_VARIANCE, problem.variance, 0)  # the floor is no noise
    return jnp.where(error > NEAR_TIE * (energy + noise), error, 0)
