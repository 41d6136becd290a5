"""The detector's real loss, with an unbiased score-function gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arrays import as_key
from ..chain import random
from ..chain.layout import Layout, chunk_size, for_platform, map_chunks, map_tiles
from ..chain.state import Model, State, inverse_temperature
from ..chain.sweep import scored_sweep
from ..chain.temperature import alpha_at, knot_weights, log_alpha_knots
from ..checks import whole_number
from ..constellation import nearest
from ..detectors.detect import bytes_per_problem
from ..detectors.gibbs import Gibbs
from ..problem import Inputs, Problem
from .objective import as_temperature, evaluate, inputs_for_loss


def sampled_loss(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    sweeps: int,
    key: Any,
    loss: str = "cost",
    sent: Any = None,
    constellation: Any = "bpsk",
    replicas: int = 8,
    scan: str = "sequential",
    energy: str = "squared",
    init: Any = "random",
) -> Float[Array, "*batch"]:
    """The loss of a one-chain `Gibbs` with these options, averaged over `replicas` runs.

    Its gradient with respect to `alpha` is E[(loss − baseline)·∂ ln P(path)], with the other
    replicas' mean loss as the baseline. That is unbiased, and needs no memory per sweep. No
    gradient reaches y or h; `relaxed_loss` has those.

    Args:
        loss: "cost", the least ‖y − hx‖² seen; or "bit_errors" or "vector_errors" of the decision.
        sent: the transmitted symbols, to count errors against. The chain never sees them.
    """
    replicas = whole_number("replicas", replicas, 2, 2**16)
    gibbs = Gibbs(as_temperature(alpha), sweeps, replicas, scan, energy, init)
    inputs = inputs_for_loss(y, h, noise_var, constellation, loss, sent, gibbs.given_start)
    return evaluate(_surrogate, lax.stop_gradient(inputs), gibbs, as_key(key), loss.lower())


def _surrogate(problem: Problem, inputs: Inputs, gibbs: Gibbs, key: Array, loss: str) -> Array:
    knots = log_alpha_knots(gibbs.alpha, problem, gibbs.sweeps, gibbs.energy)
    frozen = lax.stop_gradient(knots)
    bytes_each = bytes_per_problem(gibbs, *inputs.real_shape, problem.levels)

    def run(layout: Layout) -> tuple[Array, Array]:
        def chunk(at: Array) -> tuple[Array, Array]:
            part = jax.tree.map(lambda x: x[at], problem)
            model, state = gibbs.begin(part, random.problem_seeds(key, at), layout)
            best, score = _run_chains(gibbs, layout, model, state, frozen[at], part.variance)
            losses = _loss(inputs.take(at), nearest(problem.levels, best), loss)
            advantage = (losses - losses.mean(1, keepdims=True)) / (gibbs.chains - 1)
            return losses.mean(1), jnp.sum(score * advantage[:, None], -1)

        return map_chunks(chunk, inputs.size, chunk_size(layout.value, bytes_each))

    value, slope = lax.stop_gradient(for_platform(run))
    return value + jnp.sum((knots - frozen) * slope, 1)


def _run_chains(
    gibbs: Gibbs, layout: Layout, model: Model, state: State, knots: Array, variance: Array
) -> tuple[Float[Array, "batch chains sites"], Float[Array, "batch knots chains"]]:
    """The best states, and ∂ ln P(path) / ∂ knots."""

    def run(model: Model, state: State, knots: Array, variance: Array) -> tuple[Array, Array]:
        def one_sweep(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, total = carry
            beta = inverse_temperature(alpha_at(knots, index, gibbs.sweeps), variance, gibbs.energy)
            state, score = scored_sweep(model, state, beta, index)
            # β goes as α⁻².
            return state, total - 2 * knot_weights(knots, index, gibbs.sweeps) * score[None]

        zero = jnp.zeros((len(knots), *state.cost.shape), knots.dtype)
        state, total = lax.fori_loop(0, gibbs.sweeps, one_sweep, (state, zero))
        return state.best_x.swapaxes(0, 1), total

    return map_tiles(run, layout, model.shared(), state, knots[..., None], variance[:, None])


def _loss(inputs: Inputs, indices: Array, loss: str) -> Float[Array, "batch chains"]:
    points, dtype = inputs.constellation, inputs.arrays["noise_var"].dtype
    if loss == "cost":
        return inputs.cost(points.symbols(indices, dtype).swapaxes(0, 1)).T
    sent = points.bits(nearest(points.levels, points.to_sites(inputs.arrays["sent"])))
    errors = jnp.sum(points.bits(indices) != sent[:, None], (2, 3))
    return (errors if loss == "bit_errors" else errors > 0).astype(dtype)
