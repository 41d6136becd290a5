"""The detector's real loss, with an unbiased score-function gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..chain.state import begin
from ..chain.sweep import scored_sweep
from ..chain.temperature import cooling, knot_weights, log_alpha_knots
from ..detection import footprint
from ..detectors.gibbs import Gibbs
from ..engine import platform, random
from ..engine.costs import with_products
from ..engine.lanes import lanes_first
from ..engine.loops import loop
from ..engine.regroup import with_chains
from ..engine.tiles import Tiling
from ..model.inputs import Inputs
from ..model.problem import Problem
from ..support.arrays import as_key
from ..support.checks import whole_number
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
    """The loss of a one-chain `Gibbs`, with an unbiased score-function gradient in α.

    The gradient is E[(loss − baseline)·∂ ln P(path)], with the other replicas' mean loss as the
    baseline. It needs no memory per sweep. No gradient reaches y or h.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        sweeps: The length of the chain.
        key: A JAX key or an integer seed.
        loss: "cost" for the least ‖y − hx‖² seen, or the decision's "bit_errors" or
            "vector_errors".
        sent: The transmitted symbols `[..., tx]`, to count errors against. The chain never sees
            them.
        constellation: As for `jm.detect`.
        replicas: The independent runs for each problem, at least 2.
        scan: "sequential", or "random" for the paper's Algorithm 1.
        energy: "squared", or "norm2" for the norm-2 sampler.
        init: The first state, as for `jm.Gibbs`.

    Returns:
        Each problem's mean loss over its replicas, `[...]`.

    Examples:
        >>> import jax
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> loss = lambda alpha: jm.tuning.sampled_loss(y, h, 0.1, alpha, sweeps=2, key=0)
        >>> jax.grad(loss)(jm.tuning.Schedule([5, 3])).log_alpha.shape
        (2,)
    """
    replicas = whole_number("replicas", replicas, 2, 2**16)
    gibbs, start = Gibbs(as_temperature(alpha), sweeps, replicas, scan, energy, init).split_start()
    inputs = inputs_for_loss(y, h, noise_var, constellation, loss, sent, start)
    return evaluate(_surrogate, lax.stop_gradient(inputs), gibbs, as_key(key), loss.lower())


def _surrogate(problem: Problem, inputs: Inputs, gibbs: Gibbs, key: Array, loss: str) -> Array:
    knots = log_alpha_knots(gibbs.alpha, problem, gibbs.sweeps, gibbs.energy)
    frozen = lax.stop_gradient(knots)

    def run() -> tuple[Array, Array]:
        whole = Tiling.whole(inputs.batch_shape, (0,))
        tiling = whole.within(footprint(gibbs, inputs, False), platform.current())

        def tile(index: Array) -> tuple[Array, Array]:
            (at,) = coordinates = tiling.coordinates(index)
            part, own = jax.tree.map(
                lambda x: x[..., at] if x.shape[-1] > 1 else x[..., None], (problem, frozen)
            )
            best, score = _run_chains(gibbs, part, random.problem_seeds(key, at), own)
            indices = jnp.moveaxis(part.levels.nearest(best), 0, -1)
            losses = _loss(inputs.at(coordinates, tiling.lanes), indices, loss)
            advantage = (losses - losses.mean(0, keepdims=True)) / (gibbs.chains - 1)
            return losses.mean(0), lanes_first(jnp.sum(score * advantage[None], 1), 2)

        return tiling.map(tile)

    value, gradient = lax.stop_gradient(platform.for_each(run))
    return value + jnp.sum((knots - frozen) * gradient.T, 0)


def _run_chains(
    gibbs: Gibbs, problem: Problem, seed: Array, knots: Float[Array, "knots *#lanes"]
) -> tuple[Inexact[Array, "sites chains *lanes"], Float[Array, "knots chains *lanes"]]:
    """The best states, and ∂ ln P(path) / ∂ knots."""

    def run(shared: tuple[Problem, Array], own: tuple[Array, Array]) -> tuple[Array, Array]:
        problem, knots = shared
        model, state = begin(problem, *own, gibbs.scheme)
        beta_at = cooling(knots, problem.variance, gibbs.sweeps, gibbs.energy)

        def one_sweep(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, total = carry
            state, score = scored_sweep(
                model, state, beta_at(index), index, jnp.zeros_like(state.excess)
            )
            # β goes as α⁻².
            return state, total - 2 * knot_weights(knots, index, gibbs.sweeps) * score[None]

        zero = jnp.zeros((len(knots), *state.excess.shape), knots.dtype)
        state, total = loop(gibbs.sweeps, one_sweep, (state, zero))
        return state.best_x[: model.sites], total

    return with_chains(
        run, problem.lanes, (with_products(problem), knots), gibbs.starts(problem, seed, gibbs.chains)
    )


def _loss(
    inputs: Inputs, indices: Int[Array, "chains *lanes sites"], loss: str
) -> Float[Array, "chains *lanes"]:
    points, dtype = inputs.constellation, inputs.arrays["noise_var"].dtype
    if loss == "cost":
        return inputs.cost(points.symbols(indices, dtype))
    sent = points.bits(points.indices(inputs.arrays["sent"]))
    errors = jnp.sum(points.bits(indices) != sent[None], (-2, -1))
    return (errors if loss == "bit_errors" else errors > 0).astype(dtype)
